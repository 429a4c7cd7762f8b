"""Crystal structures, from objects or files, as `ase.Atoms`."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.constraints import FixScaled
from ase.data import chemical_symbols

from invariant_gp.errors import FileFormatError
from invariant_gp.structures.cif import is_cif, read_cif
from invariant_gp.structures.constraints import from_flags
from invariant_gp.structures.espresso import PwInput, is_pw_input
from invariant_gp.structures.poscar import is_poscar, parse_poscar
from invariant_gp.structures.sites import Declared, PymatgenStructure, check_finite
from invariant_gp.structures.sites import site_kinds as site_kinds
from invariant_gp.support.files import opened

MAX_STRUCTURE_BYTES = 2**28  # 256 MiB; a structure file is read whole, so this bounds the memory
FULL_OCCUPANCY = 0.99  # a site whose main element has less is partly occupied; allows for rounding


class Structure(NamedTuple):
    """Atoms, and the rotations and translations that their file declares, unless that is P1."""

    atoms: Atoms
    declared: Declared | None = None


def as_atoms(structure: object) -> Atoms:
    """Convert a path, an `ase.Atoms` or a pymatgen `Structure`."""
    return as_structure(structure).atoms


def as_structure(structure: object, block: str | int | None = None) -> Structure:
    """Convert as `as_atoms` does, and keep the symmetry that a CIF's `block` declares."""
    if isinstance(structure, Structure):
        return structure
    if isinstance(structure, str | os.PathLike):
        return _read(Path(structure), block)
    if isinstance(structure, Atoms):
        atoms = structure.copy()
        # From ASE's CIF reader.
        if "occupancy" in atoms.info and "spacegroup_kinds" in atoms.arrays:
            mixes = [atoms.info["occupancy"][str(k)] for k in atoms.arrays["spacegroup_kinds"]]
            _mark_mixes(atoms, mixes)
    elif isinstance(structure, PymatgenStructure):
        atoms = _from_pymatgen(structure)
    else:
        raise TypeError(
            f"Expected a path, ase.Atoms or a pymatgen Structure; got {type(structure).__name__}."
        )
    check_finite(atoms)
    return Structure(atoms)


def _from_pymatgen(structure: Any) -> Atoms:
    mixes = [
        shares_of((getattr(species, "symbol", "X"), share) for species, share in mix.items())
        for mix in structure.species_and_occu
    ]
    if hasattr(structure, "lattice"):
        atoms = mixed_atoms(mixes, structure.frac_coords, structure.lattice.matrix)
    else:
        atoms = Atoms([max(mix, key=mix.__getitem__) for mix in mixes], structure.cart_coords)
    properties = getattr(structure, "site_properties", {})
    spins = [getattr(max(mix, key=mix.get), "spin", None) for mix in structure.species_and_occu]
    moments = [getattr(m, "global_moment", m) for m in properties.get("magmom", spins)]
    if known := [moment for moment in moments if moment is not None]:
        zero = np.zeros(np.shape(known[0]))
        atoms.set_initial_magnetic_moments([zero if m is None else zero + m for m in moments])
    if "charge" in properties:
        atoms.set_initial_charges([charge or 0.0 for charge in properties["charge"]])
    if "tags" in properties:
        atoms.set_tags(properties["tags"])
    if "selective_dynamics" in properties:
        flags = [[True] * 3 if row is None else row for row in properties["selective_dynamics"]]
        atoms.constraints = from_flags(np.array(flags, dtype=bool), FixScaled)
    return atoms


def shares_of(occupants: Iterable[tuple[str, float]]) -> dict[str, float]:
    """A site's occupancy by element, from that of its species, such as Fe2+ and Fe3+."""
    shares: dict[str, float] = {}
    for element, share in occupants:
        shares[element] = shares.get(element, 0.0) + float(share)
    return shares


def _mark_mixes(atoms: Atoms, mixes: list[dict[str, float]]) -> None:
    labels = [str(sorted((element, round(x, 3)) for element, x in mix.items())) for mix in mixes]
    atoms.arrays["site_kinds"] = np.unique(labels, return_inverse=True)[1]
    fullest = [sorted(mix.values(), reverse=True) for mix in mixes]
    if any(main < FULL_OCCUPANCY or sum(others) > 1 - FULL_OCCUPANCY for main, *others in fullest):
        atoms.info["partly_occupied"] = True
    if any(shares != [1] for shares in fullest) or not atoms.numbers.all():
        # An array follows its atoms through sorting and supercells, and text survives extxyz.
        texts = [",".join(f"{element}:{x}" for element, x in mix.items()) for mix in mixes]
        atoms.arrays["occupancies"] = np.array(texts, dtype=object)


def occupancies(atoms: Atoms) -> list[dict[str, float]]:
    """For each site of a converted structure, the share of it that each element holds."""
    mixes = []
    for symbol, text in zip(
        atoms.symbols, atoms.arrays.get("occupancies", repeat("")), strict=False
    ):
        mix = {element: float(x) for element, x in re.findall(r"([^,:]+):([^,]+)", str(text))}
        # The user may have put another element on the site since.
        is_current = symbol in mix or (symbol == "X" and bool(mix))
        mixes.append(mix if is_current else {symbol: sum(mix.values()) if mix else 1.0})
    return mixes


def formula_of(atoms: Atoms) -> str:
    """The cell's formula, with the elements in their order and counted by their occupancies."""
    counts = Counter[str]()
    for mix in occupancies(atoms):
        counts.update(mix)
    return "".join(f"{element}{n:.4g}" if n != 1 else element for element, n in counts.items())


def mixed_atoms(mixes: list[dict[str, float]], positions: object, cell: object) -> Atoms:
    """A crystal whose sites, at fractional positions, hold these shares of elements."""
    main = [max(mix, key=mix.__getitem__) for mix in mixes]
    symbols = [symbol if symbol in chemical_symbols else "X" for symbol in main]
    atoms = Atoms(symbols, scaled_positions=positions, cell=cell, pbc=True)
    _mark_mixes(atoms, mixes)
    return atoms


def _read(path: Path, block: str | int | None) -> Structure:
    with opened(path, MAX_STRUCTURE_BYTES) as file:
        return from_text(file.read().decode("utf-8-sig", "replace"), path, block)


def from_text(text: str, path: Path, block: str | int | None = None) -> Structure:
    """The structure in a file's text. A format other than CIF, POSCAR or pw.x needs the file."""
    try:
        structure = _parse(text, path, block)
        check_finite(structure.atoms)
    except Warning:  # the caller has turned this warning into an error
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        cause = str(error).rstrip(".") if isinstance(error, ValueError) else repr(error)
        raise FileFormatError(f"{path}: cannot read a structure: {cause}.") from error
    return structure


def _parse(text: str, path: Path, block: str | int | None) -> Structure:
    if is_cif(text):
        crystal = read_cif(text, str(path), block)
        atoms = mixed_atoms(crystal.mixes, crystal.positions, crystal.cell)
        # Programs write P1 when they have not searched for symmetry.
        declared = (crystal.rotations, crystal.translations) if len(crystal.rotations) > 1 else None
        return Structure(atoms, declared)
    if is_pw_input(text):
        return Structure(PwInput(text).atoms())
    if is_poscar(text):
        return Structure(parse_poscar(text))
    if (count := re.match(r"\s*(\d+)\s*\n", text)) and int(count[1]) > text.count("\n"):
        raise ValueError("it declares more atoms than it has lines")  # ASE would look for them all
    frame = -1 if block is None else int(block)
    return as_structure(ase.io.read(path, frame, do_not_split_by_at_sign=True))
