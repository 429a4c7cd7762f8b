"""The printing and the checks that all commands share. This module imports nothing slow."""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

from invariant_gp.cli.options import Report


def show(report: Report, as_json: bool) -> None:
    """Print a report to stdout."""
    if as_json:
        points = {} if report.table is None else {"points": report.table.to_dict("records")}
        print(json.dumps(report.facts | points, allow_nan=False))
    elif report.table is not None:
        from invariant_gp.io.tables import as_text  # slow, but loaded already if there is a table

        as_text(report.table).to_csv(sys.stdout, index=False, float_format="%.12g")
    else:
        print(*report.lines, sep="\n")


def progress(message: str) -> None:
    """Print a progress message on stderr."""
    print(message, file=sys.stderr, flush=True)


def check_targets(options: dict[str, Any]) -> None:
    """Fail before the work if a result could not be written, or would replace an input."""
    plot = options.get("plot")
    files = options.get("file")  # `bands` takes several
    inputs = list(files) if isinstance(files, list | tuple) else [files]
    inputs += [options.get(name) for name in ("table", "model", "source", "group", "structure")]
    inputs += options.get("more") or []
    for target in filter(None, [options.get("output"), options.get("maps"), plot]):
        if not target.resolve().parent.is_dir() or target.is_dir():
            raise ValueError(f"Cannot write {target}: give a file in a folder that exists.")
        if any(target.resolve() == Path(path).resolve() for path in inputs if path):
            raise ValueError(f"Writing {target} would replace an input. Choose another name.")
    if plot and options.get("output") and plot.resolve() == options["output"].resolve():
        raise ValueError(f"--plot and --output both name {plot}. Give each its own file.")
    if options.get("at") and not (plot or options.get("grid")):
        warnings.warn("--at has no effect, since it is only for --plot and --grid.", stacklevel=2)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--plot takes a .png, .pdf, .svg or .jpg file; got {plot}.")
