# %% [markdown]
# # Optimise a crystal's lattice and Wyckoff parameters
#
# What shape would AuCu₂ take in the MoSi₂ structure? The group is I4/mmm, with gold on 2a at the
# origin and copper on 4e at (0, 0, z). That leaves a, c and z. Since z, -z and z + 1 all build the
# same crystal, the search should know that they are one.

# %%
import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT

import invariant_gp as igp

group = igp.space_group("I4/mmm", (3, 3, 10, 90, 90, 90))  # a rough cell is enough
space = igp.Space(copper=igp.Site(group, "0, 0, z"), a=igp.Real(2.5, 3.3), c=igp.Real(8.5, 12))


def crystal(copper, a, c):
    gold, sites = group.orbit([0, 0, 0]).numpy(), group.orbit(copper).numpy()
    symbols = ["Au"] * len(gold) + ["Cu"] * len(sites)
    return Atoms(symbols, scaled_positions=[*gold, *sites], cell=[a, a, c], pbc=True)


def energy_per_atom(point):
    return EMT().get_potential_energy(crystal(**point)) / 6


# %% [markdown]
# A cheap feasibility test keeps atoms apart, so that no calculation is spent on a collision.


# %%
def feasible(point):
    atoms = crystal(**point)
    return len(atoms) == 6 and atoms.get_all_distances(mic=True)[np.triu_indices(6, 1)].min() > 2


result = igp.minimize(energy_per_atom, space, budget=30, feasible=feasible)
best = result.x
z = min(point["copper"][2] for point in result.equivalents)
print(f"a = {best['a']:.3f} Å, c = {best['c']:.3f} Å, z = {z:.4f}: {result.fun:.4f} eV an atom")

# %% [markdown]
# The model's inputs are the free coordinates, in the space's order: z, a, c. Along z it mirrors
# what it has learned.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
line = np.linspace(0.25, 0.75, 300)
mean, std = (v.numpy() for v in result.model.predict([[z, best["a"], best["c"]] for z in line]))
axes[0].plot(line, mean)
axes[0].fill_between(line, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25)
axes[0].set(xlabel="z", ylabel="energy (eV an atom)", title="At the best a and c", ylim=(-0.1, 1))
igp.plotting.plot_progress(result.history, axes[1], label="energy (eV an atom)")
figure.savefig("figures/3_crystal_parameters.png", dpi=90, bbox_inches="tight")

# %% [markdown]
# The copper settles near z = 1/3, so that the layers are almost evenly spaced.
#
# ![The energy along z and the search](figures/3_crystal_parameters.png)
