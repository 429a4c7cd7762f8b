# %% [markdown]
# # An adsorption site and its adsorption energy
#
# Where does an oxygen atom sit on the stepped Cu(211) surface, once the copper has relaxed? ASE's
# EMT stands in for a DFT code. With `flexible=True`, every atom moves that the constraints leave
# free. Each calculation is a single point, and one model learns from all of its forces.
# The adsorption energy counts from the clean slab and half an oxygen molecule.

# %%
import torch
from ase.build import fcc211, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import invariant_gp as igp

slab = fcc211("Cu", (3, 3, 4), vacuum=8)
slab.constraints = [FixAtoms(mask=slab.positions[:, 2] < slab.positions[:, 2].mean())]


def relaxed_energy(atoms):
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(fmax=0.01)
    return atoms.get_potential_energy()


reference = relaxed_energy(slab) + relaxed_energy(molecule("O2")) / 2
space = igp.Adsorption(slab, "O", flexible=True)
result = igp.minimize(EMT(), space, budget=30, tolerance=0.025, reference=reference)
print(f"{result.calls} calculations; converged: {result.converged}", *result.checks, sep="\n")
print(result.minima[["adsorption_energy", "std", "confirmed", "neighbours"]].round(3))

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
print(f"On the rigid slab, from energies alone: {min(map(energy, X)) - reference:.3f} eV")

# %% [markdown]
# The number to report is that of the relaxed structure.

# %%
print(f"Adsorption energy: {result.relative_energy:.3f} eV")
