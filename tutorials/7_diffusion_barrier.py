# %% [markdown]
# # Migration barriers without NEB
#
# How does a platinum atom diffuse on Pt(111)? NEB would need both ends of each hop, and tens of
# calculations for it. `explore` needs neither. It finds the sites and the transition states on its
# model, with the slab relaxed, and calculates those that matter until their forces are small.

# %%
from ase.build import add_adsorbate, bulk, fcc100, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

import invariant_gp as igp

slab = fcc111("Pt", (3, 3, 3), vacuum=8)
slab.constraints = [FixAtoms(range(9))]
result = igp.explore(EMT(), igp.Adsorption(slab, "Pt", flexible=True), budget=40, tolerance=0.01)
print(f"{result.calls} calculations; converged: {result.converged}")
print(result.barriers[["start", "end", "barrier", "reverse", "std", "confirmed"]].round(3))

figure = igp.plotting.plot_result(result)
figure.savefig("figures/7_diffusion_barrier.png", dpi=100)

# %% [markdown]
# One hop, from one kind of hollow to the other, lets it diffuse over the whole surface.
# `result.write_paths(folder)` writes its minimum-energy path, also as the folders of VASP's NEB.
#
# ![The lowest site, and the hop](figures/7_diffusion_barrier.png)
#
# ## A vacancy
#
# The group lists the distinct hops, so each is calculated once.

# %%
vacancy = igp.Vacancy(bulk("Ni", cubic=True).repeat(2), "Ni")
result = igp.explore(EMT(), vacancy, budget=40, tolerance=0.01)
print(f"Vacancy migration: {result.travel['barrier'][3]:.3f} eV from {result.calls} calculations")

# %% [markdown]
# ## An exchange
#
# Those searches move one thing from site to site. For a move of several atoms, give its two ends,
# as for NEB. Here an adatom on Al(100) takes a surface atom's place, and pushes that one up.

# %%
initial = fcc100("Al", (3, 3, 3), vacuum=8)
initial.constraints = [FixAtoms(range(9))]
add_adsorbate(initial, "Al", 1.8, "hollow")
final, pushed = initial.copy(), 22
final.positions[-1] = initial.positions[pushed]
final.positions[pushed] = initial.positions[-1] + (initial.cell[0] + initial.cell[1]) / 3

result = igp.explore(EMT(), igp.Hop(initial, final), budget=40, tolerance=0.01)
print(f"Exchange barrier: {result.barriers['barrier'][0]:.3f} eV from {result.calls} calculations")
