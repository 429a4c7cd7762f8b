"""A structure from an entry of a table, which holds a path, a file's text, or a dict."""

import ast
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from invariant_gp.structures.cif import is_cif
from invariant_gp.structures.conversion import as_atoms, from_text, mixed_atoms, shares_of
from invariant_gp.structures.poscar import is_poscar

MAX_PATH_LENGTH = 1000  # characters; a longer entry is not looked up as a file


def holds_structure(entry: object, folder: Path) -> bool:
    """Whether a table entry looks like a structure. Paths are relative to the `folder`."""
    if isinstance(entry, dict):
        return "sites" in entry or "lattice_mat" in entry
    if not isinstance(entry, str):
        return False
    is_dict = entry.startswith("{") and re.search(r"""['"](sites|lattice_mat)['"]""", entry)
    return bool(is_dict or _file_text(entry) or structure_file(entry, folder))


def from_entry(entry: object, folder: Path) -> Atoms:
    """The structure that a table entry gives."""
    if isinstance(entry, dict):
        return _from_dict(entry)
    if not isinstance(entry, str) or not entry:
        raise ValueError("it has no structure")
    if entry.startswith("{"):
        return _from_dict(_literal(entry))
    if text := _file_text(entry):
        return from_text(text, Path("the entry")).atoms
    if path := structure_file(entry, folder):
        return as_atoms(path)
    raise ValueError(f"{entry[:60]!r} is neither a structure nor the path of a file")


def structure_file(entry: object, folder: Path) -> Path | None:
    """The file that an entry names, perhaps without its suffix; for a folder, its POSCAR."""
    if not isinstance(entry, str) or not 0 < len(entry) < MAX_PATH_LENGTH or "\n" in entry:
        return None
    for start in (folder, Path()):
        path = start / entry.replace("\\", "/")
        files = path, Path(f"{path}.cif"), Path(f"{path}.vasp"), path / "CONTCAR", path / "POSCAR"
        if found := next(filter(os.path.isfile, files), None):
            return found
    return None


def _file_text(entry: str) -> str:
    """The text of a CIF or POSCAR, or else "". A POSCAR's blank first line may be missing."""
    text = entry if "\n" in entry else entry.replace("\\n", "\n")
    return next((t for t in (text, f"\n{text}") if is_cif(t) or is_poscar(t)), "")


def _literal(text: str) -> Any:
    """JSON, or else Python's notation, of which only constants are read."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        pass
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        raise ValueError("its dict is cut short, or holds more than plain values") from None


def _from_dict(entry: Any) -> Atoms:
    """The structure in a dict from pymatgen's `Structure.as_dict` or JARVIS's `Atoms.to_dict`."""
    try:
        if "lattice_mat" in entry:
            kind = "positions" if entry["cartesian"] else "scaled_positions"
            where = {kind: entry["coords"], "cell": entry["lattice_mat"], "pbc": True}
            return as_atoms(Atoms(entry["elements"], **where))
        sites, lattice = entry["sites"], entry["lattice"]
        mixes = [shares_of((s["element"], s["occu"]) for s in site["species"]) for site in sites]
        positions = np.array([site["abc"] for site in sites], dtype=float)
        atoms = mixed_atoms(mixes, positions, np.array(lattice["matrix"], dtype=float))
        atoms.pbc = lattice.get("pbc", True)
        return as_atoms(atoms)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"its dict is not that of a pymatgen Structure ({error!r})") from None
