"""Describing the progress of a search folder. This module imports nothing slow."""

from collections import Counter
from pathlib import Path
from typing import Any

from invariant_gp.atomistic.codes.layout import FAILED
from invariant_gp.atomistic.folders.glance import Status
from invariant_gp.cli.options import Report

STATES = "finished", "waiting", "unfinished", "crashed", "unusable", "failed"
PROBLEM_STATES = "unfinished", "crashed", "unusable"


def describe_folders(
    folder: Path, states: dict[str, tuple[str, str]]
) -> tuple[dict[str, Any], list[str]]:
    """How many folders are in each state, and what is wrong with any."""
    counts = Counter(state for state, _ in states.values())
    troubles = {
        str(folder / name): note for name, (s, note) in states.items() if s in PROBLEM_STATES
    }
    summary = ", ".join(f"{counts[state]} {state}" for state in STATES if counts[state])
    lines = [f"Calculations: {summary or 'none yet'}"]
    lines += [f"  {path}: not used, since {note}." for path, note in troubles.items()]
    if counts["crashed"] or counts["unusable"]:
        lines.append(
            f"  Run these again; or to give one up, put a file named {FAILED} in its folder."
        )
    return {state: counts[state] for state in STATES} | {"troubles": troubles}, lines


def report_status(
    folder: Path, status: Status, written: list[str], submitted: bool = False
) -> Report:
    """Report the state of the search after one call, and what the user should do next."""
    facts, lines = describe_folders(folder, status.folders)
    underway = facts["waiting"] + facts["unfinished"]
    lines += [] if status.best is None else [f"Lowest energy so far: {status.best:.4f} eV"]
    if written and submitted:
        lines.append(f"Submitted {', '.join(written)}. Give this command again when one has ended.")
    elif written:
        lines.append(f"Run your code in {', '.join(written)}, then give this command again.")
    elif status.converged or not underway:
        stopped = "The search has stopped, or spent its --budget"
        reason = "The search has converged" if status.converged else stopped
        lines.append(f"{reason}. See `invariant-gp report {folder}`.")
    else:
        lines.append(f"Nothing new while {underway} are under way. Raise --count for more.")
    progress = {"best": status.best, "converged": status.converged, "written": written}
    return Report(facts | progress, lines)
