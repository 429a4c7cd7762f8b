# %% [markdown]
# # A diffusion barrier without end points
#
# How does a copper atom travel on Au(110)? NEB would need both ends of each hop, and tens of
# calculations for it. `explore` needs neither: it calculates at the lowest site and at the passes
# that limit travel, until their energies are known to the tolerance.

# %%
from ase.build import fcc110
from ase.calculators.emt import EMT

import invariant_gp as igp

space = igp.Adsorption(fcc110("Au", (2, 3, 4), vacuum=8), "Cu")
result = igp.explore(EMT(), space, budget=15, tolerance=0.01)
print(f"{result.calls} calculations; converged: {result.converged}")
print(result.barriers[["start", "end", "barrier", "std", "displacement"]].round(3))
print(result.travel.round(3))

figure = igp.plotting.plot_result(result)
figure.savefig("figures/7_diffusion_barrier.png", dpi=100)

# %% [markdown]
# Travel in one dimension, along the troughs, is far easier than across the rows.
#
# ![The energy over the surface, and the route](figures/7_diffusion_barrier.png)
#
# The slab was rigid, which usually makes a barrier too high; `relax=True` frees it. Nor can one
# moving atom show an exchange with the row, which on real (110) surfaces may be the easier way
# across. Each path is a list of `Atoms`: watch it, or hand it to NEB as a first guess.

# %%
print(f"The first path has {len(result.paths[0])} images.")
