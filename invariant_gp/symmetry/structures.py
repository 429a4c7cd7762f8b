"""Crystal structures, from objects or files, as `ase.Atoms`."""

import gzip
import io
import os
import re
from pathlib import Path
from typing import Any

import ase.io
import gemmi
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.vasp import read_vasp

from invariant_gp.errors import FileFormatError

MAX_STRUCTURE_BYTES = 2**28
SAME_SITE = 0.02  # angstrom


def site_kinds(atoms: Atoms) -> np.ndarray:
    """Integers that tell sites apart, even where elements are mixed or unknown."""
    kinds = atoms.arrays.get("site_kinds", np.zeros(len(atoms), dtype=int))
    return np.unique(kinds * len(chemical_symbols) + atoms.numbers, return_inverse=True)[1]


def as_atoms(structure: Any) -> Atoms:
    """Convert a path, an `ase.Atoms` or a pymatgen `Structure`."""
    if isinstance(structure, str | os.PathLike):
        return _read(Path(structure))
    if isinstance(structure, Atoms):
        atoms = structure.copy()
        if (
            "occupancy" in atoms.info and "spacegroup_kinds" in atoms.arrays
        ):  # from ASE's CIF reader
            mixes = [atoms.info["occupancy"][str(k)] for k in atoms.arrays["spacegroup_kinds"]]
            atoms.arrays["site_kinds"] = _kinds(mixes)
        return atoms
    if hasattr(structure, "species_and_occu"):
        mixes = [
            {getattr(species, "symbol", "X"): share for species, share in mix.items()}
            for mix in structure.species_and_occu
        ]
        return _mixed_atoms(mixes, structure.frac_coords, structure.lattice.matrix)
    raise TypeError(
        f"Expected a path, an ase.Atoms or a pymatgen Structure; got {type(structure).__name__}."
    )


def _kinds(mixes: list[dict[str, float]]) -> np.ndarray:
    labels = [str(sorted((element, round(x, 3)) for element, x in mix.items())) for mix in mixes]
    return np.unique(labels, return_inverse=True)[1]


def _mixed_atoms(mixes: list[dict[str, float]], positions: Any, cell: Any) -> Atoms:
    main = [max(mix, key=mix.__getitem__) for mix in mixes]
    symbols = [symbol if symbol in chemical_symbols else "X" for symbol in main]
    atoms = Atoms(symbols, scaled_positions=positions, cell=cell, pbc=True)
    atoms.arrays["site_kinds"] = _kinds(mixes)
    return atoms


def _read(path: Path) -> Atoms:
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    try:
        with opener(path, "rb") as file:
            text = file.read(MAX_STRUCTURE_BYTES).decode("utf-8-sig", "replace")
        if re.search(r"^\s*_cell[_.]length_a\b", text, re.M | re.I):
            return _parse_cif(text)
        if is_poscar(text):
            return parse_poscar(text)
        return as_atoms(ase.io.read(path, do_not_split_by_at_sign=True))
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise FileFormatError(f"{path}: cannot read a structure ({error!r}).") from error


def is_poscar(text: str) -> bool:
    """Whether text starts like a POSCAR: a title, a scale, three vectors and an atom list."""
    number = r"[-+]?\.?\d[\d.eEdD+-]*"
    vector = rf"[ \t]*{number}[ \t]+{number}[ \t]+{number}.*\n"
    counts = r"(?:[ \t]*[A-Za-z].*\n)*[ \t]*\d[\d \t]*(?:[!#].*)?\r?\n[ \t]*[SsDdCcKk]"
    return bool(re.match(rf".*\n[ \t]*{number}.*\n(?:{vector}){{3}}{counts}", text))


def parse_poscar(text: str) -> Atoms:
    """Parse a POSCAR, or the head of a VASP grid file. VASP 4 atoms get the dummy element X."""
    lines = text.split("\n")
    unnamed = lines[5].split()[0].isdigit()
    if unnamed:  # ASE would guess elements from the title, which may name others
        count = len(re.split("[!#]", lines[5])[0].split())
        lines.insert(5, " ".join(chemical_symbols[1 : count + 1]))
    mode = next(i for i in range(7, len(lines)) if lines[i].strip()[:1] in tuple("DdCcKk"))
    total = sum(int(n) for line in lines[6:mode] for n in re.findall(r"\d+", line.split("!")[0]))
    atoms = read_vasp(io.StringIO("\n".join(lines[: mode + 1 + total]) + "\n"))
    if unnamed:
        atoms.arrays["site_kinds"] = atoms.numbers.copy()
        atoms.numbers[:] = 0
    return atoms


def _parse_cif(text: str) -> Atoms:
    crystals = map(gemmi.make_small_structure_from_block, gemmi.cif.read_string(text))
    found = [crystal for crystal in crystals if len(crystal.sites)]
    if len(found) != 1:
        raise ValueError(f"the CIF holds {len(found)} structures, and exactly one is needed")
    crystal = found[0]
    if not crystal.symops and crystal.spacegroup is None:
        raise ValueError("the CIF lists no symmetry operations and no known space group")
    cell = np.array(crystal.cell.orth.mat).T
    positions: list[np.ndarray] = []
    mixes: list[dict[str, float]] = []
    for site in crystal.get_all_unit_cell_sites():
        position = np.array(site.fract.tolist()) % 1
        gaps = np.linalg.norm(
            ((np.reshape(positions, (-1, 3)) - position + 0.5) % 1 - 0.5) @ cell, axis=1
        )
        if not (gaps < SAME_SITE).any():
            positions.append(position)
            mixes.append({})
        mix = mixes[gaps.argmin() if (gaps < SAME_SITE).any() else -1]
        mix[site.element.name] = site.occ
    return _mixed_atoms(mixes, positions, cell)
