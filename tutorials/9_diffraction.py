# %% [markdown]
# # Solve a structure from its diffraction intensities
#
# Cotunnite, PbCl₂, has the space group Pnma, with lead and two chlorines on Wyckoff positions 4c.
# The peak positions give the cell. Where are the atoms? Only the intensities say that, and their
# misfit has many local minima in these six coordinates.
#
# Here the "measured" intensities come from the known structure, with point atoms and a Debye-Waller
# factor. In your work, `simulate` would be slow, as dynamical diffraction is.

# %%
import numpy as np
import torch
from ase.spacegroup import crystal

import invariant_gp as igp

lengths = {"a": 7.62, "b": 4.53, "c": 9.04}
sites = [(0.261, 0.25, 0.095), (0.857, 0.25, 0.074), (0.477, 0.25, 0.837)]
truth = crystal("PbClCl", sites, spacegroup=62, cell=list(lengths.values()))
hkl = np.indices((5, 5, 5)).reshape(3, -1).T[1:]
inverse_spacings = np.linalg.norm(hkl @ truth.cell.reciprocal(), axis=1)


def intensities(atoms):
    structure_factors = np.exp(2j * np.pi * hkl @ atoms.get_scaled_positions().T) @ atoms.numbers
    return np.abs(structure_factors) ** 2 * np.exp(-4 * inverse_spacings**2)


is_measured = (inverse_spacings < 0.5) & (intensities(truth) > 1e-6)
measured = torch.tensor(intensities(truth)[is_measured])


def simulate(atoms):
    return {"intensities": intensities(atoms)[is_measured]}


def misfit(properties):
    return (properties["intensities"] - measured).square().sum(-1) / measured.square().sum()


# %% [markdown]
# Equal bounds hold the cell. Each intensity gets a model, and the misfit is taken of their samples.
# The models know that another origin, or swapped chlorines, give the same crystal. As in any
# structure solution, we rule out contacts that chemistry forbids.

# %%
bounds = {name: (length, length) for name, length in lengths.items()}
positions = {"Pb": "4c", "Cl": ["4c", "4c"]}
space = igp.CrystalParameters.from_wyckoff("Pnma", positions, bounds=bounds)


def is_sensible(point):
    atoms = space.atoms(point)
    distances = atoms.get_all_distances(mic=True)
    return distances[distances > 0].min() > 2.5


result = igp.minimize(simulate, space, budget=30, loss=misfit, feasible=is_sensible)
print(f"Lead at {result.x['Pb'].round(3)}, with a misfit of {result.fun:.1e}")

figure = igp.plotting.plot_result(result)
figure.savefig("figures/9_diffraction.png", dpi=90)

# %% [markdown]
# ![Cuts through the best point, and the search](figures/9_diffraction.png)
#
# Several positions describe the same crystal, so report something that does not depend on that.

# %%
is_lead = result.atoms.symbols == "Pb"
distances = result.atoms.get_all_distances(mic=True)[is_lead][:, ~is_lead]
print(f"Shortest Pb-Cl bond: {distances.min():.3f} Å")
