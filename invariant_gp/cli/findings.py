"""The report on a search, as facts for `--json` and as lines of text."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from invariant_gp.atomistic.codes.inputs import Writer
from invariant_gp.atomistic.folders.campaign import Campaign
from invariant_gp.atomistic.spaces.system import SYMPREC, ChemicalSystem
from invariant_gp.cli.options import Report
from invariant_gp.cli.status import describe_folders
from invariant_gp.io.conventional_cif import write_conventional_cif
from invariant_gp.optimize.result import Result
from invariant_gp.optimize.running.stores import Entry
from invariant_gp.plotting import plot_result
from invariant_gp.support.files import replacing

TITLES = {
    "minima": "Distinct minima (eV)",
    "barriers": "Hops between them (eV)",
    "travel": "Least barrier for travel (eV)",
    "faults": "Faults (mJ/m2)",
}


def states_of(entries: list[Entry]) -> dict[str, tuple[str, str]]:
    """Each numbered folder's state and note, by its name."""
    return {entry.place.name: (entry.state, entry.note) for entry in entries}


def report_search(campaign: Campaign, plot: Path | None = None) -> Report:
    """Report a search's best structure, minima, barriers or faults, and write its files."""
    loop = campaign.loop(budget=0)
    facts, lines = describe_folders(campaign.folder, states_of(loop.entries))
    try:
        result = loop.optimizer.result()
    except RuntimeError:
        raise ValueError(f"{campaign.folder} has no result yet. {' '.join(lines)}") from None
    best, group = _best_point(result), getattr(campaign.space, "group", None)
    facts |= {"space": repr(result.space), "group": group and group.name, "rigid": result.is_rigid}
    facts |= {"energy": result.fun, "best": best, "converged": result.converged}
    place = ", ".join(f"{name} = {_format_value(value)}" for name, value in best.items())
    unit = "eV per atom" if isinstance(result.space, ChemicalSystem) else "eV"
    host = ", in a rigid host" * result.is_rigid
    value = f"{result.fun:.4f} {unit}{place and ' at '}{place}{host}"
    verdict = "The search has converged." if result.converged else "The search has not converged."
    lines = [facts["space"], *lines, f"Best: {value}", verdict]
    if result.reference is not None:
        facts[name := result.space.relative_name] = result.relative_energy
        lines.append(f"{name.replace('_', ' ').capitalize()}: {result.relative_energy:.4f} eV")
    facts["checks"] = result.checks
    lines += result.checks
    for name, table in _tables(result).items():
        facts[name] = json.loads(table.to_json(orient="records", double_precision=12))
        lines += ["", f"{TITLES[name].replace('eV', unit)}:", _as_text(table)]
    facts["written"] = _write_report_files(campaign, result, plot)
    folder = Path(facts["written"][0]).parent
    return Report(facts, [*lines, "", f"Wrote the structures and the picture to {folder}."])


def _format_value(value: float | str) -> str:
    return value if isinstance(value, str) else f"{round(value, 4) + 0.0:g}"


def _as_text(table: pd.DataFrame) -> str:
    """A table as text, without its empty columns, such as the site columns of a `Hop`."""
    if not len(table):
        return "none found"
    filled = table.loc[:, (table.astype(str) != "()").any()]
    return filled.to_string(float_format=lambda number: f"{round(number, 4) + 0.0:.4f}")


def _best_point(result: Result) -> dict[str, float]:
    """The best point's coordinates by column name. If all atoms move, only the site is given."""
    return result.space.table(result.space.encode(result.x)[None]).iloc[0].to_dict()


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = {name: getattr(result, name) for name in result.goal.tables}
    return {
        name: table.drop(columns="atoms", errors="ignore").reset_index(drop=name != "travel")
        for name, table in tables.items()
    }


def _write_report_files(campaign: Campaign, result: Result, plot: Path | None) -> list[str]:
    """Write the structures and the picture to `report-NNN`, where NNN counts the results.

    Files that are already in that folder are not overwritten.
    """
    folder, writer = campaign.folder / f"report-{len(result.history):03d}", campaign.problem.writer
    extension = writer.extension
    writers: dict[str, Callable[[Path], object]] = {
        f"best.{extension}": partial(writer.write, result.atoms)
    }
    for row, atoms in enumerate(result.minima["atoms"]):
        writers[f"minimum-{row}.{extension}"] = partial(writer.write, atoms)
        if isinstance(result.space, ChemicalSystem):
            writers[f"minimum-{row}.vasp"] = partial(Writer("vasp").write, atoms)
            writers[f"minimum-{row}.cif"] = partial(write_conventional_cif, atoms, SYMPREC)
    figure = plot_result(result, Figure(layout="constrained"))
    writers["landscape.png"] = partial(figure.savefig, dpi=150)
    folder.mkdir(exist_ok=True)
    targets = {folder / name: write for name, write in writers.items()}
    for target, write in (targets | ({plot: writers["landscape.png"]} if plot else {})).items():
        if target == plot or not target.exists():
            with replacing(target) as temporary:
                write(temporary)
    has_paths = bool({"barriers", "faults"} & set(result.goal.tables))
    paths = result.write_paths(folder) if has_paths else []
    return list(map(str, [*targets, *paths, *([plot] if plot else [])]))
