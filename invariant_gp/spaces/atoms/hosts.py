"""The symmetry of a structure that a search starts from, its magnetic order included."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.data import covalent_radii
from scipy.spatial import KDTree

from invariant_gp.errors import SymmetryError
from invariant_gp.structures.conversion import as_atoms, site_kinds
from invariant_gp.symmetry import detection
from invariant_gp.symmetry.group import CrystalGroup

SYMPREC = 0.03  # angstrom; what a relaxation to 0.02 eV per angstrom leaves
SAME_MOMENT = 0.1  # Bohr magnetons


class Operations(NamedTuple):
    """A structure's operations, and whether each `keeps` every moment or `flips` every one."""

    rotations: np.ndarray
    translations: np.ndarray
    keeps: np.ndarray
    flips: np.ndarray
    cell: np.ndarray

    def where(self, mask: np.ndarray) -> "Operations":
        """Those of a subgroup."""
        return Operations(*(table[mask] for table in self[:-1]), self.cell)  # type: ignore[call-arg]

    @property
    def fit_the_cell(self) -> np.ndarray:
        """Whether each maps the lattice of the cell, which may be a supercell, onto itself."""
        return np.abs(self.rotations - self.rotations.round()).max((1, 2)) < 1e-6

    def group(self) -> CrystalGroup:
        """As a space group."""
        return CrystalGroup(self.rotations, self.translations, self.cell)

    def plane_group(self) -> CrystalGroup:
        """As they act on a slab's a and b."""
        plane = detection.plane_cell(self.cell)
        return CrystalGroup(self.rotations[:, :2, :2], self.translations[:, :2], plane)


def host_atoms(structure: Any, periodic_axes: int) -> Atoms:
    """A copy of a structure, periodic along its first axes, that a calculator can take."""
    atoms = as_atoms(structure)
    if atoms.info.get("partly_occupied") or not atoms.numbers.all():
        raise ValueError(
            "The structure has partly occupied sites or atoms without an element, which no "
            "calculator takes. Build an ordered one."
        )
    if "site_kinds" in atoms.arrays and len(set(site_kinds(atoms))) == len(set(atoms.numbers)):
        del atoms.arrays["site_kinds"]
    atoms.pbc[:periodic_axes] = True
    return atoms


def detect(atoms: Atoms, symprec: float, relax: bool = False, upward: bool = False) -> Operations:
    """The operations that leave an energy alone: with `upward`, those that keep a slab upright."""
    marked = atoms.copy()
    if relax:  # a fixed atom is not equivalent to a free one
        marked.arrays["site_kinds"] = 2 * site_kinds(atoms) + fixed_atoms(atoms)

    def at(tolerance: float) -> Operations:
        rotations, translations, cell, _, _ = detection.crystal_operations(marked, tolerance)
        every = np.ones(len(rotations), dtype=bool)
        found = Operations(rotations, translations, every, every, cell)
        return found.where(rotations[:, 2, 2] > 0.5) if upward else found

    def name(found: Operations) -> str:
        return (found.plane_group() if upward else found.group()).name

    found = detection.with_hint_of_more(at, symprec, name)
    return _respecting_moments(found, atoms)


def fixed_atoms(atoms: Atoms) -> np.ndarray:
    """Whether `FixAtoms` holds each atom."""
    fixed = np.zeros(len(atoms), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            fixed[constraint.index] = True
    return fixed


def bond_lengths(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sums of covalent radii, in angstroms, for atomic numbers that broadcast."""
    return covalent_radii[first] + covalent_radii[second]


def species_channels(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's channel, and each channel's two atomic numbers `C x 2`, in either order."""
    species, channels = np.unique(np.sort([first, second], 0).T, axis=0, return_inverse=True)
    return channels.ravel(), species


def _respecting_moments(found: Operations, atoms: Atoms) -> Operations:
    moments, kinds = atoms.get_initial_magnetic_moments().astype(float), site_kinds(atoms)
    if moments.ndim == 1 and max(np.ptp(moments[kinds == k]) for k in set(kinds)) < SAME_MOMENT:
        return found._replace(flips=found.keeps & (np.abs(moments).max() < SAME_MOMENT))
    found = found.where(found.fit_the_cell)  # the order need not repeat with a smaller cell
    positions = atoms.get_scaled_positions(wrap=False) % 1 % 1
    tree, keeps, flips = KDTree(positions, boxsize=1), [], []
    for rotation, translation in zip(found.rotations, found.translations, strict=True):
        there = moments[tree.query((positions @ rotation.T + translation) % 1 % 1)[1]]
        cartesian = np.linalg.inv(found.cell) @ rotation.T @ found.cell
        carried = moments if moments.ndim == 1 else moments @ cartesian * np.linalg.det(cartesian)
        keeps.append(np.abs(there - carried).max() < SAME_MOMENT)
        flips.append(np.abs(there + carried).max() < SAME_MOMENT)
    found = found._replace(keeps=np.array(keeps), flips=np.array(flips))
    found = found.where(found.keeps | found.flips)
    try:
        found.group()
    except SymmetryError:
        raise SymmetryError(
            f"The magnetic moments differ by about {SAME_MOMENT}, so that it is unclear which are "
            "equal. Round them."
        ) from None
    return found
