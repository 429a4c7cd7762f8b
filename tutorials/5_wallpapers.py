# %% [markdown]
# # Random wallpapers, orbifolds and Fourier bases
#
# What does a typical function with a given symmetry look like, and what space does it live on?
# First, one draw from the prior of each of the 17 wallpaper groups.

# %%
import matplotlib.pyplot as plt
import torch
from matplotlib.colors import LinearSegmentedColormap

import invariant_gp as igp

inks = ["#0b1d3a", "#14507a", "#2a9d9f", "#f3ead3", "#eeb045", "#d1553b", "#5e1838"]
palette = LinearSegmentedColormap.from_list("tiles", inks)
side = torch.linspace(0, 1, 200, dtype=torch.float64)
window = torch.cartesian_prod(side, side)

figure, axes = plt.subplots(3, 6, figsize=(13.2, 7.2), layout="constrained")
for number, ax in enumerate(axes.flat, 1):
    ax.set_axis_off()
    if number > 17:
        ax.text(0.5, 0.5, "17 groups,\none draw each", size=14, ha="center", va="center")
        break
    group = igp.wallpaper_group(number)
    length = 0.11 * group.domain.size**0.5
    sample = igp.sample_prior(
        group, seed=number, kernel="spectral", nu=torch.inf, lengthscale=length
    )
    values = sample(group.to_fractional(2 * window)).view(200, 200)
    ranks = values.flatten().argsort().argsort().view_as(values)  # spreads the colours evenly
    ax.contourf(ranks.T, levels=13, cmap=palette, antialiased=True)
    ax.imshow(ranks.T, palette, origin="lower")  # fills the hairlines between the bands
    ax.set(title=group.name, aspect=1)
figure.savefig("figures/wallpapers.png", dpi=120)

# %% [markdown]
# ![A random function of each wallpaper group](figures/wallpapers.png)
#
# Gluing equivalent points together turns the plane into an *orbifold*: a torus for p1, a pillow for
# p2, a triangular pillow for p6. An invariant function is simply a function on that shape, and the
# orbifold kernel measures distances there. Here is one function of p2, on its cell and folded up.

# %%
group = igp.wallpaper_group("p2")
sample = igp.sample_prior(group, seed=2, kernel="spectral", nu=torch.inf, lengthscale=0.13)[0]
steps = torch.linspace(0, 1, 161).double()
nodes = torch.stack(torch.meshgrid(steps, steps, indexing="ij"), -1)
values = sample(nodes).numpy()
colours = plt.get_cmap(palette)(plt.Normalize()(values))
figure = plt.figure(figsize=(8, 3.2), layout="constrained")
cell = figure.add_subplot(121, aspect=1)
folded = figure.add_subplot(122, projection="3d", computed_zorder=False)
embedding, pair = igp.OrbifoldEmbedding(group), group.orbit([0.3, 0.15])
cell.pcolormesh(*group.to_cartesian(nodes).movedim(-1, 0), values, cmap=palette, shading="gouraud")
cell.plot(*group.to_cartesian(pair).T, "wo", mec="k", ms=9)
half = embedding(nodes[:81]).movedim(-1, 0)[:3].numpy()  # the other half lies on top of it
folded.plot_surface(
    *half, facecolors=colours[:81], rstride=1, cstride=1, antialiased=False, lw=0, shade=False
)
folded.plot(*embedding(pair).T[:3], "wo", mec="k", ms=9, zorder=10)
cell.set_title("Two equivalent points x in a cell of p2")
folded.set_title("are one point ρ(x) on its orbifold")
folded.set_box_aspect(None, zoom=1.4)
for ax in (cell, folded):
    ax.set_axis_off()
figure.savefig("figures/folding.png", dpi=90)

# %% [markdown]
# ![A function on the cell of p2, and on its orbifold](figures/folding.png)
#
# The shape's vibrations are the invariant Fourier basis.

# %%
figure = plt.figure(figsize=(14, 7.5), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[3, 2])
for name, ax in zip(
    ["p1", "p2", "p6"], top.subplots(1, 3, subplot_kw={"projection": "3d"}), strict=True
):
    igp.plotting.plot_orbifold(igp.wallpaper_group(name), ax, unit="a")

group = igp.wallpaper_group("p6")
basis, axes = igp.FourierBasis(group, 40), bottom.subplots(1, 3)
for index, ax in zip((1, 5), axes, strict=False):
    igp.plotting.plot_basis(basis, group, index, ax, unit="a")
igp.plotting.plot_kernel(igp.OrbifoldKernel(group), group, [0.4, 0.1], axes[2], unit="a")
figure.savefig("figures/5_orbifolds.png", dpi=80, bbox_inches="tight")

# %% [markdown]
# ![Orbifolds, basis functions and a kernel](figures/5_orbifolds.png)
#
# How many of these functions does a typical draw need? The Fourier transform tells.

# %%
sample = igp.sample_prior(group)
power = igp.fourier_transform(basis, sample)[1:] ** 2
needed = int((power.cumsum(0) < 0.99 * power.sum()).sum()) + 1
print(f"{needed} basis functions hold 99% of the variance.")
print(f"Invariance error: {igp.invariance_error(sample, group):.0e}")
