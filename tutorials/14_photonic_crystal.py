# %% [markdown]
# # Design a photonic crystal
#
# We want the pattern of silicon and air, on a hexagonal lattice, with the widest first band gap for
# TM light. The solver expands `-∇²E = (ω/c)² ε E` in plane waves, so that the squared frequencies
# at a wave vector `k` are the eigenvalues of `|k + G| inv(ε)[G, G'] |k + G'|`.

# %%
import matplotlib.pyplot as plt
import torch

import invariant_gp as igp

SIZE, SILICON = 48, 12.0
group = igp.wallpaper_group("p6mm")
reciprocal = group.cell.inverse().T
grid = torch.cartesian_prod(*[torch.arange(SIZE).double() / SIZE] * 2).view(SIZE, SIZE, 2)
waves = torch.cartesian_prod(*[torch.arange(-5, 6)] * 2)
waves = waves[(waves.double() @ reciprocal).norm(dim=1) < 5.1]
# Γ, M and K, and the points halfway between them: the edge of the irreducible zone.
corners = torch.tensor([[0, 0], [1 / 2, 0], [1 / 3, 1 / 3]]).double()
edge = torch.cat([corners, (corners + corners.roll(1, 0)) / 2])


def gap(silicon, k=edge):
    """The first gap over its middle, in percent, for the share of silicon in each pixel."""
    series = torch.fft.fft2(1 + (SILICON - 1) * silicon, norm="forward")
    differences = (waves[:, None] - waves) % SIZE
    inverse = series[differences[..., 0], differences[..., 1]].inverse()
    lengths = ((k[:, None] + waves) @ reciprocal).norm(dim=2)
    squares = torch.linalg.eigvalsh(lengths[:, :, None] * inverse * lengths[:, None])
    below, above = squares[:, 0].max().sqrt(), squares[:, 1].min().sqrt()
    return 200 * (above - below) / (above + below)


def pattern(values, sharpness=8):
    """Silicon where a function is above 1."""
    return torch.sigmoid(sharpness * (values - 1))


def smooth(k):
    """The spectrum of the functions: waves down to a third of the cell."""
    return (k < 20) / k


# %% [markdown]
# First check the solver. MPB's manual gives 47.5% for rods of radius 0.2 on this lattice.

# %%
radii = group.distance(grid.view(-1, 2), [0.0, 0.0]).view(SIZE, SIZE)
rods = (0.5 + (0.2 - radii) * SIZE).clamp(0, 1)
print(f"Rods: {gap(rods):.1f}%")
assert abs(gap(rods) - 47.5) < 0.5

# %% [markdown]
# Now start from a random function, and climb the gradient. Whatever its coefficients become, the
# pattern keeps the group. Soft edges at first let silicon appear where there is none.

# %%
shape = igp.sample_prior(group, seed=0, spectrum=smooth)[0].trainable()
start = pattern(shape(grid)).detach()
adam = torch.optim.Adam(shape.parameters(), lr=0.2)
for sharpness in torch.linspace(1, 8, 60):
    adam.zero_grad()
    (-gap(pattern(shape(grid), sharpness))).backward()
    adam.step()
by_gradients = pattern(shape(grid)).detach()
print(f"By gradients: {gap(start):.1f}% to {gap(by_gradients):.1f}%")
assert gap(by_gradients) > 45

# %% [markdown]
# Many solvers give no gradients. The group leaves so few coefficients that Bayesian optimisation
# can search them all.


# %%
@torch.no_grad()
def pattern_of(point):
    shape.coefficients.copy_(torch.tensor(list(point.values())))
    return pattern(shape(grid))


space = igp.Space(**{f"c{i}": igp.Real(-2, 2) for i in range(len(shape.coefficients))})
result = igp.minimize(lambda point: gap(pattern_of(point)), space, budget=25, maximize=True)

figure, axes = plt.subplots(1, 3, figsize=(11, 2.8), layout="constrained")
designs = {"start": start, "by gradients": by_gradients, "by minimize": pattern_of(result.x)}
cells = torch.cartesian_prod(*[torch.arange(2 * SIZE).double() / SIZE] * 2) @ group.cell
for ax, (name, silicon) in zip(axes, designs.items(), strict=True):
    ax.pcolormesh(*cells.T.view(2, 2 * SIZE, -1), silicon.repeat(2, 2), shading="gouraud")
    ax.set(title=f"{name}: {gap(silicon):.1f}%", aspect=1, xticks=[], yticks=[])
figure.savefig("figures/14_photonic_crystal.png", dpi=80)

# %% [markdown]
# ![The start, and the two designs](figures/14_photonic_crystal.png)

# %%
print(f"The gap after {result.calls} calls without gradients: {result.fun:.1f}%")
