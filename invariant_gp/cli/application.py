"""Running a command: its warnings, its errors and its exit status."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from invariant_gp import __version__
from invariant_gp.cli import console
from invariant_gp.cli.commands.bands import bands
from invariant_gp.cli.commands.fit import fit
from invariant_gp.cli.commands.info import info
from invariant_gp.cli.commands.predict import predict
from invariant_gp.cli.commands.report import report
from invariant_gp.cli.commands.sample import sample
from invariant_gp.cli.commands.search import search
from invariant_gp.cli.commands.suggest import suggest
from invariant_gp.cli.options import Report

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"invariant-gp {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Gaussian processes that are exactly invariant under a crystal's symmetry."""


def _reporting(command: Callable[..., Report]) -> Callable[..., None]:
    """Wrap a command so that it prints its report, and each warning or error as one line."""

    @wraps(command)
    def run(**options: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            try:
                console.check_targets(options)
                console.show(command(**options), options["json"])
            except BrokenPipeError:
                raise
            except (ValueError, OSError, RuntimeError, MemoryError) as error:
                _complain("error", str(error) or "out of memory")
                raise typer.Exit(1) from None

    return run


for _command in (search, report, info, fit, predict, suggest, sample, bands):
    app.command()(_reporting(_command))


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
