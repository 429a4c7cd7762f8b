# %% [markdown]
# # Find an adsorption site
#
# Where, and how high, does an oxygen atom sit on Pt(111)? ASE's EMT stands in for a DFT code.
# `from_surface` finds the wallpaper group that the atom sees.

# %%
import matplotlib.pyplot as plt
import torch
from ase import Atom
from ase.build import fcc111
from ase.calculators.emt import EMT
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import invariant_gp as igp

surface = fcc111("Pt", (1, 1, 3), vacuum=8.0, periodic=True)
group = igp.CrystalGroup.from_surface(surface)
slab = surface.repeat((2, 2, 1))


def energy(site, height):
    position = [*group.to_cartesian(site).tolist(), slab.positions[:, 2].max() + float(height)]
    return EMT().get_potential_energy(slab + Atom("O", position))


# %% [markdown]
# ## In your own BoTorch loop
#
# The model is a `SingleTaskGP`. Its first two columns are fractional coordinates, and the third is
# the height. BoTorch maximises, so we negate the energy. The cell's faces are no real boundaries:
# a box wider than the cell keeps the search from stalling on them.

# %%
torch.manual_seed(0)
bounds = torch.tensor([[-0.5, -0.5, 0.8], [1.5, 1.5, 2.2]], dtype=torch.float64)
X = bounds[0] + (bounds[1] - bounds[0]) * torch.rand(6, 3)
Y = torch.tensor([-energy(x[:2], x[2]) for x in X])
for _ in range(14):
    acquisition = LogExpectedImprovement(igp.fit(X, Y, group), best_f=Y.max())
    new, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=256)
    X, Y = torch.cat([X, new]), torch.cat([Y, torch.tensor([-energy(new[0, :2], new[0, 2])])])
print(f"Own loop: {-Y.max():.3f} eV at height {X[Y.argmax(), 2]:.2f} Å")

# %% [markdown]
# ## With `minimize`
#
# It adds a start that fills the fundamental domain, never evaluates an equivalent point, and lists
# the distinct minima. With `log="run.csv"` it would also survive being killed. A cheap
# feasibility test spares us the calculations in which atoms collide.

# %%
space = igp.Space(site=group, height=igp.Real(0.8, 2.2))
top_atom = surface.get_scaled_positions()[-1, :2]


def keeps_clear(point):
    return group.distance(point["site"], top_atom) ** 2 + point["height"] ** 2 > 1.7**2


result = igp.minimize(lambda point: energy(**point), space, budget=25, feasible=keeps_clear)
print(f"minimize: {result.fun:.3f} eV at {result.x}")
print(result.minima.round(3))

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
result.model.metadata = {"name": "energy", "units": "eV"}
igp.plotting.plot_model(result.model, ax=axes[0], further=[result.x["height"]], cells=2)
axes[0].set_title(f"{result.x['height']:.2f} Å above the surface")
igp.plotting.plot_progress(result.history, axes[1], label="energy (eV)")
figure.savefig("figures/2_adsorption_site.png", dpi=90, bbox_inches="tight")

# %% [markdown]
# The atom sits in a threefold hollow. There are two kinds, fcc and hcp, and EMT gives them nearly
# the same energy.
#
# ![The energy surface and the search](figures/2_adsorption_site.png)
