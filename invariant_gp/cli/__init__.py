"""The `invariant-gp` command. Each command imports what it needs, so that `--help` is quick."""

import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from invariant_gp import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)

Group = Annotated[
    str | None, Option(help="A symbol, a number or a structure file. Fields have their own.")
]
Cell = Annotated[
    str | None, Option(help="'a,b,gamma', 'a,b,c,alpha,beta,gamma', or a matrix row by row.")
]
Surface = Annotated[bool, Option("--surface", help="Take the wallpaper group of a slab's top.")]
Symprec = Annotated[float, Option(help="Tolerance for detecting symmetry, in angstroms.")]
Component = Annotated[
    str | None, Option("--component", "--band", help="Which grid of a field file, by its name.")
]
Quantity = Annotated[str | None, Option(help="What a VASP file holds: density, potential or elf.")]
Coordinates = Annotated[str, Option(help="A table's coordinate columns, as in 'u,v' or '1,2'.")]
Value = Annotated[str | None, Option(help="A table's column of values.")]
Forces = Annotated[str, Option(help="A table's columns of Cartesian forces, as in 'fx,fy'.")]
Cartesian = Annotated[
    bool | None, Option("--cartesian/--fractional", help="What a table's coordinates are.")
]
Seed = Annotated[int, Option(help="The random seed.", min=0)]
Plot = Annotated[Path | None, Option(help="Write a picture: .png, .pdf or .svg.")]
Slice = Annotated[
    str | None, Option("--slice", help="The plane of a 3D cell to draw, as in 'w=0.25'.")
]
Grid = Annotated[str | None, Option(help="Grid sizes, as in '64' or '48,48,96'.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"invariant-gp {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Gaussian processes that are exactly invariant under a crystal's symmetry."""


@app.command()
def info(
    source: Annotated[str, Argument(help="A symbol, or a structure, field or model file.")],
    group: Group = None,
    cell: Cell = None,
    surface: Surface = False,
    symprec: Symprec = 1e-3,
    component: Component = None,
    quantity: Quantity = None,
    plot: Plot = None,
    plane: Slice = None,
    json: Json = False,
) -> None:
    """Show a group, its cell and fundamental domain, and how symmetric a field is."""
    _run("info", **locals())


@app.command()
def fit(
    file: Annotated[Path, Argument(help="A field, or a table of points and values.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The model file; by default FILE's name.igp.")
    ] = None,
    group: Group = None,
    cell: Cell = None,
    surface: Surface = False,
    symprec: Symprec = 1e-3,
    component: Component = None,
    quantity: Quantity = None,
    coordinates: Coordinates = "",
    value: Value = None,
    std: Annotated[str | None, Option(help="A table's column of standard errors.")] = None,
    forces: Forces = "",
    further: Annotated[str, Option(help="A table's input columns without symmetry.")] = "",
    cartesian: Cartesian = None,
    skip_pending: Annotated[
        bool, Option("--skip-pending", help="Leave out a table's pending and failed rows.")
    ] = False,
    points: Annotated[int | None, Option(help="Train on so many random points.", min=1)] = None,
    kernel: Annotated[str | None, Option(help="orbifold, spectral or auto.")] = None,
    symmetry_breaking: Annotated[
        bool, Option("--symmetry-breaking", help="Allow and measure broken symmetry.")
    ] = False,
    max_functions: Annotated[
        int | None, Option(help="The largest basis for big data.", min=1)
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    plane: Slice = None,
    json: Json = False,
) -> None:
    """Fit a model, report its held-out error beside a periodic GP's, and save it."""
    _run("fit", **locals())


@app.command()
def predict(
    model: Annotated[Path, Argument(help="A model file from `fit`.")],
    table: Annotated[Path | None, Argument(help="A table of points; or use --grid.")] = None,
    grid: Grid = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .csv; for grids also .cube, .xsf, CHGCAR or LOCPOT."),
    ] = None,
    coordinates: Coordinates = "",
    cartesian: Cartesian = None,
    plot: Plot = None,
    plane: Slice = None,
    json: Json = False,
) -> None:
    """Predict the mean and standard deviation at a table's points or on a grid."""
    _run("predict", **locals())


@app.command()
def suggest(
    table: Annotated[Path, Argument(help="The results so far. Rows without a value are pending.")],
    group: Group = None,
    cell: Cell = None,
    surface: Surface = False,
    symprec: Symprec = 1e-3,
    count: Annotated[int, Option("--count", "-n", help="How many points.", min=1)] = 1,
    bound: Annotated[
        list[str] | None, Option(help="A further column to search, as in 'height=1:3'. Repeatable.")
    ] = None,
    maximize: Annotated[bool, Option("--maximize", help="Search for the largest value.")] = False,
    append: Annotated[
        bool, Option("--append", help="Add the points to the table, or start a new one.")
    ] = False,
    coordinates: Coordinates = "",
    value: Value = None,
    forces: Forces = "",
    cartesian: Cartesian = None,
    seed: Seed = 0,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Suggest the next points to calculate."""
    _run("suggest", **locals())


@app.command()
def sample(
    group: Annotated[str, Argument(help="A symbol, a number or a structure file.")],
    cell: Cell = None,
    surface: Surface = False,
    symprec: Symprec = 1e-3,
    lengthscale: Annotated[float | None, Option(help="In the cell's units.")] = None,
    nu: Annotated[float, Option(help="The smoothness: 0.5, 1.5, 2.5 or inf.")] = 2.5,
    kernel: Annotated[str, Option(help="orbifold, spectral or lattice.")] = "orbifold",
    grid: Grid = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv, .cube, .xsf or CHGCAR.")
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Draw a random invariant function."""
    _run("sample", **locals())


def _run(command: str, **options: Any) -> None:
    from argparse import Namespace

    from invariant_gp.cli.output import check_targets, show

    args = Namespace(**options)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            check_targets(args)
            show(import_module(f"invariant_gp.cli.{command}_command").run(args), args.json)
        except BrokenPipeError:
            raise
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            _complain("error", str(error) or "out of memory")
            raise typer.Exit(1) from None


def _complain(kind: str, message: object) -> None:
    print(f"{kind}:", *str(message).split(), file=sys.stderr)


def main() -> None:
    """Run the command line."""
    try:
        sys.exit(app(standalone_mode=False))
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class
            raise
        message = error.format_message()
        if "\n" in message and len(sys.argv) == 1:
            print(message)
        else:
            _complain("error", f"{message} See --help.")
        sys.exit(2)
