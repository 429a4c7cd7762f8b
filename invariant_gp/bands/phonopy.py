"""Frequencies from phonopy's `mesh.yaml` and `qpoints.yaml`."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import yaml
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import get_duplicate_atoms
from ase.neighborlist import neighbor_list
from ase.units import Bohr

from invariant_gp.bands.eigenvalues import Eigenvalues

# Atoms are bonded within this multiple of the sum of their covalent radii. Metals reach 1.2, and
# lengths in bohr that are mistaken for angstroms give 1.4 or more.
MAX_BOND_RATIO = 1.35
NOBLE_GASES = [2, 10, 18, 36, 54, 86]


def read_yaml(text: str, path: Path, structure: Callable[[], Atoms]) -> Eigenvalues:
    """The frequencies, with phonopy's own primitive cell, to which its q-points refer."""
    content = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if "points" in content:
        symbols = [point["symbol"] for point in content["points"]]
        places = [point["coordinates"] for point in content["points"]]
        atoms = Atoms(symbols, scaled_positions=places, cell=content["lattice"], pbc=True)
        if _is_in_bohr(atoms, path):
            atoms.set_cell(Bohr * atoms.cell, scale_atoms=True)
    elif "reciprocal_lattice" in content:
        atoms = _in_cell(structure(), np.linalg.inv(content["reciprocal_lattice"]).T)
    else:
        atoms = structure()
    X = np.array([point["q-position"] for point in content["phonon"]], dtype=float)
    Y = np.array(
        [[band["frequency"] for band in point["band"]] for point in content["phonon"]], dtype=float
    )
    if Y.shape[1] != 3 * len(atoms):
        raise ValueError(
            f"it has {Y.shape[1]} modes, and the structure {len(atoms)} atoms. "
            "Give the primitive cell"
        )
    return Eigenvalues(X, Y[None], atoms, units="THz", code="phonopy")


def _is_in_bohr(atoms: Atoms, path: Path) -> bool:
    """Whether lengths are in bohr: as phonopy's summary says, or else if no atoms are bonded."""
    for name in ("phonopy.yaml", "phonopy_disp.yaml"):
        text = summary.read_text() if (summary := path.with_name(name)).is_file() else ""
        if unit := re.search(r"^\s+length: \W?(\w+)", text, re.M):
            return unit[1] == "au"
    bonds = neighbor_list("d", atoms, MAX_BOND_RATIO * covalent_radii[atoms.numbers])
    if len(bonds) or np.isin(atoms.numbers, NOBLE_GASES).any():
        return False
    warnings.warn(
        f"{path} states no unit of length. Its atoms would be too far apart in angstroms, so it is "
        "read in bohr, as phonopy writes it for pw.x. Put phonopy.yaml beside it to settle that.",
        stacklevel=6,
    )
    return True


def _in_cell(atoms: Atoms, cell: np.ndarray) -> Atoms:
    """The same crystal in a cell, given in angstroms or bohr, of which its own is a multiple."""
    for unit in (1.0, Bohr):
        multiples = atoms.cell.array @ np.linalg.inv(unit * cell)
        if np.abs(multiples - multiples.round()).max() < 1e-3:
            primitive = atoms.copy()
            primitive.cell = np.linalg.solve(multiples.round(), atoms.cell.array)
            primitive.wrap()
            get_duplicate_atoms(primitive, delete=True)
            return primitive
    raise ValueError("its reciprocal_lattice does not fit the structure. Give phonopy's own cell")
