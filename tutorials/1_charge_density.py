# %% [markdown]
# # Reconstruct a charge density from 100 points
#
# How much of silicon's valence density do 100 samples pin down? The file holds a whole DFT grid,
# so we can check the answer. Reading it also detects the space group from its atoms.

# %%
import matplotlib.pyplot as plt
import torch
from ase.units import Bohr

import invariant_gp as igp

field = igp.read_field("../data/silicon.cube")
group, X, Y = field.group, field.X, field.Y
print(group.name, tuple(field.values.shape), field.units)

# %% [markdown]
# We train on 100 random nodes. A symmetry image of a training point would be no test at all, so
# the test set leaves out their whole orbits.

# %%
train = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:100]
orbits = group.orbit_labels(X)
test = ~torch.isin(orbits, orbits[train])

model = igp.fit(X[train], Y[train], group)
mean, std = model.predict(X[test])

# %% [markdown]
# For comparison, the same code under the group P1 knows only that the density is periodic.

# %%
periodic = igp.fit(X[train], Y[train], igp.space_group("P1", group.cell))
for name, prediction in (("Fd-3m", mean), ("P1", periodic.predict(X[test])[0])):
    print(f"{name}: error {(prediction - Y[test]).std() / Y.std():.2%} of the density's spread")

covered = ((mean - Y[test]).abs() < 1.96 * std).double().mean()
print(f"The 95% intervals cover {covered:.0%} of the test points.")

# %%
figure, axes = plt.subplots(1, 3, figsize=(15, 3.8), layout="constrained")
for ax, fitted, title in ((axes[0], model, "With Fd-3m"), (axes[1], periodic, "Periodic only")):
    fitted.metadata = {"name": "density", "units": field.units}
    igp.plotting.plot_model(fitted, ax=ax, points=None, vmin=0, vmax=0.08)
    ax.set_title(f"{title}, slice at w = 0")
igp.plotting.plot_parity(Y[test][::50], mean[::50], std[::50], axes[2], label="density (e/bohr³)")
figure.savefig("figures/1_charge_density.png", dpi=90, bbox_inches="tight")

# %% [markdown]
# With the symmetry, 100 points give the bonds. Without it, the hollow cores of the atoms are lost.
#
# ![The density from 100 points](figures/1_charge_density.png)
#
# The density integrates to the number of valence electrons, which is 8 for two silicon atoms.

# %%
volume = group.cell.det().abs() / Bohr**3
print(f"Electrons in the cell: {model.predict_grid((24, 24, 24))[0].mean() * volume:.3f}")
