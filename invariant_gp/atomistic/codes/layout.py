"""The names of the files in a search folder. It imports nothing slow."""

from pathlib import Path

POINT = ".point.json"  # in each calculation's folder: its point in the search space
FAILED = "FAILED"  # marks a calculation that was given up
EARLIER = ".earlier.traj"  # the calculations that the search was started with


def numbered_folders(folder: Path) -> list[Path]:
    """The calculations' folders, in order."""
    found = [path.parent for path in folder.glob(f"*/{POINT}") if path.parent.name.isdecimal()]
    return sorted(found, key=lambda path: int(path.name))
