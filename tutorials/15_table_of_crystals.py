# %% [markdown]
# # Fit and screen a table of crystals
#
# Which ordered alloy of seven metals is the stiffest, among those that are stable against their
# elements? We list the candidates, calculate a few, and let a model of all crystals choose the
# rest. EMT stands in for DFT.

# %%
import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.eos import calculate_eos
from ase.units import GPa
from matplotlib import pyplot

import invariant_gp as igp

metals = ["Al", "Ni", "Cu", "Pd", "Ag", "Pt", "Au"]
cu3au = bulk("Cu", a=3.7, cubic=True)
cu3au[0].symbol = "Au"
cuau = bulk("CuAu", "cesiumchloride", a=3.05)
candidates = []
for prototype in (cu3au, cuau):
    family = igp.CrystalPool.from_prototype(prototype, {"Cu": metals, "Au": metals})
    candidates += [family.atoms(row) for row in range(len(family))]
pool = igp.CrystalPool(candidates)
print(pool)

# %% [markdown]
# The objective gets one structure, and returns its properties. Neither may grow with the cell, so
# the energy is that of one atom.


# %%
def equation_of_state(atoms):
    """The least energy per atom in eV, and the bulk modulus in GPa."""
    atoms.calc = EMT()
    for width in (0.3, 0.05):  # the first scan finds the volume, and the second the curvature
        volume, energy, modulus = calculate_eos(atoms, 7, width).fit(warn=False)
        atoms.set_cell(atoms.cell * (volume / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
    return energy / len(atoms), modulus / GPa


pure = {metal: equation_of_state(bulk(metal))[0] for metal in metals}


def properties(atoms):
    energy, modulus = equation_of_state(atoms)
    return {"formation": energy - np.mean([pure[s] for s in atoms.symbols]), "modulus": modulus}


result = igp.minimize(
    properties,
    pool,
    budget=14,
    loss=lambda p: p["modulus"],
    maximize=True,
    limits={"formation": (None, -0.02)},
)
print(result.history[["row", "formula", "modulus", "formation"]].round(3).to_string())

# %% [markdown]
# The result ranks the crystals that were not calculated. `chance` is that of meeting the limit.
# EMT is cheap enough to calculate those too, and so to check the predictions and their error bars.

# %%
print(result.ranking.head().round(3).to_string())
others = [pool.atoms(row) for row in result.ranking["row"]]
mean, std = result.models["modulus"].predict(others)
truth = [properties(atoms)["modulus"] for atoms in others]

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
igp.plotting.plot_progress(result.history, left, label="bulk modulus (GPa)")
igp.plotting.plot_parity(truth, mean, std, right, label="bulk modulus (GPa)")
figure.savefig("figures/15_table_of_crystals.png", dpi=80)

# %% [markdown]
# ![The search, and its predictions for the other crystals](figures/15_table_of_crystals.png)

# %%
print(f"Bulk modulus of the stiffest stable alloy, {result.x.symbols}: {result.fun:.1f} GPa")
