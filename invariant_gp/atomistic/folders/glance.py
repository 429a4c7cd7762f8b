"""Whether anything has happened in a search folder, found without importing anything slow."""

import json
from pathlib import Path
from typing import NamedTuple

from invariant_gp.atomistic.codes.layout import FAILED, numbered_folders
from invariant_gp.atomistic.codes.signs import progress_of, signs_in
from invariant_gp.support.files import replacing

STATUS_CACHE = ".glance.json"
UNSENT = ".unsent"  # marks a folder that the search has yet to run or to submit


class Status(NamedTuple):
    """Each numbered folder's state and note by its name, and the search's progress."""

    folders: dict[str, tuple[str, str]]
    best: float | None
    converged: bool


def endings(folder: Path) -> dict[str, list[object]]:
    """Each numbered folder's `ending`, by its name."""
    return {path.name: ending(path) for path in numbered_folders(folder)}


def remember(folder: Path, request: str, seen: dict[str, list[object]], status: Status) -> None:
    """Cache the `status` that answers a request, with the `endings` `seen` before computing it."""
    with replacing(folder / STATUS_CACHE) as temporary:
        temporary.write_text(json.dumps({"request": request, "seen": seen, "status": status}))


def forget(folder: Path) -> None:
    """Delete the cached status. Call this before changing anything in the folder."""
    (folder / STATUS_CACHE).unlink(missing_ok=True)


def unchanged_status(folder: Path, request: str) -> Status | None:
    """The cached status, if the request is the same and no calculation has ended since."""
    try:
        memo = json.loads((folder / STATUS_CACHE).read_text())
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
    """A calculation's complete outputs, and whether it failed, crashed or is being rerun."""
    signs = signs_in(folder)
    whole = [[s.path.name, s.modified, s.path.stat().st_size] for s in signs if s.has_ended]
    state = progress_of(signs)[0]
    marks = {
        "failed": (folder / FAILED).exists(),
        "crashed": state == "crashed",
        "rerun": bool(whole) and state == "unfinished",
    }
    return [*whole, *(mark for mark, applies in marks.items() if applies)]
