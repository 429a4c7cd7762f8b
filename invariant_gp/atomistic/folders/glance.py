"""Whether anything has happened in a search folder, found without importing anything slow."""

import json
from pathlib import Path
from typing import NamedTuple

from invariant_gp.atomistic.codes.layout import FAILED, numbered_folders
from invariant_gp.atomistic.codes.signs import progress_of, signs_in
from invariant_gp.support.files import replacing

MEMO = ".glance.json"
UNSENT = ".unsent"  # marks a folder that is still ours to run or to submit


class Status(NamedTuple):
    """Each numbered folder's state and note by its name, and how far the search is."""

    folders: dict[str, tuple[str, str]]
    best: float | None
    converged: bool


def endings(folder: Path) -> dict[str, list[object]]:
    """Each numbered folder's `ending`, by its name."""
    return {path.name: ending(path) for path in numbered_folders(folder)}


def remember(folder: Path, request: str, seen: dict[str, list[object]], status: Status) -> None:
    """Note the answer to a request, given the `endings` that were `seen` before it was sought."""
    with replacing(folder / MEMO) as temporary:
        temporary.write_text(json.dumps({"request": request, "seen": seen, "status": status}))


def forget(folder: Path) -> None:
    """Drop that note, before anything changes."""
    (folder / MEMO).unlink(missing_ok=True)


def unchanged_status(folder: Path, request: str) -> Status | None:
    """The last answer, if this is the same request and no calculation has ended since."""
    try:
        memo = json.loads((folder / MEMO).read_text())
        if (memo["request"], memo["seen"]) != (request, endings(folder)):
            return None
        status = Status(*memo["status"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    for name, (state, _) in status.folders.items():
        if state == "waiting" or not memo["seen"][name]:
            status.folders[name] = progress_of(signs_in(folder / name))
    return status


def ending(folder: Path) -> list[object]:
    """All that shows of a calculation's end: whole outputs, deaths and marks."""
    signs = signs_in(folder)
    whole = [[s.path.name, s.modified, s.path.stat().st_size] for s in signs if s.has_ended]
    state = progress_of(signs)[0]
    marks = {
        "failed": (folder / FAILED).exists(),
        "crashed": state == "crashed",
        "rerun": bool(whole) and state == "unfinished",
    }
    return [*whole, *(mark for mark, is_so in marks.items() if is_so)]
