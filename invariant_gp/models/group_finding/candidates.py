"""The operations that a merely periodic fit seems to have, and the groups that they generate."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import reduction
from invariant_gp.symmetry.operations import symmetrize_cell

# A rotation may change the cell's metric by this much, relative to its squared lengths. That admits
# a cell that is right to 1% and a degree.
METRIC_TOLERANCE = 0.06
MIN_CORRELATION = 0.3  # of the function with its image, for an operation to be worth trying
SHIFTS_PER_ROTATION = 4  # correlation peaks that are kept; a smaller true cell gives several
TRANSLATION_TOLERANCE = 0.06  # fractional; products of noisy operations agree to about this
MAX_OPERATIONS = 768  # in the cell; a larger closure is taken to come from a wrong operation


class Operation(NamedTuple):
    """`x -> R x + t`, and the correlation of the fitted function with its image."""

    rotation: np.ndarray
    translation: np.ndarray
    score: float


def lattice_rotations(cell: np.ndarray) -> np.ndarray:
    """The integer matrices `g x d x d` that approximately preserve a cell's metric."""
    dim, change = len(cell), reduction(cell).astype(float)
    metric = change @ cell @ (change @ cell).T
    trials = np.array(list(itertools.product([1, 0, -1], repeat=dim * dim))).reshape(-1, dim, dim)
    scales = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
    errors = np.abs(trials.mT @ metric @ trials - metric) / scales
    kept = trials[errors.max((1, 2)) < METRIC_TOLERANCE]
    return (change.T @ kept @ np.linalg.inv(change).T).round()


def scored_operations(
    waves: np.ndarray, coefficients: np.ndarray, rotations: np.ndarray
) -> list[Operation]:
    """Each rotation at its best shifts, for `f(x) = sum over h of c_h exp(2 pi i h.x)`, best first.

    The correlation of `f(x)` with `f(R x + t)` is `sum over h of c_h conj(c_hR) exp(2 pi i h.t)`,
    over its value for the identity. One FFT gives it at all `t`, and Newton's method refines it.
    """
    reach = np.abs(np.concatenate(waves @ rotations)).max(0).astype(int)
    table = np.zeros(2 * reach + 1, dtype=complex)
    table[tuple(waves.T)] = coefficients
    shape = np.maximum(3 * np.abs(waves).max(0) + 3, 12)
    found = []
    for rotation in rotations:
        products = coefficients * table[tuple((waves @ rotation).astype(int).T)].conj()
        products /= (np.abs(coefficients) ** 2).sum()
        spectrum = np.zeros(shape, dtype=complex)
        spectrum[tuple(waves.T)] = products
        grid = fft.ifftn(spectrum, norm="forward").real
        peaks = np.argwhere(grid >= ndimage.maximum_filter(grid, 3, mode="wrap"))
        count = 64 if (rotation == np.eye(len(shape))).all() else SHIFTS_PER_ROTATION
        for peak in peaks[np.argsort(-grid[tuple(peaks.T)])[:count]]:
            if grid[tuple(peak)] > MIN_CORRELATION:
                found.append(Operation(rotation, *_refined(peak / shape, waves, products)))
    return sorted(found, key=lambda operation: -operation.score)


def _refined(
    shift: np.ndarray, waves: np.ndarray, products: np.ndarray
) -> tuple[np.ndarray, float]:
    angular = 2 * np.pi * waves
    for _ in range(3):
        terms = products * np.exp(1j * angular @ shift)
        step = np.linalg.pinv((angular.T * terms.real) @ angular, 1e-3) @ (-terms.imag @ angular)
        shift = shift + step.clip(-0.03, 0.03)
    return shift % 1, float((products * np.exp(1j * angular @ shift)).real.sum())


class Candidate:
    """A group that noisy operations generate: its rotations, and their approximate translations."""

    def __init__(
        self, rotations: np.ndarray, translations: np.ndarray, generators: list[Operation]
    ) -> None:
        self.rotations, self.translations, self.generators = rotations, translations, generators

    def holds(self, operation: Operation) -> bool:
        """Whether the group has this operation, to within `TRANSLATION_TOLERANCE`."""
        return bool(_matches(self.rotations, self.translations, *operation[:2]).any())

    def extended(self, operation: Operation, operations: list[Operation]) -> "Candidate | None":
        """The closure with one more generator; None if that is too large to be right."""
        generators = [*self.generators, operation]
        rotations, translations = list(self.rotations), list(self.translations)
        known_rotations = np.array([o.rotation for o in operations])
        known = known_rotations, np.array([o.translation for o in operations])
        # Both lists grow during the loop, until they are closed.
        for rotation, translation in zip(rotations, translations, strict=False):
            for R, t, _ in generators:
                product = R @ rotation, (R @ translation + t) % 1
                measured = _matches(*known, *product)
                if measured.any():  # a measured translation keeps errors from adding up
                    product = product[0], known[1][measured.argmax()]
                if not _matches(np.array(rotations), np.array(translations), *product).any():
                    rotations.append(product[0])
                    translations.append(product[1])
            if len(rotations) > min(MAX_OPERATIONS, 48 * len(self.rotations)):
                return None
        return Candidate(np.array(rotations), np.array(translations), generators)

    def exact(self, cell: np.ndarray) -> CrystalGroup:
        """The nearest exact group, on the nearest cell that fits it.

        Each product `t_g + R_g t_h - t_gh` is a whole lattice vector. With those integers fixed,
        the translations obey linear equations, and get the smallest change that solves them.
        """
        (count, dim), rotations, given = self.translations.shape, self.rotations, self.translations
        rows, targets = [np.zeros((1, count * dim))], [np.zeros(1)]
        for generator in self.generators:
            g = int(_matches(rotations, given, *generator[:2]).argmax())
            for h in range(count):
                product = rotations[g] @ given[h] + given[g]
                gh = int(
                    _matches(rotations, given, rotations[g] @ rotations[h], product, 2).argmax()
                )
                row = np.zeros((dim, count, dim))
                for index, factor in ((g, np.eye(dim)), (h, rotations[g]), (gh, -np.eye(dim))):
                    row[:, index] += factor
                rows.append(row.reshape(dim, -1))
                targets.append((product - given[gh]).round())
        system = np.vstack(rows)
        change = np.linalg.lstsq(system, np.concatenate(targets) - system @ given.ravel())[0]
        translations = (given + change.reshape(count, dim)) % 1
        return CrystalGroup(rotations, translations, symmetrize_cell(cell, rotations)[0])


def _matches(
    rotations: np.ndarray, translations: np.ndarray, R: np.ndarray, t: np.ndarray, slack: float = 1
) -> np.ndarray:
    offsets = translations - t
    is_near = np.abs(offsets - offsets.round()).max(1) < slack * TRANSLATION_TOLERANCE
    return is_near & (rotations == R).all((1, 2))


def supergroups(
    candidate: Candidate, operations: list[Operation], limit: int
) -> Iterator[Candidate]:
    """Up to `limit` groups, each from `candidate` and one of the best operations that it lacks."""
    found: list[Candidate] = []
    for operation in operations:
        if len(found) == limit:
            return
        is_repeat = any(
            other.holds(operation) and len(other.rotations) <= 3 * len(candidate.rotations)
            for other in found
        )
        if not is_repeat and not candidate.holds(operation):
            larger = candidate.extended(operation, operations)
            if larger is not None and len(larger.rotations) % len(candidate.rotations) == 0:
                found.append(larger)
                yield larger
