"""The symmetry of a structure that a search starts from, its magnetic order included."""

import math
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.data.vdw_alvarez import vdw_radii
from ase.units import GPa
from scipy.spatial import KDTree

from invariant_gp.errors import SymmetryError
from invariant_gp.structures.constraints import constraint_kinds, freedom
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.structures.sites import StructureLike, site_kinds
from invariant_gp.symmetry import detection
from invariant_gp.symmetry.group import CrystalGroup

SYMPREC = 0.03  # angstrom; allows for the asymmetry that a relaxation to 0.02 eV/Å leaves
CRYSTAL_SYMPREC = 0.01  # angstrom; tighter than for a host, as a small distortion may matter
NOBLE_GASES = [2, 10, 18, 36, 54, 86]
NOBLE_MODULUS = 3 * GPa  # the bulk modulus of solid argon, and about that of krypton and xenon
NOBLE_STIFFENING = 4.0  # the pressure derivative B' of the bulk modulus, typical of solids
MOMENT_TOLERANCE = 0.1  # Bohr magnetons; moments that differ by less count as equal
PACKING_FRACTION = 0.77  # the share of a crystal that its covalent spheres fill
MIN_ATOM_VOLUME = 10.0  # Å³; the floor on an atom's guessed volume, halved for H and He
# Scaling van der Waals radii by this puts the prior pair potential's minimum at about their sum.
CONTACT_FACTOR = 0.95
AXIS_TOLERANCE = 0.02  # radians; symmetrising a cell turns the constraints' axes slightly


class Operations(NamedTuple):
    """A structure's operations, and whether each `keeps` every moment or `flips` every one."""

    rotations: np.ndarray
    translations: np.ndarray
    keeps: np.ndarray
    flips: np.ndarray
    cell: np.ndarray

    def where(self, mask: np.ndarray) -> "Operations":
        """The operations of a subgroup, which a mask selects."""
        return Operations(*(table[mask] for table in self[:-1]), self.cell)  # type: ignore[call-arg]

    @property
    def fit_the_cell(self) -> np.ndarray:
        """Whether each operation maps the lattice of the cell, or supercell, onto itself."""
        return np.abs(self.rotations - self.rotations.round()).max((1, 2)) < 1e-6

    @property
    def cartesian(self) -> np.ndarray:
        """The rotations as they act on Cartesian rows, from the right."""
        return np.linalg.inv(self.cell) @ self.rotations.transpose(0, 2, 1) @ self.cell

    def group(self) -> CrystalGroup:
        """The space group of these operations."""
        return CrystalGroup(self.rotations, self.translations, self.cell)

    def plane_group(self) -> CrystalGroup:
        """The wallpaper group of these operations, as they act on a slab's a and b."""
        plane = detection.plane_cell(self.cell)
        return CrystalGroup(self.rotations[:, :2, :2], self.translations[:, :2], plane)


def host_atoms(structure: StructureLike, periodic_axes: int) -> Atoms:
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


def checked_pressure(pressure: float) -> float:
    """A user's pressure in GPa, as eV/Å³."""
    try:
        if math.isfinite(pressure):
            return float(pressure) * GPa
    except (TypeError, ValueError):
        pass
    raise ValueError(f"pressure must be a number, in GPa, or 0 for none; got {pressure!r}.")


def detect(atoms: Atoms, symprec: float, relax: bool = False, upward: bool = False) -> Operations:
    """The operations that preserve the energy; with `upward`, only those that keep a slab up."""
    marked = atoms.copy()
    marks = [site_kinds(atoms), atoms.get_initial_charges().round(2)]
    marks += [constraint_kinds(atoms)] * relax  # a held atom is not equivalent to a free one
    marked.arrays["site_kinds"] = np.unique(marks, axis=1, return_inverse=True)[1].ravel()

    def at(tolerance: float) -> Operations:
        rotations, translations, cell, _, _ = detection.crystal_operations(marked, tolerance)
        every = np.ones(len(rotations), dtype=bool)
        found = Operations(rotations, translations, every, every, cell)
        return found.where(rotations[:, 2, 2] > 0.5) if upward else found

    def name(found: Operations) -> str:
        return (found.plane_group() if upward else found.group()).name

    found = detection.detect_and_warn(at, symprec, name)
    return _respecting_moments(_respecting_axes(found, atoms) if relax else found, atoms)


