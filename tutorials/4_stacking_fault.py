# %% [markdown]
# # A generalised stacking-fault energy (gamma surface) from twelve calculations
#
# How does the energy of aluminium change as one half of the crystal slides on a (111) plane? The
# usual answer is a grid of a hundred calculations. `Stacking` derives the symmetry of the *shift*,
# which is not the slab's own, and `explore` calculates wherever the surface is least certain.

# %%
import numpy as np
from ase.build import fcc111
from ase.calculators.emt import EMT

import invariant_gp as igp

space = igp.Stacking(fcc111("Al", (1, 1, 8), vacuum=8))
result = igp.explore(EMT(), space, budget=12)
print(result.faults.round(2))  # in mJ/m²

figure = igp.plotting.plot_result(result)
figure.savefig("figures/4_stacking_fault.png", dpi=90)

# %% [markdown]
# ![The surface, and the path of a partial dislocation](figures/4_stacking_fault.png)
#
# The stable fault is the other hollow, and the unstable one the saddle on the way there.
# Compare the model with shifts that it has not seen.

# %%
shifts = np.random.default_rng(0).random((30, 2))
direct = np.array([EMT().get_potential_energy(space.atoms(shift)) for shift in shifts])
errors = result.model.predict(shifts)[0].numpy() - direct
print(f"Largest error: {np.abs(errors).max() / np.ptp(direct):.2%} of the range")

# %% [markdown]
# So far the halves were rigid. Papers report the surface relaxed along the normal, which is lower.
# With `flexible=True` the layers relax on the model, so each calculation is still a single point.

# %%
layers = igp.Stacking(fcc111("Al", (1, 1, 8), vacuum=8), flexible=True)
faults = igp.explore(EMT(), layers, budget=16).faults
unstable = faults[faults["kind"] == "unstable"].iloc[0]  # the lowest
print(f"Unstable stacking-fault energy: {unstable.energy:.0f} ± {unstable['std']:.0f} mJ/m²")
