"""`invariant-gp suggest`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report

if TYPE_CHECKING:
    from torch import Tensor

    from invariant_gp.io.tables import Table

COORDINATE_DECIMALS = 6  # in a suggested fractional coordinate; more are optimiser noise


def suggest(
    table: Annotated[
        Path,
        Argument(help="The results so far, with any pending points or candidate crystals."),
    ],
    group: options.Group = None,
    cell: options.Cell = None,
    surface: options.Surface = False,
    symprec: options.Symprec = 1e-3,
    count: Annotated[int, Option("--count", "-n", help="How many points.", min=1)] = 1,
    bound: Annotated[
        list[str] | None, Option(help="A further column to search, as in 'height=1:3'. Repeatable.")
    ] = None,
    maximize: Annotated[bool, Option("--maximize", help="Search for the largest value.")] = False,
    append: Annotated[
        bool, Option("--append", help="Add the points to the table, or start a new one.")
    ] = False,
    coordinates: options.Coordinates = "",
    value: options.Value = None,
    forces: options.Forces = "",
    cartesian: options.Cartesian = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    sheet: options.Sheet = None,
    block: options.Block = None,
    at: options.At = None,
    json: options.Json = False,
    robust: options.Robust = True,
    column: options.Column = None,
    skip_unreadable: options.SkipUnreadable = False,
) -> Report:
    """Suggest the next points, or the next crystals of a table, to calculate."""
    args = Namespace(**locals())
    if group is None and table.exists():
        return cli.crystals.suggest(args)
    crystal = cli.arguments.group_from(group, args)
    bounds = dict(map(cli.arguments.bound_from, bound or []))
    if append and (not table.exists() or not table.stat().st_size):
        axes = cli.arguments.words(coordinates) or ("xyz" if cartesian else "uvw")[: crystal.dim]
        header = [*axes, *bounds, value or "value", *cli.arguments.words(forces)]
        cli.tables.start_table(header, table)
    elif not table.exists():
        raise FileNotFoundError(f"There is no file {table}. Add --append to start it.")
    roles = {"value": value, "forces": cli.arguments.words(forces), "further": list(bounds)}
    rows = cli.tables.table_from(table, crystal, args, values="optional", **roles)
    counts = {"results": len(rows.Y), "pending": len(rows.pending), "failed": len(rows.failed)}
    cli.output.progress(", ".join(f"{count} {name}" for name, count in counts.items()) + ".")
    if robust:
        rows = cli.outliers.without_outliers(rows, crystal, maximize)

    space = igp.Space(
        site=crystal, **{f"column{i}": igp.Real(*ends) for i, ends in enumerate(bounds.values())}
    )
    optimizer = igp.Optimizer(space, seed=seed, maximize=maximize)
    X = cli.searching.next_rows(optimizer, rows, count)
    X[:, : crystal.dim] = X[:, : crystal.dim].round(decimals=COORDINATE_DECIMALS) % 1
    if plot:
        _draw(args, rows, optimizer, X)
    if append:
        rows.append(X)
        cli.output.progress(f"Appended {len(X)} rows to {table}.")
    return Report(cli.output.group_facts(crystal) | counts, table=rows.as_written(X))


def _draw(args: Namespace, rows: Table, optimizer: igp.Optimizer, X: Tensor) -> None:
    if not len(rows.Y):
        cli.output.progress("There are no results to draw yet.")
        return
    result, group = optimizer.result(), optimizer.space.site_group
    best, names = result.space.encode(result.x), rows.columns[group.dim :]
    result.model.metadata = cli.tables.table_metadata(rows, group, args)
    held = cli.tables.held_at(args.at, names, best[None, group.dim :])
    with cli.output.picture(args.plot, 3, f"{args.table.name}: {group.name}") as axes:
        cli.output.draw_model(result.model, axes, (2, float(best[group.dim - 1])), held)
        if group.dim == 2:
            for ax in axes[:2]:
                ax.plot(*group.to_cartesian(X[:, :2]).numpy().T, "r*", ms=10, label="suggested")
        igp.plotting.plot_progress(result.history, axes[2], label=rows.value_name)
