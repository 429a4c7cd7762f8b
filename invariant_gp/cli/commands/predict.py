"""`invariant-gp predict`."""

from argparse import Namespace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report


def predict(
    model: Annotated[Path, Argument(help="A model file from `fit`.")],
    table: Annotated[
        Path | None, Argument(help="A table of points, or crystals; or use --grid.")
    ] = None,
    grid: options.Grid = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .csv; for grids also .cube, .xsf, CHGCAR or LOCPOT."),
    ] = None,
    coordinates: options.Coordinates = "",
    cartesian: options.Cartesian = None,
    plot: options.Plot = None,
    plane: options.Slice = None,
    sheet: options.Sheet = None,
    at: options.At = None,
    json: options.Json = False,
    more: Annotated[list[Path] | None, Argument(help="Further files of crystals.")] = None,
    column: options.Column = None,
    skip_unreadable: options.SkipUnreadable = False,
) -> Report:
    """Predict the mean and standard deviation at a table's points, on a grid, or of crystals."""
    args = Namespace(**locals())
    if (table and grid) or not any([table, grid, plot]):
        raise ValueError("Give either a table of points or of crystals, or --grid.")
    fitted = igp.load(model)
    if fitted._file_kind == "crystals":
        return cli.crystals.predict(fitted, [table, *(more or [])] if table else [], args)
    if more:
        raise ValueError(f"{model} is a model of a field, and takes one table of points.")
    if fitted._file_kind == "bands":
        raise ValueError(f"{model} holds bands. Use it from Python, or run `invariant-gp bands`.")
    if (group := fitted.group) is None or fitted.num_outputs > 1:
        raise ValueError(f"{model} has several outputs or groups. Use it from Python.")
    units, shown_plane = fitted.metadata.get("units", ""), cli.arguments.plane_from(plane, group)
    numbered = [str(column + 1) for column in range(group.dim, fitted.input_dim)]
    names = fitted.metadata.get("further", numbered)
    known = fitted.train_inputs[0][:, group.dim :] if names else None
    results, written, held = None, [], {}
    if table:
        points = cli.tables.table_from(table, group, args, further=names, values="ignored")
        mean, std = fitted.predict(points.X)
        results = points.as_written(points.X).assign(mean=mean.numpy(), std=std.numpy())
        known = points.X[:, group.dim :]
    if (grid or plot) and (names or at):
        held = cli.tables.held_at(at, names, known)
    if grid:
        shape = cli.arguments.grid_from(grid, group.dim)
        mean, std = fitted.predict_grid(shape, list(held.values()))
        grids = {"mean": mean, "std": std}
        written = cli.output.write_grids(grids, group, units, output) if output else []
        results = None if output else cli.tables.grid_table(grids)
    elif table and output:
        if output.suffix.lower() != ".csv":
            raise ValueError(f"A table's predictions go to a .csv file; got {output}.")
        cli.tables.write_table(results, output)
        results, written = None, [str(output)]
    if plot:
        with cli.output.picture(plot, 2, f"{model.name}: {group.name}") as axes:
            cli.output.draw_model(fitted, axes, shown_plane, held)
    facts = (
        cli.output.group_facts(group)
        | {"units": units, "written": written}
        | ({"at": held} if held else {})
    )
    return Report(facts, [f"Wrote {path}." for path in written], results)
