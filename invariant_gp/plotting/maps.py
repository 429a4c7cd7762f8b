"""A landscape over its sites: a map of a surface, or the network of hops in a crystal."""

import itertools
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols, covalent_radii
from ase.data.colors import jmol_colors
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Circle
from scipy import ndimage
from torch import Tensor

from invariant_gp.atomistic.spaces.guests import GuestSpace
from invariant_gp.atomistic.spaces.stacking import Stacking
from invariant_gp.optimize.landscapes.grids import SiteGrid, relaxed
from invariant_gp.optimize.landscapes.hops import IMAGES_PER_SIDE
from invariant_gp.optimize.landscapes.landscape import Landscape
from invariant_gp.plotting.style import in_brackets, plain_text, usual_range

MAP_NODES = 1500  # about the largest grid on which a map's energy is computed; more cost time
MAP_PIXELS = 240  # along each side of the interpolated map
MAP_WIDTH = 2.2  # times the shorter primitive vector, but at least 1.25 times the longer one
BOX_WIDTH = 1.5  # of the box around a network of hops, in longest primitive vectors
MAX_ATOM_DEPTH = 2.6  # angstrom below the highest atom; deeper atoms are not drawn
OUTLINE = [patheffects.withStroke(linewidth=2, foreground="black")]


class Scale(NamedTuple):
    """Values are shown as `(landscape.energy - zero) / unit`."""

    zero: float
    unit: float
    label: str

    def of(self, energies: Tensor) -> np.ndarray:
        """The values to show."""
        return (energies.numpy(force=True) - self.zero) / self.unit


def letter(row: object) -> str:
    """The label of a row of `minima`."""
    return ascii_uppercase[row] if isinstance(row, int) and row < len(ascii_uppercase) else ""


def draw_surface(
    ax: Any, landscape: Landscape, scale: Scale, hops: list[Any], calculated: Tensor
) -> None:
    """The lowest value above each site, with the top atoms, minima, paths and calculations."""
    space, group = landscape.space, landscape.space.site_group
    lengths = np.linalg.norm(group.lattice.cell, axis=1)
    half = max(MAP_WIDTH * lengths.min(), 1.25 * lengths.max()) / 2
    center = group.to_cartesian(calculated[landscape.energy(calculated).argmin(), :2]).numpy()
    window = center[:, None] + [-half, half]
    _draw_colours(ax, landscape, scale, window)
    if isinstance(space, GuestSpace):
        _draw_top_atoms(ax, space, window)
    for hop in hops:
        paths = _in_window(space, hop.path, window)
        ax.plot(*paths.transpose(2, 1, 0), color="white", lw=1.1, alpha=0.9)
        ax.plot(
            *paths[:, IMAGES_PER_SIDE].T,
            "x",
            color="white",
            ms=5,
            mew=1.4,
            path_effects=OUTLINE,
            label="saddles",
        )
    marks = np.vstack(
        [_in_window(space, x[None], window, lattice_only=True)[:, 0] for x in calculated]
    )
    ax.plot(*marks.T, "o", ms=4, mfc="tab:red", mec="white", mew=0.6, label="calculations")
    for row, x in enumerate(landscape.minimum_points):
        for spot in np.unique(_in_window(space, x[None], window)[:, 0].round(2), axis=0):
            if (np.abs(spot - center) < 0.96 * half).all():
                ax.text(
                    *spot,
                    letter(row),
                    color="white",
                    ha="center",
                    va="center",
                    weight="bold",
                    path_effects=OUTLINE,
                )
    prefix = "shift along " if isinstance(space, Stacking) else ""
    unit = in_brackets(space.length_unit)
    ax.set(xlim=window[0], ylim=window[1], aspect=1)
    ax.set(xlabel=f"{prefix}x{unit}", ylabel=f"{prefix}y{unit}")
    if others := list(space.parameters)[1:]:
        ax.set_title(
            plain_text(f"at the best {' and '.join(others)} for each point"), size="medium"
        )
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    legend = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncols": 4, "frameon": False}
    ax.legend(handles.values(), handles.keys(), **legend)


