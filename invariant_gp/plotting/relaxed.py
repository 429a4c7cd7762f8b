"""The picture of a search in a flexible space, whose atoms relax."""

from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import covalent_radii
from ase.data.colors import jmol_colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.interpolate import PchipInterpolator

from invariant_gp.plotting.scores import plot_progress
from invariant_gp.support.arrays import Z_95

BALL_RADIUS = 0.75  # of an atom's circle, as a share of its covalent radius


def draw_relaxed(figure: Figure, result: Any) -> Figure:
    """The best structure from above, beside any explored hops, or else the progress."""
    left, right = figure.subplots(1, 2)
    draw_structure(left, result.atoms, result.space.host_size)
    left.set_title(f"the best structure, {result.fun:.3f} eV", size="medium")
    if "barriers" in result.goal.tables and len(result.barriers):
        _draw_hops(right, result)
    else:
        plot_progress(result.history, right, label="energy (eV)")
    return figure


def draw_structure(ax: Axes, atoms: Atoms, host_size: int) -> None:
    """Draw atoms seen along the normal of a and b, deeper ones paler and any guest outlined."""
    atoms = atoms.copy()
    if atoms.cell.rank == 3:
        atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
        atoms.wrap(pbc=atoms.pbc & [True, True, False])
    heights = atoms.positions[:, 2]
    depths = (heights.max() - heights) / (np.ptp(heights) or 1)
    for i in np.lexsort([heights, np.arange(len(atoms)) >= host_size]):
        number, is_guest = atoms.numbers[i], i >= host_size
        colour = jmol_colors[number] + (1 - jmol_colors[number]) * 0.8 * depths[i] * (not is_guest)
        edge = {"ec": "black", "lw": 1.5} if is_guest else {"ec": "0.5", "lw": 0.5}
        radius = BALL_RADIUS * covalent_radii[number]
        ax.add_patch(Circle(atoms.positions[i, :2], radius, fc=colour, **edge))
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) @ atoms.cell[:2, :2]
    ax.plot(*corners.T, color="0.4", lw=0.8, ls=":")
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x (Å)", ylabel="y (Å)")


def _draw_hops(ax: Axes, result: Any) -> None:
    paths = [result.space.as_inputs([atoms.positions for atoms in path]) for path in result.paths]
    starts = torch.stack([path[0] for path in paths])
    lowest = starts[result.model.predict(starts)[0].argmin()]
    for path, hop in zip(paths, result.barriers.itertuples(), strict=True):
        lengths = np.append(0, (path.diff(dim=0).norm(dim=1) + 1e-9).cumsum(0))
        along = np.linspace(0, lengths[-1], 60)
        mean, std = (
            PchipInterpolator(lengths, y)(along) for y in result.model.differences(path, lowest)
        )
        label = f"{hop.Index}: {hop.barrier:.3f} eV"
        if not hop.confirmed:
            label += ", predicted"
        (line,) = ax.plot(along, mean, ls="-" if hop.confirmed else "--", label=label)
        ax.fill_between(
            along, mean - Z_95 * std, mean + Z_95 * std, color=line.get_color(), alpha=0.15, lw=0
        )
    ax.set(xlabel="distance along the path (Å)", ylabel="energy above the lowest start (eV)")
    ax.set_title("the distinct hops, with their 95% bands", size="medium")
    ax.legend(frameon=False, fontsize="small")
