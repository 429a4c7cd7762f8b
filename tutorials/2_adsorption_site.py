# %% [markdown]
# # Find a relaxed adsorption site
#
# Where does an oxygen atom sit on the stepped Cu(211) surface, once the copper has relaxed? ASE's
# EMT stands in for a DFT code. With `flexible=True`, every atom moves that the constraints leave
# free. Each calculation is a single point, and one model learns from all of its forces.

# %%
import torch
from ase.build import fcc211
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import invariant_gp as igp

slab = fcc211("Cu", (3, 3, 4), vacuum=8)
slab.constraints = [FixAtoms(mask=slab.positions[:, 2] < slab.positions[:, 2].mean())]
result = igp.minimize(EMT(), igp.Adsorption(slab, "O", flexible=True), budget=30, tolerance=0.025)
print(f"{result.fun:.3f} eV after {result.calls} calculations; converged: {result.converged}")
print(result.minima[["mean", "std", "confirmed", "neighbours", "host_displacement"]].round(3))

# %% [markdown]
# The atom sits at the foot of the step. `result.atoms` is that structure, as it was calculated,
# with every force under 0.05 eV/Å. A minimum that is not `confirmed` is the model's prediction:
# the search has made sure only that it is not the lowest.

# %%
figure = igp.plotting.plot_result(result)
figure.savefig("figures/2_adsorption_site.png", dpi=100)

# %% [markdown]
# ![The relaxed structure, and the search](figures/2_adsorption_site.png)
#
# ## In your own BoTorch loop
#
# On a rigid slab there are three coordinates: the site's two fractional ones, and the height. Given
# that space, `fit` returns a `SingleTaskGP` with its symmetry and with pair potentials.

# %%
torch.manual_seed(0)
space = igp.Adsorption(slab, "O")


def energy(x):
    return EMT().get_potential_energy(space.atoms(space.decode(x)))


bounds = torch.tensor([[0, 0, -0.4], [1, 1, 0.4]], dtype=torch.float64)
X = bounds[0] + (bounds[1] - bounds[0]) * torch.rand(3, 3)
for _ in range(5):
    Y = torch.tensor([energy(x) for x in X])
    acquisition = LogExpectedImprovement(igp.fit(X, Y, space), best_f=Y.min(), maximize=False)
    new, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=256)
    X = torch.cat([X, new])
print(f"Rigid, from energies alone: {min(map(energy, X)):.3f} eV")
