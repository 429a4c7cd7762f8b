"""Finding and naming groups, through spglib."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import gemmi
import numpy as np
import spglib
from ase import Atoms

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.structures.sites import check_finite, site_kinds
from invariant_gp.support.isolation import process_settings
from invariant_gp.symmetry.lattice import cell_matrix, integer_basis
from invariant_gp.symmetry.operations import Primitive, change_basis, symmetrize_cell, wrap

# In order of number: each wallpaper group, and the space group that acts as it on x and y.
WALLPAPER_GROUPS = {
    "p1": "P1", "p2": "P112", "pm": "Pm11", "pg": "Pb11", "cm": "Cm11", "p2mm": "Pmm2",
    "p2mg": "Pma2", "p2gg": "Pba2", "c2mm": "Cmm2", "p4": "P4", "p4mm": "P4mm", "p4gm": "P4bm",
    "p3": "P3", "p3m1": "P3m1", "p31m": "P31m", "p6": "P6", "p6mm": "P6mm",
}  # fmt: skip
LINE_GROUPS = ["p1", "p1m"]
MIN_VACUUM = 4.0  # angstrom; wider than the spacing of any bonded layers
# In angstroms. No bulk crystal has so wide a gap between its planes, so a wider gap is vacuum.
MAX_BULK_GAP = 8.0
# In angstroms: the tolerances at which a higher symmetry is looked for, to warn of it. They go up
# to the errors in position that a loosely converged relaxation leaves.
LOOSER_SYMPRECS = (1e-3, 1e-2, 3e-2)
# In angstroms: vacuum added so that no molecule above a slab comes near the slab's next image.
VACUUM_PADDING = 30.0

T = TypeVar("T", bound=tuple)


def call_spglib(function: Callable[..., object], *args: object, **kwargs: object) -> Any:
    """Call spglib. Failure is a `SymmetryError`, whether spglib is set to raise or return None."""
    with process_settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Set OLD_ERROR_HANDLING")
        try:
            result = function(*args, **kwargs)
        except getattr(spglib, "SpglibError", ()):
            result = None
    if result is None:
        raise SymmetryError(
            "spglib found no symmetry. Check for overlapping atoms, or try another symprec."
        )
    return result


def crystal_operations(
    atoms: Atoms, symprec: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str, int]:
    """Rotations, translations, symmetrised cell, symbol and number, on the atoms' own axes."""
    check_finite(atoms)
    if not 0 < symprec < math.inf:
        raise ValueError(f"symprec must be a positive distance; got {symprec}.")
    if not len(atoms) or atoms.cell.volume <= 1e-6 * atoms.cell.lengths().prod():
        raise SymmetryError(
            "The structure needs atoms and three cell vectors. For a slab, use `from_surface`."
        )
    cell = atoms.cell.array
    crystal = cell, atoms.get_scaled_positions(), site_kinds(atoms)
    found = call_spglib(spglib.get_symmetry_dataset, crystal, symprec=symprec)
    # The tabulated operations are exact, and include those that a supercell's shape hides.
    table = call_spglib(spglib.get_symmetry_from_database, found.hall_number)
    R, t = table["rotations"], table["translations"]
    axes = (found.transformation_matrix.T * 6).round() / 6  # centring gives halves and thirds
    simple = (found.origin_shift * 24).round() / 24
    origin = np.where(np.abs(found.origin_shift - simple) < 2e-5, simple, found.origin_shift)
    centrings = t[(np.eye(3) == R).all((1, 2))]
    first = np.sort(np.unique(R, axis=0, return_index=True)[1])
    R, t = change_basis(R[first], (t + R @ origin - origin)[first], axes)
    count = round(len(centrings) * abs(np.linalg.det(axes)))
    shifts = _translation_group(np.vstack([np.eye(3), centrings]) @ np.linalg.inv(axes), count)
    rotations, translations = np.tile(R, (count, 1, 1)), wrap(shifts[:, None] + t).reshape(-1, 3)
    return rotations, translations, symmetrize_cell(cell, R)[0], found.international, found.number


