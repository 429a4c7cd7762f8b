"""The types, site kinds and checks that symmetry detection needs of a structure."""

from os import PathLike
from typing import Protocol, runtime_checkable

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from invariant_gp.errors import SymmetryError


@runtime_checkable
class PymatgenStructure(Protocol):
    """pymatgen is not a dependency, so its structures are recognised by this member."""

    @property
    def species_and_occu(self) -> list: ...


StructureLike = str | PathLike | Atoms | PymatgenStructure | tuple  # the last is a `Structure`
Declared = tuple[np.ndarray, np.ndarray]  # the rotations and translations that a file states

MAX_LENGTH = 1e6  # angstrom; far beyond any real structure. Huge coordinates crash spglib


def site_kinds(atoms: Atoms) -> np.ndarray:
    """Integers that tell sites apart, even where elements are mixed or unknown."""
    kinds = atoms.arrays.get("site_kinds", np.zeros(len(atoms), dtype=int))
    return np.unique(kinds * len(chemical_symbols) + atoms.numbers, return_inverse=True)[1]


def check_finite(atoms: Atoms) -> None:
    """Refuse coordinates that would crash spglib, and with it the interpreter."""
    if not (np.abs(atoms.cell.array) < MAX_LENGTH).all():
        raise SymmetryError(f"The cell is not finite: {atoms.cell.array.tolist()}.")
    for index in np.flatnonzero(~(np.abs(atoms.positions) < MAX_LENGTH).all(1))[:1]:
        raise SymmetryError(
            f"The position of atom {index + 1} ({atoms.symbols[index]}) is not finite: "
            f"{atoms.positions[index].tolist()}. Fix or remove it."
        )