def bond_lengths(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sums of covalent radii, in angstroms, for atomic numbers that broadcast."""
    return covalent_radii[first] + covalent_radii[second]


def crystal_lengths(first: np.ndarray, second: np.ndarray, pressure: float) -> np.ndarray:
    """`bond_lengths`, but for two noble gases their contact distance at a pressure in eV/Å³.

    Their volume follows Murnaghan's equation, `V / V0 = (1 + B' p / B)^(-1 / B')`.
    """
    compression = (1 + NOBLE_STIFFENING * pressure / NOBLE_MODULUS) ** (-1 / NOBLE_STIFFENING)
    contacts = contact_lengths(first, second) * compression ** (1 / 3)
    are_noble = np.isin(first, NOBLE_GASES) & np.isin(second, NOBLE_GASES)
    return np.where(are_noble, contacts, bond_lengths(first, second))


def usual_volume(numbers: np.ndarray, radii: np.ndarray | None = None) -> float:
    """The likely volume in Å³ of these atoms in a crystal; by default from covalent radii."""
    sphere_radii = covalent_radii[numbers] if radii is None else radii
    spheres = 4 / 3 * np.pi * sphere_radii**3 / PACKING_FRACTION
    return float(spheres.clip(np.where(numbers > 2, MIN_ATOM_VOLUME, MIN_ATOM_VOLUME / 2)).sum())


def contact_lengths(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The van der Waals distances that stand in for bond lengths where atoms form no bond."""
    radii = np.pad(vdw_radii, (0, len(covalent_radii) - len(vdw_radii)), constant_values=np.nan)
    return CONTACT_FACTOR * np.nan_to_num(radii[first] + radii[second], nan=4.0)


def species_channels(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's channel, and each channel's two atomic numbers `C x 2`, in either order."""
    species, channels = np.unique(np.sort([first, second], 0).T, axis=0, return_inverse=True)
    return channels.ravel(), species


def _respecting_axes(found: Operations, atoms: Atoms) -> Operations:
    """The operations that keep the lines and planes to which constraints confine atoms."""
    projectors, turns = np.unique(freedom(atoms).round(4), axis=0), found.cartesian[:, None]
    turned = np.swapaxes(turns, -1, -2) @ projectors @ turns
    return found.where(np.abs(turned - projectors).max((1, 2, 3)) < AXIS_TOLERANCE)


def _respecting_moments(found: Operations, atoms: Atoms) -> Operations:
    moments, kinds = atoms.get_initial_magnetic_moments().astype(float), site_kinds(atoms)
    spreads = (np.ptp(moments[kinds == k]) for k in set(kinds))
    if moments.ndim == 1 and max(spreads) < MOMENT_TOLERANCE:
        return found._replace(flips=found.keeps & (np.abs(moments).max() < MOMENT_TOLERANCE))
    found = found.where(found.fit_the_cell)  # magnetic order may need the whole supercell
    positions = atoms.get_scaled_positions(wrap=False) % 1 % 1
    tree, keeps, flips = KDTree(positions, boxsize=1), [], []
    for rotation, translation, cartesian in zip(*found[:2], found.cartesian, strict=True):
        there = moments[tree.query((positions @ rotation.T + translation) % 1 % 1)[1]]
        carried = moments if moments.ndim == 1 else moments @ cartesian * np.linalg.det(cartesian)
        keeps.append(np.abs(there - carried).max() < MOMENT_TOLERANCE)
        flips.append(np.abs(there + carried).max() < MOMENT_TOLERANCE)
    found = found._replace(keeps=np.array(keeps), flips=np.array(flips))
    found = found.where(found.keeps | found.flips)
    try:
        found.group()
    except SymmetryError:
        raise SymmetryError(
            f"The magnetic moments differ by about {MOMENT_TOLERANCE}, so that it is unclear "
            "which are equal. Round them."
        ) from None
    return found


def joined(first: Atoms, second: Atoms) -> Atoms:
    """Two structures in the first one's cell, with the constraints of both.

    If only one has vector moments, the other's scalar moments become vectors along z.
    """
    parts = first.copy(), second.copy()
    moments = [part.get_initial_magnetic_moments() for part in parts]
    for part, own in zip(parts, moments, strict=True):
        if own.ndim < max(other.ndim for other in moments):
            part.arrays["initial_magmoms"] = np.outer(own, [0, 0, 1])
    both = parts[0] + parts[1]
    for constraint in parts[1].constraints:  # its atoms now come after the first's
        constraint.index_shuffle(both, np.roll(np.arange(len(both)), len(first)))
    both.constraints = [*parts[0].constraints, *parts[1].constraints]
    return both
