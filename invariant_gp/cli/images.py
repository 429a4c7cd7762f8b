"""`fit` on a micrograph."""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np

import invariant_gp as igp
from invariant_gp.cli import output
from invariant_gp.cli.options import Report
from invariant_gp.images.average import ImageAverage
from invariant_gp.images.groups import MAX_STRAIN
from invariant_gp.io.microscopes import is_mrc_image
from invariant_gp.support.files import replacing
from invariant_gp.symmetry.lattice import cell_parameters

IMAGE_OPTIONS = {
    "file",
    "output",
    "group",
    "pixel_size",
    "plot",
    "json",
    "seed",
    "symprec",
    "robust",
}
IMAGE_OPTIONS |= {"cell", "region", "maps", "component", "frame"}
MAPS = "displacements", "strain", "rotation", "strain_std", "rotation_std", "residual", "used"
STATISTICS_GRID = 64, 64  # points at which the average's contrast and error are measured
MAX_LISTED_BROKEN_SHARE = 0.4  # a group that more of the signal breaks is not worth listing


def is_image(args: Namespace) -> bool:
    """Whether an MRC file is to be fitted as an image, and not as a map in three dimensions."""
    is_asked_for = any(x is not None for x in (args.frame, args.region, args.pixel_size, args.maps))
    return is_asked_for or (args.file.is_file() and is_mrc_image(args.file))


def fit_image(args: Namespace) -> Report:
    """Find an image's cell, group and strain, save its average, and draw them."""
    _refuse_other_options(args)
    average = igp.fit_image(
        args.file,
        args.group or "auto",
        pixel_size=args.pixel_size,
        cell=_rough_cell(args.cell),
        region=_region(args.region),
        channel=args.component,
        frame=args.frame,
    )
    igp.save(average.model, path := args.output or Path(f"{args.file.name}.igp"))
    if args.maps:
        with replacing(args.maps) as temporary, temporary.open("wb") as file:
            np.savez(
                file, **{name: getattr(average, name) for name in (*MAPS, "cell", "pixel_size")}
            )
        output.progress(f"Wrote {args.maps}.")
    if args.plot:
        from invariant_gp.plotting.micrographs import PANELS, draw_average  # matplotlib is slow

        title = f"{args.file.name}: {average.found.group.name}"
        with output.picture(args.plot, PANELS // 2, title, rows=2) as axes:
            draw_average(axes, average)
    facts = _facts(average) | {"model": str(path)}
    return Report(facts, _lines(average, facts))


def _refuse_other_options(args: Namespace) -> None:
    given = {
        name
        for name, value in vars(args).items()
        if value or (name == "cartesian" and value is False)
    }
    if unused := sorted(given - IMAGE_OPTIONS):
        raise ValueError(f"An image takes no --{unused[0].replace('_', '-')}. Leave it out.")


def _rough_cell(text: str | None) -> np.ndarray | None:
    if text is None:
        return None
    numbers = re.split(r"[,;\s]+", text.strip())
    if len(numbers) not in (3, 4) or re.search(r"[^-+\d.eE,;\s]", text):
        raise ValueError(f"An image's --cell is a,b,gamma, or a matrix row by row; got {text!r}.")
    return np.array(numbers, dtype=float).reshape((2, 2) if len(numbers) == 4 else 3)


def _region(text: str | None) -> tuple[slice, slice] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(-?\d+)?:(-?\d+)?,(-?\d+)?:(-?\d+)?", text.replace(" ", ""))):
        raise ValueError(f"--region takes rows and columns, as in 55:215,50:210; got {text!r}.")
    top, bottom, left, right = (number and int(number) for number in match.groups())
    return slice(top, bottom), slice(left, right)


def _facts(average: ImageAverage) -> dict:
    found, cell, superlattice = average.found, average.cell, average.superlattice
    mean, std = average.model.predict_grid(STATISTICS_GRID)
    # Scripts written for earlier releases may still read this key.
    legacy_facts = {"primitive_cell": cell.tolist()} if superlattice else {}
    return (
        output.group_facts(found.group)
        | legacy_facts
        | {
            "cell": cell.tolist(),
            "cell_parameters": cell_parameters(cell @ cell.T),
            "length_unit": average.unit,
            "pixel_size": average.pixel_size.tolist(),
            "superlattice": superlattice
            and {"cell": superlattice.cell.tolist(), "share": superlattice.share},
            "candidates": found.rivals.to_dict("records"),
            "undecided": found.undecided,
            "broken": found.broken,
            "broken_at_most": found.broken_at_most,
            "used": float(average.used.mean()),
            "spread": float(mean.std()),
            "std": float(std.mean()),
            "noise": float(average.residual[average.used].std()),
            "strain_rms": np.sqrt(np.nanmean(average.strain**2, (0, 1))).tolist(),
            "strain_std": average.strain_std.tolist(),
        }
    )


def _lines(average: ImageAverage, facts: dict) -> list[str]:
    def described(cell: np.ndarray) -> str:
        return ", ".join(f"{k} = {v:.5g}" for k, v in cell_parameters(cell @ cell.T).items())

    lines = [f"Cell ({average.unit}, degrees): {described(average.cell)}"]
    if superlattice := average.superlattice:
        lines.append(
            f"Superlattice, with {superlattice.share:.1%} of the signal: "
            f"{described(superlattice.cell)}"
        )
    listed = [
        f"{row.group} {row.broken:.0%}"
        + f" (needs a strain of {row.strain:.0%})" * (row.strain > MAX_STRAIN)
        for row in average.found.rivals.itertuples()
        if row.broken < MAX_LISTED_BROKEN_SHARE
    ]
    strains = [
        f"{name} {facts['strain_rms'][i][j]:.2%} +- {average.strain_std[i, j]:.2%}"
        for name, i, j in (("xx", 0, 0), ("yy", 1, 1), ("xy", 0, 1))
    ]
    return lines + [
        output.group_line(average.found.group),
        str(average.found),
        "Broken shares of the nearest groups: " + ", ".join(listed),
        f"Average of {facts['used']:.0%} of the frame: RMS contrast {facts['spread']:.4g}, "
        f"standard error {facts['std']:.2g} at a point; saved to {facts['model']}",
        f"Strain, root mean square and error: {', '.join(strains)}",
        f"Residual: {facts['noise']:.4g} per pixel",
    ]