def symmetry_dataset(atoms: Atoms, symprec: float) -> Any:
    """spglib's symmetry dataset for a crystal, with atoms told apart by their elements alone."""
    crystal = atoms.cell.array, atoms.get_scaled_positions(wrap=False), atoms.numbers
    return call_spglib(spglib.get_symmetry_dataset, crystal, symprec=symprec)


def symmetrised(atoms: Atoms, symprec: float, primitive: bool = False) -> tuple[Atoms, str]:
    """A crystal adjusted to have exactly the group that is found within `symprec`, and its symbol.

    The choice of cell, its orientation and the order of the atoms are kept. With `primitive`, the
    cell is a primitive one instead, in spglib's standard orientation and on the standard origin.
    """
    found, ideal = symmetry_dataset(atoms, symprec), atoms.copy()
    axes, lattice = found.transformation_matrix.T, found.std_lattice
    fractions = atoms.get_scaled_positions(wrap=False) @ axes + found.origin_shift
    offsets = (found.std_positions - fractions[:, None] + 0.5) % 1 - 0.5
    nearest = np.linalg.norm(offsets @ lattice, axis=2).argmin(1)
    fractions += offsets[np.arange(len(atoms)), nearest]
    if primitive:
        multiples = (atoms.cell @ np.linalg.inv(found.primitive_lattice)).round()
        ideal.cell = np.linalg.solve(multiples, axes @ lattice)
        ideal.positions = fractions @ lattice
        ideal = ideal[np.unique(found.mapping_to_primitive, return_index=True)[1]]
    else:
        turned = lattice @ found.std_rotation_matrix
        ideal.cell, ideal.positions = axes @ turned, (fractions - found.origin_shift) @ turned
    return ideal, found.international


def detect_and_warn(detect: Callable[[float], T], symprec: float, name: Callable[[T], str]) -> T:
    """Return `detect(symprec)`, and warn if a slightly looser tolerance finds more operations.

    `detect` returns a tuple whose first entry holds the rotations; `name` gives its group's symbol.
    """
    found = detect(symprec)

    def finds_more(tolerance: float) -> bool:
        try:
            return len(detect(tolerance)[0]) > len(found[0])
        except SymmetryError:
            return False

    trials = [tolerance for tolerance in LOOSER_SYMPRECS if tolerance > symprec] or [2 * symprec]
    if finds_more(trials[-1]):
        highest = detect(trials[-1])
        enough = next(t for t in trials if finds_more(t) and len(detect(t)[0]) >= len(highest[0]))
        warnings.warn(
            f"The structure is {name(found)} at symprec {symprec:g}, but {name(highest)} at the "
            f"looser symprec {enough:g}. Use that symprec if the positions are merely imprecise.",
            SymmetryWarning,
            stacklevel=3,
        )
    return found


def warn_if_more_symmetric(atoms: Atoms, symprec: float, declared: str, order: int) -> None:
    """Warn if atoms have more operations than the `order` that their file declares."""
    try:
        rotations, *_, name, _ = crystal_operations(atoms, symprec)
    except SymmetryError:  # split sites may lie closer than the tolerance
        return
    if len(rotations) > order:
        warnings.warn(
            f"The file declares {declared}, which is kept, but its atoms have the higher symmetry "
            f"{name}. For that group, use `CrystalGroup.from_structure(group.atoms)`.",
            SymmetryWarning,
            stacklevel=3,
        )


