"""Writing a structure for a code, keeping the settings of the user's own input."""

import logging
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian, FixScaled
from ase.io.formats import extension2format, ioformats

from invariant_gp.structures.constraints import as_flags, collective, freedom, from_flags
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.structures.espresso import is_pw_input
from invariant_gp.structures.sites import site_kinds
from invariant_gp.support.files import replacing
from invariant_gp.support.isolation import process_settings

FILE_NAMES = {"vasp": "POSCAR", "aims": "geometry.in", "espresso-in": "espresso.pwi"}
OWN_ARRAYS = "species_labels", "species_columns", "site_kinds"

logger = logging.getLogger("invariant_gp")


class Task(NamedTuple):
    """What a search asks of a code, which decides what its input may say.

    Attributes:
        relaxes: Whether the code relaxes the atoms. Otherwise each calculation is a single point.
        varies_cell: Whether the cell changes from one calculation to the next.
        changes_atoms: Whether atoms are added to the user's structure, or removed from it.
        allows_field: Whether an electric field along c leaves the symmetry as it is.
        has_new_cells: Whether the cells are unrelated, so that each needs its own k-mesh.
        keeps_mesh: Whether FHI-aims and CP2K still get the same mesh for all cells. Search folders
            of format 4 did this, and must continue to.
        changes_elements: Whether some structures lack some of the elements.
    """

    relaxes: bool = False
    varies_cell: bool = False
    changes_atoms: bool = False
    allows_field: bool = False
    has_new_cells: bool = False
    keeps_mesh: bool = False
    changes_elements: bool = False


class Writer:
    """Writes structures in one of ASE's formats.

    Args:
        name: The format's name or extension.
    """

    def __init__(self, name: str) -> None:
        found = ioformats.get("extxyz" if name == "xyz" else name) or extension2format.get(name)
        if found is None or not found.can_write:
            raise ValueError(
                f"ASE writes no format {name!r}. Try vasp, espresso-in, extxyz or cif."
            )
        self.name = found.name
        self.extension = (found.extensions or [found.name])[0].replace("poscar", "vasp")
        self.file_name = FILE_NAMES.get(found.name, f"structure.{self.extension}")

    def write(self, atoms: Atoms, path: Path) -> None:
        """Write one structure."""
        atoms = atoms.copy()
        atoms.pbc |= atoms.cell.any(1)  # most codes have only periodic boundaries
        is_scaled = self.name == "vasp"
        flags = as_flags(atoms, atoms.cell.complete() if is_scaled else np.eye(3))
        if flags is not None:  # most formats hold constraints only as a flag for each axis
            atoms.constraints = from_flags(flags, FixScaled if is_scaled else FixCartesian)
        self._write(atoms, path)

    def objections(self) -> Iterator[str]:
        """A message, with the remedy, for each setting that the search cannot follow."""
        return iter(())

    def losses(self, atoms: Atoms, path: Path) -> list[str]:
        """The properties of `atoms`, such as constraints, that the file written to `path` lost."""
        try:
            with process_settings, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                back = as_atoms(path)
        except ValueError:  # ASE writes more formats than it reads
            back = Atoms(atoms.numbers)
        aspects: dict[str, Any] = {
            "constraints": lambda a: np.append(freedom(a), len(collective(a))),
            "magnetic moments": Atoms.get_initial_magnetic_moments,
            "charges": Atoms.get_initial_charges,
            "tags": Atoms.get_tags,
        }
        return [name for name, of in aspects.items() if not _alike(of(atoms), of(back))]

    def _write(self, atoms: Atoms, path: Path) -> None:
        options: dict[str, Any] = {}
        if self.name == "espresso-in":
            options["pseudopotentials"] = {symbol: f"{symbol}.UPF" for symbol in atoms.symbols}
        if self.name == "vasp":
            options["symbol_count"] = [(label, len(run)) for label, run in species_runs(atoms)]
        for name in atoms.arrays.keys() & OWN_ARRAYS:
            del atoms.arrays[name]
        try:
            ase.io.write(path, atoms, format=self.name, **options)
        except OSError:
            raise
        except Exception as error:  # ASE's writers raise whatever they run into
            raise ValueError(f"Cannot write this structure as {self.name}: {error!r}.") from error


def own_format(path: Path) -> str:
    """The format of a code's input, or `vasp` for any other structure."""
    text = path.read_text(errors="replace")
    if is_pw_input(text):
        return "espresso-in"
    if re.search(r"^\s*lattice_vector\s", text, re.M):
        return "aims"
    if re.search(r"^\s*%block\s+positions_", text, re.M | re.I):
        logger.warning("Only the structure of a CASTEP cell is kept. Add the rest in your script.")
        return "castep-cell"
    return "vasp"


def write_band(images: list[Atoms], folder: Path) -> list[Path]:
    """Write a path's images to a trajectory beside `folder`, and as numbered POSCARs inside it."""
    plain = [Atoms(a.numbers, a.positions, cell=a.cell, pbc=a.pbc) for a in images]
    writers = {folder.with_suffix(".extxyz"): partial(ase.io.write, images=plain, format="extxyz")}
    for number, atoms in enumerate(images):
        writers[folder / f"{number:02d}" / "POSCAR"] = partial(Writer("vasp").write, atoms)
    for target, write in writers.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        if not target.exists():
            with replacing(target) as temporary:
                write(temporary)
    return [folder.with_suffix(".extxyz"), folder]


def species_columns(atoms: Atoms) -> np.ndarray:
    """Each atom's column in the user's POSCAR, from 1; 0 for a guest, or where none is known."""
    return atoms.arrays.get("species_columns", np.zeros(len(atoms), dtype=int))


def species_runs(atoms: Atoms) -> list[tuple[str, np.ndarray]]:
    """A POSCAR's species: the label and the indices of each run of like atoms."""
    labels = atoms.arrays.get("species_labels", [""] * len(atoms))
    names = [str(label) or symbol for label, symbol in zip(labels, atoms.symbols, strict=True)]
    marks = [np.unique(names, return_inverse=True)[1], site_kinds(atoms), species_columns(atoms)]
    runs = np.split(np.arange(len(atoms)), 1 + np.flatnonzero(np.diff(marks).any(0)))
    return [(names[run[0]], run) for run in runs]


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, atol=1e-3)
