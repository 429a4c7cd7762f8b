"""`invariant-gp fit`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from invariant_gp.cli.trials import Data, Trial

IMAGE_SUFFIXES = [".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy"]
IMAGE_SUFFIXES += [".dm3", ".dm4", ".emd", ".hspy", ".hdf5", ".sxm", ".gwy"]
MAX_PARITY_POINTS = 2000  # held-out points in the parity plot; more would crowd it
# Above this many points, the JSON report describes the Fourier basis, whatever the model's class.
LARGE_DATA_POINTS = 2000


def fit(
    file: Annotated[Path, Argument(help="A field, an image, or a table of points or crystals.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The model file; by default FILE's name.igp.")
    ] = None,
    group: options.Group = None,
    cell: options.Cell = None,
    surface: options.Surface = False,
    symprec: options.Symprec = 1e-3,
    component: options.Component = None,
    quantity: options.Quantity = None,
    coordinates: options.Coordinates = "",
    value: options.Value = None,
    std: Annotated[str | None, Option(help="A table's column of standard errors.")] = None,
    forces: options.Forces = "",
    further: Annotated[str, Option(help="A table's input columns without symmetry.")] = "",
    cartesian: options.Cartesian = None,
    skip_pending: Annotated[
        bool, Option("--skip-pending", help="Leave out a table's pending and failed rows.")
    ] = False,
    points: Annotated[int | None, Option(help="Train on this many random points.", min=1)] = None,
    kernel: Annotated[str | None, Option(help="orbifold, spectral or auto.")] = None,
    symmetry_breaking: Annotated[
        bool, Option("--symmetry-breaking", help="Allow and measure broken symmetry.")
    ] = False,
    max_functions: Annotated[
        int | None, Option(help="Fit a Fourier basis of up to this size.", min=1)
    ] = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    plane: options.Slice = None,
    frame: options.Frame = None,
    block: options.Block = None,
    sheet: options.Sheet = None,
    at: options.At = None,
    json: options.Json = False,
    pixel_size: Annotated[float | None, Option(help="An image's pixel size, in angstroms.")] = None,
    robust: options.Robust = True,
    column: options.Column = None,
    skip_unreadable: options.SkipUnreadable = False,
    region: Annotated[
        str | None, Option(help="An image's rows and columns to use, as in 55:215,50:210.")
    ] = None,
    maps: Annotated[
        Path | None, Option(help="Write an image's displacements, strain and residual as NPZ.")
    ] = None,
) -> Report:
    """Fit a model, compare its held-out error with the best peer GP's, and save it."""
    args = Namespace(**locals())
    suffix = file.suffix.lower()
    if suffix in IMAGE_SUFFIXES or (suffix == ".mrc" and cli.images.is_image(args)):
        return cli.images.fit_image(args)
    for flag, given in {"--pixel-size": pixel_size, "--region": region, "--maps": maps}.items():
        if given is not None:
            raise ValueError(f"{flag} is for an image: {', '.join(IMAGE_SUFFIXES)}, or a 2D .mrc.")
    if group is None and file.exists() and not cli.arguments.is_field(file):
        return cli.crystals.fit(args)
    data = _read(args)
    outliers = data.outliers(args)
    cli.outliers.name_outliers(outliers, data.table)
    data = data.without(outliers)
    crystal, shown_plane = data.group, cli.arguments.plane_from(plane, data.group)
    names = data.metadata.get("further", [])
    held = cli.tables.held_at(at, names, data.X[:, crystal.dim :]) if plot else {}
    train, test = data.split(seed, points)
    count = len(train) if points else len(data.X)
    cli.output.progress(f"Fitting {count} points under {crystal.name}.")
    model = data.fit(train if points else slice(None), args)
    model.metadata, model.outliers = data.metadata, outliers
    output = output or Path(f"{file.name.removesuffix('.gz')}.igp")
    igp.save(model, output)

    facts, lines = _describe(model, data, count, output)
    trials = cli.trials.run(data, model, train, test, args) if len(test) > 1 else {}
    facts |= {key: trial.facts for key, trial in trials.items()}
    lines += cli.trials.lines(trials, data)
    if plot:
        with cli.output.picture(plot, 2 + bool(trials), f"{file.name}: {crystal.name}") as axes:
            cli.output.draw_model(model, axes, shown_plane, held)
            if trials:
                _draw_parity(trials["held_out"], data, axes[2])
    return Report(facts, lines)


def _read(args: Namespace) -> Data:
    if cli.arguments.is_field(args.file):
        field = cli.arguments.field_from(args.file, args)
        name = "density" if field.units.startswith("e/") else "value"
        metadata = {
            "name": name,
            "units": field.units,
            "length_unit": cli.arguments.length_unit(args.file, args),
        }
        return cli.trials.Data(field.X, field.Y, field.group, metadata)
    if not args.file.is_file():
        raise FileNotFoundError(f"There is no file {args.file}.")
    group = cli.arguments.group_from(args.group, args)
    roles = {
        "value": args.value,
        "std": args.std,
        "forces": cli.arguments.words(args.forces),
        "further": cli.arguments.words(args.further),
    }
    table = cli.tables.table_from(
        args.file, group, args, values="optional" if args.skip_pending else "required", **roles
    )
    if args.skip_pending:
        cli.output.progress(
            f"Leaving out {len(table.pending)} pending and {len(table.failed)} failed rows."
        )
    if args.group == cli.arguments.AUTO:
        group = cli.arguments.found_group(table.X, table.Y, group, args.robust).group
    metadata = cli.tables.table_metadata(table, group, args)
    return cli.trials.Data(table.X, table.Y, group, metadata, table.std, table.forces, table)


def _describe(
    model: Any, data: Data, count: int, path: Path
) -> tuple[dict[str, object], list[str]]:
    facts = cli.output.group_facts(data.group) | {"model": str(path), "kernel": model.kernel_name}
    facts |= {"points": count, "units": data.metadata["units"], "spread": data.spread}
    places = model.outliers if data.table is None else data.table._lines[model.outliers]
    facts["outliers"] = places.tolist()
    lines = [
        cli.output.group_line(data.group),
        f"Model: {model.kernel_name} kernel on {count} points, in {path}",
    ]
    is_large = count > LARGE_DATA_POINTS and model.input_dim == data.group.dim
    if isinstance(model, igp.FourierGP) or is_large:
        facts |= {"functions": len(model.basis.eigenvalues), "truncated": model.truncated}
    if getattr(model, "symmetry_breaking", False):
        facts["broken_symmetry_share"] = share = model.broken_symmetry_share()
        lines.append(f"Share of the variance that breaks the symmetry: {share:.3%}")
    return facts, lines


def _draw_parity(trial: Trial, data: Data, ax: Axes | None) -> None:
    name, units = data.metadata["name"], data.metadata["units"]
    shown = slice(MAX_PARITY_POINTS)
    truth, mean, std = trial.truth[shown], trial.mean[shown], trial.std[shown]
    igp.plotting.plot_parity(truth, mean, std, ax, label=f"{name} ({units})" if units else name)
