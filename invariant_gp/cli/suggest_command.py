"""`invariant-gp suggest`."""

import re
from argparse import Namespace

import pandas as pd
import torch

from invariant_gp.cli.arguments import group_from, length_unit, table_from, words
from invariant_gp.cli.output import Report, group_facts, picture, progress
from invariant_gp.io.tables import Table, split_unit, write_table
from invariant_gp.optimization.optimizer import Optimizer
from invariant_gp.optimization.parameters import Real
from invariant_gp.optimization.space import Space
from invariant_gp.plotting import plot_model, plot_progress
from invariant_gp.symmetry.group import CrystalGroup


def run(args: Namespace) -> Report:
    """Tell an optimiser what the table holds, and ask it for more."""
    group, bounds = group_from(args.group, args), dict(map(_bound, args.bound or []))
    if args.append and (not args.table.exists() or not args.table.stat().st_size):
        axes = words(args.coordinates) or ("xyz" if args.cartesian else "uvw")[: group.dim]
        header = [*axes, *bounds, args.value or "value", *words(args.forces)]
        write_table(pd.DataFrame(columns=header), args.table)
    elif not args.table.exists():
        raise FileNotFoundError(f"There is no file {args.table}. Add --append to start it.")
    options = {"value": args.value, "forces": words(args.forces), "further": list(bounds)}
    table = table_from(args.table, group, args, values="optional", **options)
    progress(f"{len(table.Y)} results, {len(table.pending)} pending, {len(table.failed)} failed.")

    space = Space(site=group, **{f"column{i}": real for i, real in enumerate(bounds.values())})
    optimizer = Optimizer(space, seed=args.seed, maximize=args.maximize)
    for i, (x, y) in enumerate(zip(table.X, table.Y, strict=True)):
        gradient = None if table.forces is None else {"site": -table.forces[i]}
        optimizer.tell(space.decode(x), float(y), gradient)
    for x in table.failed:
        optimizer.tell(space.decode(x), None)
    for x in table.pending:
        optimizer.add_pending(space.decode(x))
    X = torch.stack([space.encode(point) for point in optimizer.ask(args.count)])
    if args.plot:
        _draw(args, group, table, optimizer, X)
    if args.append:
        table.append(X)
        progress(f"Appended {len(X)} rows to {args.table}.")
    counts = {"results": len(table.Y), "pending": len(table.pending), "failed": len(table.failed)}
    return Report(group_facts(group) | counts, table=table.as_written(X))


def _bound(text: str) -> tuple[str, Real]:
    number = r"\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*"
    if not (found := re.fullmatch(f"(.+)={number}[:,]{number}", text)):
        raise ValueError(f"--bound takes a column and its range, as in 'height=1:3'; got {text!r}.")
    return found[1].strip(), Real(float(found[2]), float(found[3]))


def _draw(
    args: Namespace, group: CrystalGroup, table: Table, optimizer: Optimizer, X: torch.Tensor
) -> None:
    if not len(table.Y):
        progress("There are no results to draw yet.")
        return
    result, (name, units) = optimizer.result(), split_unit(table.value_name)
    best = result.space.encode(result.x)
    result.model.metadata = {
        "name": name,
        "units": units,
        "length_unit": length_unit(args.group, args),
    }
    with picture(args.plot, 3, f"{args.table.name}: {group.name}") as axes:
        for quantity, ax in zip(("mean", "std"), axes, strict=False):
            plane = 2, float(best[group.dim - 1])
            plot_model(result.model, quantity, ax, further=best[group.dim :], plane=plane)
            if group.dim == 2:
                ax.plot(*group.to_cartesian(X[:, :2]).numpy().T, "r*", ms=10, label="suggested")
        plot_progress(result.history, axes[2], label=table.value_name)
