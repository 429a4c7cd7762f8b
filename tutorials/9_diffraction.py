# %% [markdown]
# # Solve a structure from its diffraction intensities
#
# Marcasite, FeS₂, has the space group Pnnm, with iron on the Wyckoff position 2a and sulphur on 4g.
# The peak positions give the cell. Where is the sulphur? Only the intensities say that.
#
# Here the "measured" intensities come from the known structure, with point atoms and a Debye-Waller
# factor. In your work, `intensities` would be a slow simulation, such as dynamical diffraction.

# %%
import numpy as np
from ase.spacegroup import crystal

import invariant_gp as igp

lengths = {"a": 4.44, "b": 5.42, "c": 3.39}
truth = crystal("FeS", [(0, 0, 0), (0.2, 0.378, 0)], spacegroup=58, cell=list(lengths.values()))
hkl = np.indices((5, 5, 5)).reshape(3, -1).T - 2
inverse_spacings = np.linalg.norm(hkl @ truth.cell.reciprocal(), axis=1)
is_measured = (inverse_spacings > 0) & (inverse_spacings < 0.5)


def intensities(atoms):
    structure_factors = np.exp(2j * np.pi * hkl @ atoms.get_scaled_positions().T) @ atoms.numbers
    return (np.abs(structure_factors) ** 2 * np.exp(-4 * inverse_spacings**2))[is_measured]


measured = intensities(truth)


def misfit(atoms):
    return ((intensities(atoms) - measured) ** 2).sum() / (measured**2).sum()


# %% [markdown]
# Equal bounds hold the cell. `energy=False` says that the value is no energy, so its unit does not
# matter. The search still knows the symmetry, and never puts two atoms on top of each other.

# %%
bounds = {name: (length, length) for name, length in lengths.items()}
space = igp.CrystalParameters.from_wyckoff("Pnnm", {"Fe": "2a", "S": "4g"}, bounds=bounds)
result = igp.minimize(misfit, space, budget=25, energy=False)
print(f"Sulphur at {result.x['S'].round(3)}, with a misfit of {result.fun:.1e}")

figure = igp.plotting.plot_result(result)
figure.savefig("figures/9_diffraction.png", dpi=90)

# %% [markdown]
# ![Cuts through the best point, and the search](figures/9_diffraction.png)
#
# Several positions describe the same crystal, so report something that does not depend on that.

# %%
distances = result.atoms[result.atoms.symbols == "S"].get_all_distances(mic=True)
print(f"S-S bond length: {distances[distances > 0].min():.3f} Å")
