# %% [markdown]
# # Lattice parameters, Wyckoff parameters and a distorted phase
#
# What shape would AuCu₂ take in the MoSi₂ structure? The group is I4/mmm, with gold on 2a and
# copper on 4e. That leaves a, c and one coordinate, and we know none of them. Each calculation
# gives the energy, the forces and the stress. The search stops once nothing is likely to be
# lower by more than 5 meV for each of the six atoms.

# %%
from ase.build import bulk
from ase.calculators.emt import EMT

import invariant_gp as igp

sites, bounds = {"Au": "2a", "Cu": "4e"}, {"a": (2.5, 3.5), "c": (8, 13)}
space = igp.CrystalParameters.from_wyckoff("I4/mmm", sites, bounds=bounds)
result = igp.minimize(EMT(), space, budget=20, tolerance=6 * 0.005)
print(f"{result.x} after {result.calls} calculations; converged: {result.converged}")

figure = igp.plotting.plot_result(result)
figure.savefig("figures/3_crystal_parameters.png", dpi=90)

# %% [markdown]
# The copper settles near z = 1/3, or an equivalent of it, so that the layers are almost evenly
# spaced.
#
# ![Cuts through the best point, and the search](figures/3_crystal_parameters.png)
#
# Given a structure, or the path of a CIF, the search starts from it. Here we squeeze the result.

# %%
squeezed = igp.minimize(EMT(), igp.CrystalParameters(result.atoms, pressure=20), budget=5)
print(f"At 20 GPa: {squeezed.atoms.get_volume() / result.atoms.get_volume():.1%} of the volume")

# %% [markdown]
# ## Is the structure stable?
#
# Those searches keep the space group. With `flexible=True` every atom and the cell move, so a
# structure with a soft mode falls into its distorted phase. Copper in the bcc structure is one.

# %%
bcc = bulk("Cu", "bcc", a=2.86, cubic=True)
parent = igp.minimize(EMT(), igp.CrystalParameters(bcc), budget=5)
phase = igp.minimize(EMT(), igp.CrystalParameters(bcc, flexible=True), budget=30, tolerance=0.004)
print(phase.checks[0], f"It took {phase.calls} calculations.")
print(f"Energy gained by distorting: {1000 * (parent.fun - phase.fun) / len(bcc):.1f} meV per atom")
