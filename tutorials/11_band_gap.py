# %% [markdown]
# # A given band gap, in a structure that could exist
#
# Trigonal selenium has three parameters: `a`, `c`, and the radius of its helices. Many of those
# structures have a gap of 1.3 eV, and most of them lie far too high in energy. We want a low one.
#
# To keep this quick, the gap comes from a tight-binding model of p orbitals, and the energy from
# its filled levels and a repulsion. In your work, one DFT calculation would give both.

# %%
import numpy as np
from ase.neighborlist import neighbor_list

import invariant_gp as igp


def measure(atoms):
    first, second, lengths, vectors = neighbor_list("ijdD", atoms, 4.5)
    along = np.einsum("pi,pj->pij", vectors, vectors) / lengths[:, None, None] ** 2
    cutoff = 1 / (1 + np.exp((lengths - 3.3) / 0.3))
    strengths = 7.62 / lengths**2 * cutoff
    hoppings = strengths[:, None, None] * (2.85 * along - 0.63 * np.eye(3))
    k = 2 * np.pi * np.indices((4, 4, 4)).reshape(3, -1).T / 4 @ atoms.cell.reciprocal()
    blocks = np.zeros((3, 3, len(k), 3, 3), dtype=complex)
    phases = np.exp(1j * vectors @ k.T)[..., None, None]
    np.add.at(blocks, (first, second), phases * hoppings[:, None])
    levels = np.linalg.eigvalsh(blocks.transpose(2, 0, 3, 1, 4).reshape(-1, 9, 9))
    filled, empty = levels[:, :6], levels[:, 6:]
    repulsion = 1.9 * ((2.37 / lengths) ** 4 * cutoff).sum()
    return {"gap": empty.min() - filled.max(), "energy": 2 * filled.sum(1).mean() + repulsion}


bounds = {"a": (3.8, 4.6), "c": (4.4, 5.2)}
space = igp.CrystalParameters.from_wyckoff("P3_121", {"Se": "3a"}, bounds=bounds)

# %% [markdown]
# Ask for that gap, at no more than 0.05 eV per atom above the selenium that nature makes.

# %%
known = {"a": 4.37, "c": 4.96, "Se": [0.225, 0, 1 / 3]}
natural = measure(space.atoms(known))
print(f"The natural structure has a gap of {natural['gap']:.2f} eV")
limits = {"energy": (None, natural["energy"] + 3 * 0.05)}
result = igp.minimize(
    measure,
    space,
    budget=16,
    loss=lambda p: (p["gap"] - 1.3) ** 2,
    limits=limits,
    observations=[(known, natural)],
)

history = result.history.assign(above=(result.history["energy"] - natural["energy"]) / 3)
axes = history.plot.scatter("gap", "above", xlabel="gap (eV)", ylabel="energy (eV per atom)")
axes.axhline(0.05, color="grey")
axes.axvline(1.3, color="grey")
axes.set_yscale("symlog", linthresh=0.1)
axes.figure.savefig("figures/11_band_gap.png", dpi=80)

# %% [markdown]
# ![Each calculation's gap and energy, with the target and the limit](figures/11_band_gap.png)

# %%
above = (result.properties["energy"] - natural["energy"]) / 3
print(f"At {above:.3f} eV per atom, the gap is: {result.properties['gap']:.3f} eV")
