"""`invariant-gp report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report


def report(
    folder: Annotated[Path, Argument(help="The folder of a search.")] = Path("search"),
    plot: options.Plot = None,
    json: options.Json = False,
) -> Report:
    """Print what a search has found, and write its structures and its picture."""
    return cli.findings.report_search(cli.searching.Campaign(folder), plot)
