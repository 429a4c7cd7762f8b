"""Running a command: its warnings, its errors and its exit status."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from invariant_gp import __version__, cli
from invariant_gp.cli.fit_command import fit
from invariant_gp.cli.info_command import info
from invariant_gp.cli.options import Report
from invariant_gp.cli.predict_command import predict
from invariant_gp.cli.report_command import report
from invariant_gp.cli.sample_command import sample
from invariant_gp.cli.search_command import search
from invariant_gp.cli.suggest_command import suggest

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"invariant-gp {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Gaussian processes that are exactly invariant under a crystal's symmetry."""


def _reporting(command: Callable[..., Report]) -> Callable[..., None]:
    @wraps(command)
    def run(**options: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            try:
                cli.output.check_targets(options)
                cli.output.show(command(**options), options["json"])
            except BrokenPipeError:
                raise
            except (ValueError, OSError, RuntimeError, MemoryError) as error:
                _complain("error", str(error) or "out of memory")
                raise typer.Exit(1) from None

    return run


for _command in (search, report, info, fit, predict, suggest, sample):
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
