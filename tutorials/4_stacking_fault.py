# %% [markdown]
# # A stacking-fault surface from a dozen calculations
#
# What does it cost to slide one half of a copper crystal over the other along (111)? The usual
# answer takes a grid of a hundred or more shifts. Each calculation also gives the force on the
# upper half, which is the slope of the surface, so a dozen will do.

# %%
import matplotlib.pyplot as plt
import numpy as np
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.units import J, m

import invariant_gp as igp

slab = fcc111("Cu", (1, 1, 12), a=3.59, vacuum=8.0, periodic=True)
upper = np.arange(12) >= 6
group = igp.wallpaper_group("p3m1", slab.cell[:2, :2])  # a cell of 60 degrees
to_mj_per_m2 = 1e3 * m**2 / J / slab.cell.area(2)
perfect = EMT().get_potential_energy(slab)


def calculate(shift):
    """The fault energy in mJ/m², and the Cartesian force on the upper half in mJ/m² per Å."""
    faulted = slab.copy()
    faulted.positions[upper, :2] += group.to_cartesian(shift).numpy()
    faulted.calc = EMT()
    energy, force = faulted.get_potential_energy(), faulted.get_forces()[upper, :2].sum(0)
    return (energy - perfect) * to_mj_per_m2, force * to_mj_per_m2


# %% [markdown]
# `epsilon_net` spreads the shifts evenly over the fundamental domain, a sixth of the cell.

# %%
shifts = igp.epsilon_net(group, 12)
energies, forces = zip(*map(calculate, shifts), strict=True)
model = igp.fit(shifts, energies, group, forces=forces)
without_forces = igp.fit(shifts, energies, group)

# %% [markdown]
# We check both models along the ⟨112⟩ path, which crosses the intrinsic fault.

# %%
steps = np.linspace(0, 1, 61)
path = np.column_stack([steps, steps])
truth = np.array([calculate(shift)[0] for shift in path])
mean, std = (values.numpy() for values in model.predict(path))
for name, values in (("With", mean), ("Without", without_forces.predict(path)[0].numpy())):
    print(f"{name} forces: largest error {np.abs(values - truth).max():.2f} mJ/m²")
slip = slice(21) if truth[10] < truth[50] else slice(40, None)  # the side with the low barrier
print(f"Unstable fault energy: {mean[slip].max():.1f} mJ/m² (directly: {truth[slip].max():.1f})")

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
model.metadata = {"name": "fault energy", "units": "mJ/m²"}
igp.plotting.plot_model(model, ax=axes[0])
axes[1].plot(steps, mean, label="model")
axes[1].fill_between(steps, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25)
axes[1].plot(steps[::2], truth[::2], "k.", label="direct calculations")
axes[1].set(xlabel="shift along a + b", ylabel="fault energy (mJ/m²)")
axes[1].legend(frameon=False)
figure.savefig("figures/4_stacking_fault.png", dpi=90, bbox_inches="tight")

# %% [markdown]
# Twelve rigid shifts give the whole surface, and the barrier to slip with it.
#
# ![The surface and the slip path](figures/4_stacking_fault.png)
