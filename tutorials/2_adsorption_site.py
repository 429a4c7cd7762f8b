# %% [markdown]
# # Find an adsorption site
#
# Where does an oxygen atom sit on the stepped Cu(211) surface? ASE's EMT stands in for a DFT code.
# `Adsorption` finds the symmetry, lets the height follow the steps, and keeps atoms apart.

# %%
import torch
from ase.build import fcc211
from ase.calculators.emt import EMT
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import invariant_gp as igp

space = igp.Adsorption(fcc211("Cu", (3, 3, 4), vacuum=8), "O")
result = igp.minimize(EMT(), space, budget=10)
print(f"{result.fun:.3f} eV at {result.x}")
print(result.minima[["mean", "std", "confirmed", "multiplicity", "neighbours"]].round(3))

# %% [markdown]
# The atom sits at the foot of the step. `result.atoms` is that structure, ready to write or to
# relax. A minimum that is not `confirmed` is so far only the model's prediction. A search spends
# nothing on the passes between the sites, so their band is wide: tutorial 7 narrows it.

# %%
figure = igp.plotting.plot_result(result)
figure.savefig("figures/2_adsorption_site.png", dpi=100)

# %% [markdown]
# ![The energy over the surface, and a profile](figures/2_adsorption_site.png)
#
# ## In your own BoTorch loop
#
# Given the space, `fit` returns a `SingleTaskGP` with the same symmetry and pair potentials. Its
# columns are the site's two fractional coordinates and the height.

# %%
torch.manual_seed(0)


def energy(x):
    return EMT().get_potential_energy(space.atoms(space.decode(x)))


bounds = torch.tensor([[0, 0, -0.4], [1, 1, 0.4]], dtype=torch.float64)
X = bounds[0] + (bounds[1] - bounds[0]) * torch.rand(3, 3)
for _ in range(5):
    Y = torch.tensor([energy(x) for x in X])
    acquisition = LogExpectedImprovement(igp.fit(X, Y, space), best_f=Y.min(), maximize=False)
    new, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=256)
    X = torch.cat([X, new])
print(f"From energies alone: {min(map(energy, X)):.3f} eV")
