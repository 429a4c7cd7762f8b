"""The pictures, tables and grids that commands write."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

import invariant_gp as igp
from invariant_gp.cli.console import progress as progress
from invariant_gp.io.fields import write_field, written_format
from invariant_gp.io.grid import Field
from invariant_gp.io.solids import write_tile as write_tile
from invariant_gp.support.arrays import grid_nodes as grid_nodes
from invariant_gp.support.files import replacing
from invariant_gp.symmetry.group import CrystalGroup


def group_facts(group: CrystalGroup) -> dict[str, object]:
    """A group's name, number and dimension, for a JSON report."""
    return {"group": group.name, "number": group.number, "dimension": group.dim}


def group_line(group: CrystalGroup) -> str:
    """A line of text with a group's name, number and count of operations."""
    return f"Group: {group.name} (number {group.number}), {len(group.rotations)} operations"


@contextmanager
def picture(path: Path, panels: int, title: str, rows: int = 1) -> Iterator[list[Any]]:
    """Yield the axes of a figure with `rows x panels` plots, and then save the figure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.4 * panels, 4.2 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    yield list(figure.subplots(rows, panels, squeeze=False).ravel())
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles and not figure.axes[0].get_legend():
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150, bbox_inches="tight")
    progress(f"Wrote {path}.")


def draw_model(model: Any, axes: list, plane: tuple[int, float], held: dict[str, float]) -> None:
    """Map the mean and standard deviation on the first two axes, at further columns `held`."""
    for quantity, ax in zip(("mean", "std"), axes, strict=False):
        igp.plotting.plot_model(model, quantity, ax, plane=plane, further=list(held.values()))


def write_grids(grids: dict[str, Tensor], group: CrystalGroup, units: str, path: Path) -> list[str]:
    """Write all grids to one CSV, or each to its own field file. Return the paths."""
    if path.suffix.lower() == ".csv":
        from invariant_gp.cli.tables import grid_table, write_table  # pandas is slow to import

        write_table(grid_table(grids), path)
        return [str(path)]
    if written_format(path) is None or group.dim != 3:
        raise ValueError(
            f"Cannot write a grid to {path}. Use .csv, or in 3D .cube, .xsf, CHGCAR or LOCPOT."
        )
    paths = [path, *(path.with_stem(f"{path.stem}_{name}") for name in list(grids)[1:])]
    for grid, target in zip(grids.values(), paths, strict=True):
        write_field(Field(grid, group, units=units), target)
    return list(map(str, paths))
