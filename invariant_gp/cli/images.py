"""`fit` on a micrograph."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy import ndimage

from invariant_gp.cli import output
from invariant_gp.cli.options import Report
from invariant_gp.images.average import Average, average_image
from invariant_gp.io.images import read_image
from invariant_gp.models.saving import save
from invariant_gp.plotting.elements import draw_elements
from invariant_gp.plotting.functions import plot_model
from invariant_gp.plotting.style import plain_text
from invariant_gp.symmetry.lattice import cell_parameters

FOR_IMAGES = {"file", "output", "group", "pixel_size", "plot", "json", "seed", "symprec", "robust"}
GRID = 64, 64  # over which the average's spread and error bar are measured
SMOOTHING = 0.05  # of a cell: an atom's width, over which the residual is averaged to show defects


def fit_image(args: Namespace) -> Report:
    """Find an image's cell and group, save its average, and draw it."""
    _check(args)
    image = read_image(args.file)
    pixel, unit = (args.pixel_size, "Å") if args.pixel_size else (1.0, "pixels")
    cell, found, model, residual = average = average_image(image, pixel)
    model.metadata = {"name": "intensity", "units": "", "length_unit": unit}
    save(model, path := args.output or Path(f"{args.file.name}.igp"))
    mean, std = model.predict_grid(GRID)
    parameters = cell_parameters(cell @ cell.T)
    facts = output.group_facts(found.group) | {"model": str(path), "cell": cell.tolist()}
    facts |= {"cell_parameters": parameters, "length_unit": unit, "undecided": found.undecided}
    facts |= {"broken": found.broken, "broken_at_most": found.broken_at_most}
    facts |= {
        "spread": float(mean.std()),
        "std": float(std.mean()),
        "noise": float(np.nanstd(residual)),
    }
    lines = [
        f"Cell ({unit}, degrees): " + ", ".join(f"{k} = {v:.5g}" for k, v in parameters.items()),
        output.group_line(found.group),
        str(found),
        f"Average: spread {facts['spread']:.4g} +- {facts['std']:.2g} at a point, in {path}",
        f"Residual: {facts['noise']:.4g} a pixel",
    ]
    if (repeats := len(found.group.rotations) // len(found.group.primitive.rotations)) > 1:
        small = found.group.primitive.basis @ cell
        facts["primitive_cell"] = small.tolist()
        lengths = " by ".join(f"{length:.5g}" for length in np.linalg.norm(small, axis=1))
        lines.insert(
            1, f"Only weak peaks tell it from {repeats} cells of {lengths}, which are averaged."
        )
    if args.plot:
        with output.picture(args.plot, 3, f"{args.file.name}: {found.group.name}") as axes:
            _draw(axes, image, average, pixel, unit)
    return Report(facts, lines)


def _check(args: Namespace) -> None:
    given = {
        name
        for name, value in vars(args).items()
        if value or (name == "cartesian" and value is False)
    }
    if unused := sorted(given - FOR_IMAGES):
        raise ValueError(f"An image takes no --{unused[0].replace('_', '-')}. Leave it out.")
    if args.group not in (None, "auto"):
        raise ValueError("An image's origin and axes are unknown, so its --group must be auto.")
    if args.pixel_size is not None and not 0 < args.pixel_size < np.inf:
        raise ValueError(f"--pixel-size must be a positive length; got {args.pixel_size}.")


def _draw(axes: list, image: np.ndarray, average: Average, pixel: float, unit: str) -> None:
    extent = pixel * (np.array([0, image.shape[1], 0, image.shape[0]]) - 0.5)
    low, high = np.nanquantile(image, [0.001, 0.999])
    axes[0].imshow(image, cmap="gray", extent=extent, vmin=low, vmax=high)
    plot_model(average.model, "mean", axes[1], domain=False)
    draw_elements(axes[1], average.found.group)
    width = SMOOTHING * abs(np.linalg.det(average.cell)) ** 0.5 / pixel
    smooth = ndimage.gaussian_filter(np.nan_to_num(average.residual), width)
    reach = np.abs(smooth).max()
    shown = axes[2].imshow(smooth, cmap="RdBu_r", extent=extent, vmin=-reach, vmax=reach)
    axes[2].figure.colorbar(shown, ax=axes[2])
    for ax, title in zip(axes, ("image", "average", "residual, smoothed"), strict=True):
        ax.set(title=title, xlabel=plain_text(f"x ({unit})"), ylabel=plain_text(f"y ({unit})"))
