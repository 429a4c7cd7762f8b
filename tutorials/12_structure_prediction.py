# %% [markdown]
# # A crystal structure from its formula
#
# What is the structure of Cu₃Au? We give only the formula and a limit on the cell. EMT stands in
# for DFT, and any ASE calculator that gives a stress can take its place.

# %%
from ase.calculators.emt import EMT

import invariant_gp as igp

space = igp.CrystalParameters.from_formula("Cu3Au", max_atoms=4)
result = igp.minimize(EMT(), space, budget=14)

# %% [markdown]
# Each calculation trained one potential, on which hundreds of random symmetric crystals relaxed.
# These are the phases that it found. A `confirmed` one was calculated with small forces and stress.
# The budget is short to keep this quick: left alone, the search stops by its own rule.

# %%
print(result.minima.drop(columns="atoms").round(4).to_string())
print(*result.checks, sep="\n")
igp.plotting.plot_result(result).savefig("figures/12_structure_prediction.png", dpi=80)

# %% [markdown]
# ![Enthalpy against volume, and the search](figures/12_structure_prediction.png)
#
# Nature makes L1₂, which is Pm-3m with gold on the corners of a cube. To EMT, its tetragonal
# relative D0₂₂ is as good within a meV, and the search has found both.

# %%
cubic = result.minima[result.minima["symmetry"] == "Pm-3m"].iloc[0]
print(f"Lattice constant of L1₂: {cubic['atoms'].cell.lengths()[0]:.3f} Å")
