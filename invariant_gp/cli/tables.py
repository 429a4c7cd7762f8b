"""The tables of points that commands read and write. Commands without one need no pandas."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from invariant_gp.cli.arguments import DECIMAL, length_unit, words
from invariant_gp.io.columns import key, split_unit
from invariant_gp.io.tables import Table, read_table
from invariant_gp.io.tables import write_table as write_table
from invariant_gp.support.arrays import grid_nodes
from invariant_gp.symmetry.group import CrystalGroup


def table_from(path: Path, group: CrystalGroup, args: Namespace, **options: Any) -> Table:
    """A table, with the options that name its columns."""
    coordinates = words(args.coordinates)
    return read_table(
        path, group, coordinates=coordinates, cartesian=args.cartesian, sheet=args.sheet, **options
    )


def table_metadata(table: Table, group: CrystalGroup, args: Namespace) -> dict[str, Any]:
    """The names and units that a model of a table keeps."""
    name, units = split_unit(table.value_name)
    labels = {"name": name, "units": units, "length_unit": length_unit(args.group, args)}
    return labels | {"further": table.columns[group.dim :]}


def held_at(texts: list[str] | None, names: list[str], known: Any) -> dict[str, float]:
    """The fixed value of each further column: from `--at`, or else the median of `known`."""
    held = dict(zip(names, known.median(0).values.tolist(), strict=True)) if names else {}
    for text in texts or []:
        name, _, number = text.rpartition("=")
        matches = [column for column in names if key(column) == key(name)]
        if not matches or not re.fullmatch(DECIMAL, number):
            choices = f"The columns are: {', '.join(names)}." if names else "This model has none."
            raise ValueError(
                f"--at takes a further column and its value, as in 'height=1.6'; got {text!r}. "
                f"{choices}"
            )
        held[matches[0]] = float(number)
    if held:
        places = ", ".join(f"{name} = {number:.4g}" for name, number in held.items())
        print(f"Holding {places}. Choose with --at.", file=sys.stderr)
    return held


def start_table(header: list[str], path: Path) -> None:
    """Write a CSV that has no rows yet."""
    write_table(pd.DataFrame(columns=header), path)


def grid_table(grids: dict[str, Tensor]) -> pd.DataFrame:
    """A row for each node, with its fractional coordinates."""
    shape = tuple(next(iter(grids.values())).shape)
    table = pd.DataFrame(grid_nodes(shape).numpy(), columns=list("uvw"[: len(shape)]))
    return table.assign(**{name: grid.flatten().numpy() for name, grid in grids.items()})
