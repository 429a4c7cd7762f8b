"""`invariant-gp predict`."""

from argparse import Namespace

from invariant_gp.cli.arguments import grid_from, plane_from, table_from
from invariant_gp.cli.output import Report, grid_table, group_facts, picture, write_grids
from invariant_gp.io.tables import write_table
from invariant_gp.models.saving import load
from invariant_gp.plotting import plot_model


def run(args: Namespace) -> Report:
    """Predict at a table's points or on a grid, and print or write the results."""
    if args.table and args.grid or not (args.table or args.grid or args.plot):
        raise ValueError("Give either a table of points or --grid.")
    model = load(args.model)
    if (group := model.group) is None or model.num_outputs > 1:
        raise ValueError(f"{args.model} has several outputs or groups. Use it from Python.")
    units, plane = model.metadata.get("units", ""), plane_from(args.plane, group)
    results, written, further = None, [], []
    if args.table:
        numbered = map(str, range(group.dim + 1, model.input_dim + 1))
        names = model.metadata.get("further", list(numbered))
        table = table_from(args.table, group, args, further=names, values="ignored")
        mean, std = model.predict(table.X)
        results = table.as_written(table.X).assign(mean=mean.numpy(), std=std.numpy())
        further = table.X[:, group.dim :].median(0).values.tolist()
        if args.output:
            if args.output.suffix.lower() != ".csv":
                raise ValueError(f"A table's predictions go to a .csv file; got {args.output}.")
            write_table(results, args.output)
            results, written = None, [str(args.output)]
    elif args.grid:
        mean, std = model.predict_grid(grid_from(args.grid, group.dim))
        if args.output:
            written = write_grids({"mean": mean, "std": std}, group, units, args.output)
        else:
            results = grid_table({"mean": mean, "std": std})
    if args.plot:
        with picture(args.plot, 2, f"{args.model.name}: {group.name}") as axes:
            for quantity, ax in zip(("mean", "std"), axes, strict=True):
                plot_model(model, quantity, ax, plane=plane, further=further)
    facts = group_facts(group) | {"units": units, "written": written}
    return Report(facts, [f"Wrote {path}." for path in written], results)
