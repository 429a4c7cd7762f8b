"""`invariant-gp info`."""

from __future__ import annotations

import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Annotated

from typer import Argument

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report


def info(
    source: Annotated[str, Argument(help="A symbol, or a structure, field or model file.")],
    group: options.Group = None,
    cell: options.Cell = None,
    surface: options.Surface = False,
    symprec: options.Symprec = 1e-3,
    component: options.Component = None,
    quantity: options.Quantity = None,
    plot: options.Plot = None,
    plane: options.Slice = None,
    block: options.Block = None,
    frame: options.Frame = None,
    json: options.Json = False,
    robust: options.Robust = True,
) -> Report:
    """Show a group, its cell and fundamental domain, and how symmetric a field is."""
    args = Namespace(**locals())
    crystal, field = _read(args)
    unit = cli.arguments.length_unit(source, args)
    facts, lines = cli.groups.describe_group(crystal, unit)
    if field is not None:
        facts |= {"grid": list(field.values.shape), "units": field.units}
        facts |= {"components": list(field.components), "asymmetry": field.asymmetry}
        lines.append(f"Grid: {' x '.join(map(str, facts['grid']))}")
        if len(field.components) > 1:
            lines.append(f"Components: {', '.join(field.components)}")
        lines.append(f"Values: {field.values.min():.6g} to {field.values.max():.6g} {field.units}")
        lines.append(f"Asymmetry: {facts['asymmetry']:.3%} of the values' spread")
    if plot:
        _draw(args, crystal, field, unit)
    return Report(facts, lines)


def _read(args: Namespace) -> tuple[igp.CrystalGroup, igp.Field | None]:
    path = Path(args.source)
    if zipfile.is_zipfile(path):
        if (group := igp.load(path).group) is None:
            raise ValueError(f"{path} models a search space that has no single group.")
        return group, None
    if cli.arguments.is_field(path) and not args.surface:
        field = cli.arguments.field_from(path, args)
        return field.group, field
    if args.group == cli.arguments.AUTO:
        periodic = cli.arguments.group_from(args.group, args)
        table = igp.read_table(path, periodic)
        found = cli.arguments.found_group(table.X, table.Y, periodic, args.robust)
        cli.outliers.name_outliers(found.outliers, table)
        return found.group, None
    if args.group:
        raise ValueError("--group overrides the group of a field. For a table it takes auto.")
    return cli.arguments.group_from(args.source, args), None


def _draw(args: Namespace, group: igp.CrystalGroup, field: igp.Field | None, unit: str) -> None:
    if field is None:
        label = f"distance from the domain's centre ({unit})"
    else:
        label = f"value ({field.units})" if field.units else "value"
    function = field.nearest if field else lambda x: group.distance(x, group.domain.center)
    with cli.output.picture(args.plot, 1, group.name) as (ax,):
        plane = cli.arguments.plane_from(args.plane, group)
        igp.plotting.plot_function(function, group, ax, plane=plane, label=label, unit=unit)
