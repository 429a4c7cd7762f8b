"""A band structure with its error bands, beside the density of states."""

from typing import Any

import numpy as np
import torch
from ase.cell import Cell
from scipy.ndimage import gaussian_filter1d

from invariant_gp.bands.answers import Zone
from invariant_gp.support.arrays import Z_95

ENERGY_WINDOW = 8.0  # eV that are shown on either side of the Fermi level or the gap
PATH_POINTS = 300  # k-points along the whole path
DENSITY_BINS = 400  # of the histogram that gives the density of states


def draw_bands(axes: list[Any], zone: Zone) -> None:
    """Draw the bands along ASE's standard path and, on the second axes, their density."""
    model, zero, units = zone.model, zone.fermi_level or 0.0, zone.bands.units
    cell = Cell(2 * np.pi * model.group.cell.inverse().T.numpy())
    path = cell.bandpath(npoints=PATH_POINTS, pbc=model.sampled_axes.tolist())
    along, ticks, names = path.get_linear_kpoint_axis()
    mean, std = model.predict(torch.tensor(path.kpts))
    low, high = float(zone.mean.min()) - zero, float(zone.mean.max()) - zero
    if zone.fermi_level is not None and units == "eV":
        top = zone.edges[1].energy - zero if zone.edges else 0.0
        low, high = max(low, -ENERGY_WINDOW), min(high, top + ENERGY_WINDOW)
    window = low - 0.03 * (high - low), high + 0.03 * (high - low)
    breaks = np.flatnonzero(np.diff(along) == 0) + 1  # where the path jumps

    for spin, (levels, deviations) in enumerate(zip(mean - zero, Z_95 * std, strict=True)):
        for band, (line, half) in enumerate(zip(levels.T, deviations.T, strict=True)):
            x, y, half = (np.insert(np.asarray(v), breaks, np.nan) for v in (along, line, half))
            axes[0].plot(x, y, f"C{spin}", lw=1, ls="-" if band < model.trusted_bands else ":")
            axes[0].fill_between(x, y - half, y + half, color=f"C{spin}", alpha=0.25, lw=0)
        counts, edges = np.histogram(zone.mean[spin].numpy() - zero, DENSITY_BINS, window)
        density = gaussian_filter1d(counts / len(zone.k) / np.diff(edges), 2)
        axes[1].plot(density, (edges[1:] + edges[:-1]) / 2, f"C{spin}", lw=1)

    name = "frequency" if units == "THz" else "E" if zone.fermi_level is None else "E − E_F"
    axes[0].set_xticks(ticks, [label.replace("G", "Γ") for label in names])
    axes[0].set(xlim=along[[0, -1]], ylim=window, ylabel=f"{name} ({units})" if units else name)
    axes[0].grid(axis="x")
    axes[0].set_title("bands, with their 95% intervals", size="medium")
    axes[1].set(ylim=window, xlabel=f"density of states (per spin, cell and {units or 'unit'})")
    for ax in axes:
        ax.axhline(0, color="0.5", lw=0.6)