def _translation_group(generators: np.ndarray, count: int) -> np.ndarray:
    steps = integer_basis((generators * count).round().astype(int))
    multiples = np.indices(count // steps.diagonal()).reshape(3, -1).T
    return multiples @ steps % count / count


def upright_slab(slab: Atoms) -> Atoms:
    """The slab in one piece, in a cell whose third vector is a very long upward normal."""
    check_finite(slab)
    a, b, c = slab.cell.array
    normal = np.cross(a, b)
    if not normal.any() or not len(slab):
        raise SymmetryError("The slab needs atoms, and cell vectors a and b along its surface.")
    normal /= np.linalg.norm(normal)
    normal *= np.sign(normal @ c if c.any() else normal[2]) or 1
    upright = slab.copy()
    vacuums = vacuum_widths(slab)
    if vacuums[2] < MIN_VACUUM and (slab.pbc[2] or max(vacuums) > MAX_BULK_GAP):
        raise SymmetryError(
            "The structure has no vacuum along c. Build a slab whose surface is spanned by a and "
            "b, swapping its axes if need be; or use `from_structure` for a bulk crystal."
        )
    if slab.pbc[2] and c.any():
        # Make the slab whole if it straddles the cell's top face. Most atoms stay where they are.
        levels = slab.positions @ normal / (c @ normal)
        width, start = _widest_gap(levels)
        cells = np.floor(levels - start - width / 2)
        upright.positions -= np.outer(cells - np.sort(cells)[len(cells) // 2], c)
    height = np.ptp(upright.positions @ normal)
    # An irrational length keeps any operation from mixing the normal with the plane.
    upright.cell[2] = normal * (3 * height + VACUUM_PADDING + np.pi * slab.cell.lengths()[:2].sum())
    return upright


def vacuum_widths(slab: Atoms) -> list[float]:
    """The widest empty layer across each cell vector, in angstroms; infinite without a vector."""
    normals = np.linalg.inv(slab.cell.complete()).T
    return [
        _widest_gap(slab.positions @ normal)[0] / np.linalg.norm(normal) if axis.any() else math.inf
        for axis, normal in zip(slab.cell, normals, strict=True)
    ]


def _widest_gap(fractions: np.ndarray) -> tuple[float, float]:
    """The width and the start of the widest gap between fractional coordinates, modulo 1."""
    ordered = np.sort(fractions % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    return gaps.max(), ordered[gaps.argmax()]


def surface_operations(slab: Atoms, symprec: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The 2D rotations and translations of a slab that keep heights unchanged, and its 2D cell."""
    R, t, cell, _, _ = crystal_operations(upright_slab(slab), symprec)
    upward = R[:, 2, 2] > 0.5
    return R[upward, :2, :2], t[upward, :2], plane_cell(cell)


def plane_cell(cell: np.ndarray) -> np.ndarray:
    """A slab's vectors a and b as `2 x 2`: in x and y, if they lie in that plane."""
    plane = cell[:2]
    in_xy = np.abs(plane[:, 2]).max() <= 1e-8 * np.abs(plane).max()
    return plane[:, :2] if in_xy else np.linalg.cholesky(plane @ plane.T)


def identify(primitive: Primitive, cell: np.ndarray) -> tuple[str, int | None]:
    """The symbol and number of a group given in its primitive cell."""
    order, dim = primitive.translations.shape
    if dim == 1:
        return LINE_GROUPS[order - 1], order
    if dim > 3:
        return f"{dim}D group of order {order}", None
    rotations = np.tile(np.eye(3, dtype="intc"), (order, 1, 1))
    translations, lattice = np.zeros((order, 3)), np.pi * np.eye(3)
    rotations[:, :dim, :dim], translations[:, :dim] = primitive.rotations, primitive.translations
    lattice[:dim, :dim] = cell_matrix(cell, dim) / np.abs(cell).max()
    found = call_spglib(spglib.get_spacegroup_type_from_symmetry, rotations, translations, lattice)
    if dim == 3:
        return found.international_short, found.number
    numbers = [gemmi.SpaceGroup(name).number for name in WALLPAPER_GROUPS.values()]
    index = numbers.index(found.number)
    return list(WALLPAPER_GROUPS)[index], index + 1


def point_group(rotations: np.ndarray) -> str:
    """The symbol of a group of integer rotations `g x d x d`; empty if they form none."""
    count, dim, _ = rotations.shape
    products = (rotations[:, None] @ rotations).reshape(-1, dim, dim)
    if dim > 3 or len(np.unique(products, axis=0)) > count:
        return ""
    padded = np.tile(np.eye(3, dtype="intc"), (count, 1, 1))
    padded[:, :dim, :dim] = rotations
    symbol = call_spglib(spglib.get_pointgroup, padded)[0].strip()
    return "2mm" if (dim, symbol) == (2, "mm2") else symbol
