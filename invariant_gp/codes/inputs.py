"""Writing a structure for a code, with all that the user's own input said."""

import logging
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian, FixScaled
from ase.io.espresso import label_to_symbol
from ase.io.formats import extension2format, ioformats

from invariant_gp.structures.constraints import as_flags, collective, freedom, from_flags
from invariant_gp.structures.conversion import as_atoms, site_kinds
from invariant_gp.structures.espresso import UNITS, PwInput, is_pw_input
from invariant_gp.support.files import replacing

FILE_NAMES = {"vasp": "POSCAR", "aims": "geometry.in", "espresso-in": "espresso.pwi"}
OWN_ARRAYS = "species_labels", "site_kinds"
LATTICE_KEYS = ["A", "B", "C", "cosAB", "cosAC", "cosBC", *(f"celldm({i})" for i in range(1, 7))]
RESTART_KEYS = "restart_mode", "wfcdir"

logger = logging.getLogger("invariant_gp")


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
        atoms.pbc |= atoms.cell.any(1)  # most codes know no other boundaries
        is_scaled = self.name == "vasp"
        flags = as_flags(atoms, atoms.cell.complete() if is_scaled else np.eye(3))
        if flags is not None:  # most formats know only these
            atoms.constraints = from_flags(flags, FixScaled if is_scaled else FixCartesian)
        self._write(atoms, path)

    def losses(self, atoms: Atoms, path: Path) -> list[str]:
        """What the file that was written does not hold of a structure."""
        try:
            with warnings.catch_warnings():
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


class PwWriter(Writer):
    """Writes the user's own pw.x input, with other atoms.

    Args:
        text: That input.
        home: The folder that its relative paths start from.
        relaxes: Whether pw.x is to relax the atoms. Otherwise it is a single point.
        wants_stress: Whether to ask for the stress as well as the forces.
    """

    def __init__(self, text: str, home: Path, relaxes: bool, wants_stress: bool) -> None:
        super().__init__("espresso-in")
        source = PwInput(text)
        source.drop(*RESTART_KEYS)
        source.set("control", calculation="'relax'" if relaxes else "'scf'", tprnfor=".true.")
        if relaxes:
            source.set("ions")
        if wants_stress:
            source.set("control", tstress=".true.")
        if pseudos := source.get("pseudo_dir"):
            source.set("control", pseudo_dir=f"'{(home / pseudos).resolve()}'")
        scratch = Path(source.get("outdir", "/"))
        if scratch.is_absolute() or ".." in scratch.parts:  # runs must not share it
            source.set("control", outdir="'tmp'")
        self._text = str(source)

    def _write(self, atoms: Atoms, path: Path) -> None:
        source = PwInput(self._text)
        if len(atoms) != source.get("nat", 0):
            _refuse_cards_of_atoms(source)
        labels, flags = self._labels(source, atoms), as_flags(atoms, np.eye(3))
        flags = np.ones((len(atoms), 3), dtype=bool) if flags is None else flags
        rows = [
            f"{label} {_row(place)}" + f" {' '.join(map(str, 1 * free))}" * (not free.all())
            for label, place, free in zip(labels, atoms.positions, flags, strict=True)
        ]
        self._set_cell(source, atoms.cell.array)
        source.set("system", ibrav=0, nat=len(atoms), ntyp=len(source.labels))
        source.cards["ATOMIC_POSITIONS"] = "angstrom", rows
        path.write_text(str(source))

    @staticmethod
    def _set_cell(source: PwInput, cell: np.ndarray) -> None:
        """Listed k-points are in units of 2 pi / alat, which must then keep its share of `a`."""
        old_a = np.linalg.norm(source.atoms().cell[0])
        alat = (source.alat or old_a) * np.linalg.norm(cell[0]) / old_a
        source.drop(*LATTICE_KEYS)
        if source.cards.get("K_POINTS", ("gamma",))[0].lower() in ("", "tpiba"):
            source.set("system", **{"celldm(1)": f"{alat / UNITS['Bohr']:.10f}"})
            source.cards["CELL_PARAMETERS"] = "alat", list(map(_row, cell / alat))
        else:
            source.cards["CELL_PARAMETERS"] = "angstrom", list(map(_row, cell))

    @staticmethod
    def _labels(source: PwInput, atoms: Atoms) -> list[str]:
        """The host's own. A guest takes its element's, by preference one that the host has not."""
        labels = atoms.arrays["species_labels"].tolist()
        for symbol in {atom.symbol for atom in atoms if not labels[atom.index]}:
            own = [label for label in source.labels if label_to_symbol(label) == symbol]
            choices = [label for label in own if label not in labels] or own
            if len(choices) != 1:
                cause = (
                    f"could be any of {', '.join(choices)}" if choices else "has no pseudopotential"
                )
                raise ValueError(
                    f"The guest {symbol} {cause}. Add a line for it to the input's ATOMIC_SPECIES, "
                    f"as in `{symbol} {Atoms(symbol).get_masses()[0]:.3f} {symbol}.UPF`."
                )
            labels = [
                label or (choices[0] if atom.symbol == symbol else "")
                for label, atom in zip(labels, atoms, strict=True)
            ]
        return labels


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
    """Write a path as a trajectory beside a folder, and in it as VASP's numbered POSCARs."""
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


def species_runs(atoms: Atoms) -> list[tuple[str, np.ndarray]]:
    """A POSCAR's species: the label and the indices of each run of like atoms."""
    labels = atoms.arrays.get("species_labels", [""] * len(atoms))
    names = [str(label) or symbol for label, symbol in zip(labels, atoms.symbols, strict=True)]
    kinds = np.unique(names, return_inverse=True)[1] * len(atoms) + site_kinds(atoms)
    runs = np.split(np.arange(len(atoms)), 1 + np.flatnonzero(np.diff(kinds)))
    return [(names[run[0]], run) for run in runs]


def _refuse_cards_of_atoms(source: PwInput) -> None:
    for card in {"ATOMIC_FORCES", "ATOMIC_VELOCITIES", "CONSTRAINTS"} & source.cards.keys():
        raise ValueError(f"The input's {card} counts on its own atoms. Remove that card.")
    if any(re.match(r"\s*V\s", line) for line in source.cards.get("HUBBARD", ("", []))[1]):
        raise ValueError("The input's Hubbard V numbers its atoms, which change. Remove it.")


def _row(vector: np.ndarray) -> str:
    return " ".join(f"{value:.10f}" for value in vector)


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, atol=1e-3)
