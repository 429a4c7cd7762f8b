"""One sampling of the Brillouin zone for all the cells of a search.

Codes average their k-points over the symmetry that they find. If the points lack that symmetry, as
a shifted mesh on an fcc lattice does, their images are in effect sampled too. The smallest strain
that lowers the symmetry removes some of those images, and the energy jumps. Listing the images
under the starting symmetry explicitly keeps the sampling as it was.

A table has one row for each k-point: three fractional coordinates and a weight.
"""

import numpy as np
import spglib
from scipy.spatial.transform import Rotation

from invariant_gp.symmetry.detection import call_spglib

ROUNDING_STEPS = 10**8  # per reciprocal vector; k-points that round to the same step are equal
# A starting structure within this many angstroms of a symmetry is meant to have it.
NOMINAL_SYMPREC = 1e-3
# The largest error in an entry of a Cartesian rotation matrix. It is tighter than pw.x's own
# tolerance, so pw.x finds every rotation that passes.
ROTATION_TOLERANCE = 1e-7
TIME_REVERSAL = np.array([np.eye(3), -np.eye(3)])


def mesh(sizes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The table of a regular mesh, whose shifts from Gamma are in units of its spacing."""
    points = (np.indices(tuple(sizes)).reshape(3, -1).T + shifts) / sizes
    return np.column_stack([points, np.ones(len(points))])


def as_dense(sizes: np.ndarray, given: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """A symmetric Gamma mesh for `cell`, with the mean spacing that `sizes` have in `given`."""
    before, after = (np.linalg.norm(np.linalg.inv(c), axis=0) for c in (given, cell))
    length = np.prod(sizes / before) ** (1 / 3)
    rounded = np.ceil(length * after - 0.25).astype(int).clip(min=1)  # err on the dense side
    return with_symmetry(rounded, cell)


def with_symmetry(sizes: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Sizes no smaller than these, whose Gamma mesh has the symmetry of any crystal in the cell.

    A rotation R keeps the mesh if each R_ij n_j / n_i is whole. So the axes that a rotation mixes
    get one size, even where their lengths differ, as in the primitive cell of a centred lattice.
    """
    is_mixed = np.abs(lattice_group(cell)).sum(0) > 0
    is_mixed |= is_mixed.T
    is_linked = is_mixed @ is_mixed  # directly, or through the third axis
    return (is_linked * sizes).max(1)


def lattice_group(cell: np.ndarray) -> np.ndarray:
    """The fractional rotations `g x 3 x 3` of a bare lattice."""
    return laue_group(cell, np.zeros((1, 3)), np.ones(1, int), NOMINAL_SYMPREC)


def laue_group(
    cell: np.ndarray, sites: np.ndarray, kinds: np.ndarray, symprec: float
) -> np.ndarray:
    """A structure's fractional rotations `g x 3 x 3`, with the inversion."""
    rotations = call_spglib(spglib.get_symmetry, (cell, sites, kinds), symprec)["rotations"]
    return np.unique(np.concatenate([rotations, -rotations]), axis=0)


def found_by_pw(rotations: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The `rotations` that pw.x finds in a lattice. It tries only the cubic and hexagonal axes."""
    tried = np.concatenate([Rotation.create_group(name).as_matrix() for name in ("O", "D6")])
    cartesian = cell.T @ rotations @ np.linalg.inv(cell.T)
    errors = np.abs(cartesian[:, None] - np.concatenate([tried, -tried])).max((2, 3))
    return rotations[errors.min(1) < ROTATION_TOLERANCE]


def is_symmetric(table: np.ndarray, rotations: np.ndarray) -> bool:
    """Whether each rotation maps the points of a mesh onto themselves."""
    own = np.unique(_point_keys(table[:, :3]))
    return all(np.array_equal(np.unique(_point_keys(table[:, :3] @ R)), own) for R in rotations)


def unfolded(table: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The table whose sampling under the group `after` equals that of `table` under `before`."""
    if not table[:, 3].sum() > 0:
        raise ValueError("The listed k-points have no weight. Give them positive ones, or a mesh.")
    table = _folded(table, before)
    images = np.concatenate([np.column_stack([table[:, :3] @ R, table[:, 3]]) for R in before])
    return _folded(images, after)


def rows(table: np.ndarray, places: int = 12) -> list[str]:
    """A line of text for each row of a table, or of any other matrix."""
    return [" ".join(f"{value:.{places}f}" for value in row) for row in table]


def _folded(table: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """One point of each orbit, with that orbit's share of the weight."""
    orbits = np.sort([_point_keys(table[:, :3] @ R) for R in rotations], axis=0)[0]
    _, first, labels = np.unique(orbits, return_index=True, return_inverse=True)
    weights = np.bincount(labels, table[:, 3])
    return np.column_stack([table[first, :3], weights / weights.sum()])


def _point_keys(points: np.ndarray) -> np.ndarray:
    """A sortable value for each point, which is the same in every Brillouin zone."""
    # The irregular offset keeps simple fractions away from the boundaries between steps.
    steps = np.floor(points * ROUNDING_STEPS + 0.4321).astype(np.int64) % ROUNDING_STEPS
    return np.ascontiguousarray(steps).view("i8,i8,i8")[:, 0]