def _draw_colours(ax: Any, landscape: Landscape, scale: Scale, window: np.ndarray) -> None:
    space, cell = landscape.space, landscape.space.site_group.lattice.cell
    grid = SiteGrid(space, MAP_NODES // (3 if space.dim > 3 else 1), spacing=0.08)
    values = scale.of(landscape.energy(relaxed(landscape.energy, space, grid.sites)))
    values = values[grid.labels].reshape(grid.shape)
    low, high, beyond = usual_range(values)
    ticks = [np.linspace(start, end, MAP_PIXELS) for start, end in window]
    pixels = np.stack(np.meshgrid(*ticks), -1)
    nodes = np.moveaxis(pixels @ np.linalg.inv(cell) * grid.shape, -1, 0)
    smooth = ndimage.map_coordinates(values, nodes, mode="grid-wrap")
    image = ax.imshow(
        smooth, origin="lower", extent=window.ravel(), vmin=low, vmax=high, cmap="viridis"
    )
    levels = np.linspace(low, high, 11)[1:-1]
    style = {"colors": "black", "linewidths": 0.3, "alpha": 0.4}
    ax.contour(*pixels.transpose(2, 0, 1), smooth, levels, **style)
    ax.figure.colorbar(
        image, ax.inset_axes((1.03, 0, 0.04, 1)), label=plain_text(scale.label), extend=beyond
    )


def _draw_top_atoms(ax: Axes, space: Any, window: np.ndarray) -> None:
    """Draw the top atoms as circles that fade with depth, so that surface steps show."""
    sites, heights, numbers = space.surface_atoms()
    labelled = set()
    for i in np.argsort(heights):
        if (depth := (heights.max() - heights[i]) / MAX_ATOM_DEPTH) > 1:
            continue
        z, x = numbers[i], torch.tensor([[*sites[i], *[1.0] * (space.dim - 2)]])
        style = {
            "fc": (*jmol_colors[z], 0.75 * (1 - 0.8 * depth)),
            "ec": (0, 0, 0, 1 - 0.7 * depth),
            "lw": 0.8,
        }
        for spot in _in_window(space, x, window, lattice_only=True)[:, 0]:
            label = None if z in labelled or depth > 0.6 else chemical_symbols[z]
            ax.add_patch(
                Circle(spot, (0.36 - 0.16 * depth) * covalent_radii[z] + 0.05, label=label, **style)
            )
            labelled |= {z} if label else set()


def _in_window(
    space: Any, path: Tensor, window: np.ndarray, lattice_only: bool = False
) -> np.ndarray:
    """The Cartesian symmetry images `k x n x d` of a path `n x D` in or near the window."""
    group = space.site_group
    sites = (path[:, None] if lattice_only else space.images(path))[..., : group.dim]
    images, cell = group.to_cartesian(sites).numpy().transpose(1, 0, 2), group.lattice.cell
    inverse, width = np.linalg.inv(cell), np.ptp(window, axis=1).max()
    images = images - ((images[:, :1] - window.mean(1)) @ inverse).round() @ cell
    reach = np.ceil(width * np.linalg.norm(inverse, axis=0)).astype(int) + 1
    shifts = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach)))) @ cell
    images = (images[:, None] + shifts[:, None]).reshape(-1, *images.shape[1:])
    margin = 0.1 * width
    return images[
        ((images > window[:, 0] - margin) & (images < window[:, 1] + margin)).all(2).any(1)
    ]


def draw_network(ax: Any, landscape: Landscape, scale: Scale, hops: list[Any]) -> None:
    """A crystal's minima and hops within a box about one cell wide, coloured by their saddles."""
    space, group = landscape.space, landscape.space.site_group
    half = BOX_WIDTH / 2 * np.linalg.norm(group.lattice.cell, axis=1).max()
    lowest = (
        landscape.minimum_points[:1, :3] if len(landscape.minimum_points) else torch.zeros(1, 3)
    )
    window = group.to_cartesian(lowest).numpy().T + [-half, half]

    def inside(path: Tensor, **options: bool) -> np.ndarray:
        images = _in_window(space, path, window, **options)
        return images[(np.abs(images - window.mean(1)) <= half).all((1, 2))]

    tops = [float(scale.of(hop.values).max()) for hop in hops]
    colours = ScalarMappable(Normalize(0, 1.05 * max(tops, default=1)), colormaps["plasma"])
    for hop, top in zip(hops, tops, strict=True):
        for path in inside(hop.path):
            ax.plot(*path.T, color=colours.to_rgba(top), lw=1.6)  # type: ignore[arg-type]
    visited = {landscape.row_of(x) for hop in hops for x in hop.path[[0, -1]]} | {0}
    for row, x in enumerate(landscape.minimum_points):
        if row in visited:
            ax.scatter(
                *inside(x[None])[:, 0].T,
                s=28,
                color=f"C{row}",
                ec="black",
                lw=0.4,
                depthshade=False,
                label=f"minimum {letter(row)}",
            )
    if isinstance(space, GuestSpace):
        host = space.host
        for z in np.unique(host.numbers):
            sites = torch.tensor(host.get_scaled_positions()[host.numbers == z])
            sites = sites[
                np.unique(group.orbit_labels(sites.round(decimals=4)), return_index=True)[1]
            ]
            spots = np.unique(
                np.vstack([inside(site[None])[:, 0] for site in sites]).round(1), axis=0
            )
            style = {"color": jmol_colors[z], "ec": "black", "lw": 0.4, "alpha": 0.55}
            ax.scatter(*spots.T, s=160 * covalent_radii[z], label=chemical_symbols[z], **style)
    unit = in_brackets(space.length_unit)
    ax.set(**{f"{axis}lim": ends for axis, ends in zip("xyz", window, strict=True)}, aspect="equal")
    ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}", zlabel=f"z{unit}")
    ax.view_init(18, -62)
    ax.locator_params(nbins=4)
    if hops:
        label = plain_text("saddle (eV)" if space.energy_unit else "saddle")
        ax.figure.colorbar(colours, ax=ax, shrink=0.6, pad=0.1, label=label)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.02), ncols=4, frameon=False)
