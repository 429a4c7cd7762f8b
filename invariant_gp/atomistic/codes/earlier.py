"""The calculated structures that a trajectory, or an earlier search's log or folder, holds."""

import os
from pathlib import Path

import ase.io
from ase import Atoms

from invariant_gp.atomistic.codes.folders import read_folder
from invariant_gp.atomistic.codes.layout import EARLIER, FAILED, numbered_folders
from invariant_gp.optimize.running.journal import logged_structures


def is_search(source: object) -> bool:
    """Whether something is the path of a search's log or folder."""
    if not isinstance(source, str | os.PathLike):
        return False
    return Path(f"{source}.space.json").is_file() or bool(numbered_folders(Path(source)))


def calculated_structures(path: Path) -> list[Atoms]:
    """The structures at a path, with their results. Failed and unfinished ones are left out."""
    if folders := numbered_folders(path):
        outputs = [read_folder(folder) for folder in folders if not (folder / FAILED).exists()]
        earlier = calculated_structures(path / EARLIER) if (path / EARLIER).exists() else []
        return earlier + [output.atoms for output in outputs if output.atoms is not None]
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        if is_search(path):
            return logged_structures(path)
        return list(ase.io.read(path, ":", do_not_split_by_at_sign=True))
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise ValueError(f"{path}: cannot read structures ({error!r}).") from error
