"""Checking that operations form a crystal group, and rewriting them in its primitive cell."""

import itertools
from typing import NamedTuple

import numpy as np

from invariant_gp.errors import SymmetryError
from invariant_gp.symmetry.lattice import cell_parameters, integer_basis, reduction

# These two tolerances allow for numbers printed with only three or four digits.
TRANSLATION_TOLERANCE = 2e-3  # fractional: the largest error in a translation that is corrected
STRAIN_TOLERANCE = 1e-3  # the largest strain that is applied to make a cell fit its group


class Primitive(NamedTuple):
    """A group in its reduced primitive cell, where each rotation occurs once."""

    basis: np.ndarray  # d x d: the primitive vectors in the user's fractional coordinates
    rotations: np.ndarray  # P x d x d integers
    translations: np.ndarray  # P x d


def wrap(fractions: np.ndarray) -> np.ndarray:
    """Reduce to [0, 1), and send values within rounding error of a whole number to 0."""
    return np.where(np.abs(fractions - fractions.round()) < 1e-13, 0.0, fractions % 1)


def change_basis(
    rotations: np.ndarray, translations: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rewrite operations for new axes, the rows of `basis` in the old coordinates."""
    inverse = np.linalg.inv(basis)
    return inverse.T @ rotations @ basis.T, translations @ inverse


def to_primitive(
    rotations: np.ndarray, translations: np.ndarray, cell: np.ndarray
) -> tuple[Primitive, np.ndarray]:
    """Check the group axioms; return the primitive form and translations that obey them exactly."""
    is_shift = np.abs(rotations - np.eye(len(cell))).max((1, 2)) < 1e-6
    basis, count = _primitive_basis(translations[is_shift])
    basis = reduction(basis @ cell) @ basis
    fractional, shifts = change_basis(rotations, translations, basis)
    integers = fractional.round().astype(int)
    if np.abs(fractional - integers).max() > 1e-6:
        raise SymmetryError(
            "A rotation does not map the lattice onto itself. "
            "Rotations act on fractional coordinates, not Cartesian ones."
        )
    _, first, coset = np.unique(integers, axis=0, return_index=True, return_inverse=True)
    coset = coset.ravel()
    exact = _exact_translations(integers[first], shifts[first])
    centring = shifts - exact[coset]
    if np.abs(centring - centring.round()).max() > TRANSLATION_TOLERANCE:
        raise _not_a_group("two with the same rotation differ by a translation that is not listed")
    if (np.bincount(coset) != count).any():
        raise _not_a_group("each rotation must occur once with every centring translation")
    return Primitive(basis, integers[first], exact), wrap((exact[coset] + centring.round()) @ basis)


def _not_a_group(reason: str) -> SymmetryError:
    return SymmetryError(
        f"The operations do not form a group: {reason}. "
        "List every operation in the cell, not just generators."
    )


def _primitive_basis(shifts: np.ndarray) -> tuple[np.ndarray, int]:
    count, dim = shifts.shape
    if not (np.abs(shifts - shifts.round()) < TRANSLATION_TOLERANCE).all(1).any():
        raise _not_a_group("the identity is missing")
    # In a group of `count` translations, each is a multiple of 1 / count.
    steps = (shifts * count).round().astype(int)
    basis = integer_basis(np.vstack([count * np.eye(dim, dtype=int), steps])) / count
    off_lattice = np.abs(shifts - steps / count).max() > TRANSLATION_TOLERANCE
    if off_lattice or round(1 / basis.diagonal().prod()) != count:
        raise _not_a_group("the sum of two pure translations is missing")
    return basis, count


def _exact_translations(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    """Make the operations close exactly: subtract each translation's mean error over products."""
    index = {rotation.tobytes(): i for i, rotation in enumerate(rotations)}
    exact = translations.copy()
    for i, (rotation, translation) in enumerate(zip(rotations, translations, strict=True)):
        products = [index.get(product.tobytes(), -1) for product in rotation @ rotations]
        defect = translation + translations @ rotation.T - translations[products]
        defect -= defect.round()
        if len(set(products) - {-1}) < len(index) or np.abs(defect).max() > TRANSLATION_TOLERANCE:
            raise _not_a_group(f"a product with the rotation {rotation.tolist()} is missing")
        exact[i] -= defect.mean(0)
    return exact


def symmetrize_cell(cell: np.ndarray, rotations: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest cell whose metric the rotations preserve, and the strain that takes."""
    cartesian = cell.T @ rotations @ np.linalg.inv(cell).T
    squares, axes = np.linalg.eigh((cartesian.mT @ cartesian).mean(0))
    strain = float(np.abs(np.sqrt(squares) - 1).max())
    return (cell if strain < 1e-14 else cell @ (axes * np.sqrt(squares)) @ axes.T), strain


def describe_misfit(cell: np.ndarray, rotations: np.ndarray) -> str:
    """Say what the rotations require of a cell, as in `a = b, gamma = 120`, and what it has."""
    if len(cell) > 3:
        return "R.T @ G @ R = G for each rotation R and the metric G = cell @ cell.T"
    generic = np.random.default_rng(0).normal(size=cell.shape)
    metric = (rotations.mT @ (generic @ generic.T) @ rotations).mean(0)
    ideal = sorted((round(value, 6), name) for name, value in cell_parameters(metric).items())
    rules = []
    for value, equal in itertools.groupby(ideal, key=lambda item: item[0]):
        terms = [name for _, name in equal]
        if value in (60, 90, 120):
            terms.append(f"{value:g}")
        if len(terms) > 1:
            rules.append(" = ".join(terms))
    actual = ", ".join(f"{k} = {v:.6g}" for k, v in cell_parameters(cell @ cell.T).items())
    return f"{', '.join(rules) or 'a metric that the rotations preserve'}, but has {actual}"
