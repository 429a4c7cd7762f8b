"""Which lattice a list of Bragg peaks comes from, by the evidence of their positions.

A peak is either a reflection, which lies near a point or *node* of the reciprocal lattice, or a
stray, which may lie anywhere. Their likelihood ratio is `V p(miss)`, where `V` is the volume of the
reciprocal cell, and `miss` the distance to the nearest node. So a finer lattice explains more
peaks, but each less well. Frequencies count cycles across the data.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from invariant_gp.models.group_finding.peaks import MIN_CYCLES
from invariant_gp.symmetry.lattice import integer_basis, reduction

PEAK_ERROR = 0.12  # cycles; the typical distance of a weak peak's maximum from its node
DRIFT_ERROR = 0.003  # of a peak's frequency; the further error from a slowly drifting lattice
STUDENT_NU = 4  # degrees of freedom of Student's t for the miss; few, since drift also splits peaks
# Above this share of the strongest peak's power, the prior odds that a peak is a reflection grow in
# proportion to its power.
STRAY_POWER = 0.03
REFLECTION_SHARES = 0.5, 0.125, 0.03  # trial shares of the unexplained peaks that are reflections
MAX_ENLARGEMENT = 12  # the largest factor by which the cell's volume grows in one step
MIN_LOG_EVIDENCE = 3.0  # for a larger cell to be accepted: odds of about 20 to 1
STARTING_PEAKS = 6  # a first basis is sought among this many of the strongest peaks
MIN_UNALIASED_PIXELS = 12  # along a cell; with fewer, its harmonics may be aliased


class Peaks(NamedTuple):
    """`p x d` frequencies and their `p` powers, strongest first."""

    frequencies: np.ndarray
    powers: np.ndarray

    def at(self, rows: np.ndarray) -> "Peaks":
        """The peaks in these rows."""
        return Peaks(self.frequencies[rows], self.powers[rows])


class Indexing(NamedTuple):
    """Reciprocal lattices, each finer than the one before, and the log evidence for them."""

    lattices: list[np.ndarray]
    log_evidence: float


def best_indexing(peaks: Peaks, period: np.ndarray, shortest: float = 0.0) -> Indexing | None:
    """The indexing with the most evidence, or None if the peaks do not span the space.

    Args:
        peaks: The peaks.
        period: The `d` frequencies after which the spectrum of a grid repeats; or infinity.
        shortest: The least length of the first lattice's vectors, in units of the `period`.
    """
    found: list[Indexing] = []
    count, dim = peaks.frequencies.shape
    for rows in itertools.combinations(range(min(count, STARTING_PEAKS)), dim):
        basis = peaks.frequencies[list(rows)]
        is_known = any(are_on(basis, indexing.lattices[0]).all() for indexing in found)
        if is_known or not _is_resolved(basis):
            continue
        first = fitted(basis, peaks)
        if np.linalg.norm(first / period, axis=1).min() >= shortest:
            finer = refinements(first, peaks, peaks.powers[0], period)
            # The basis's own peaks lie on their nodes by construction, which is no evidence.
            evidence = log_evidence(first, peaks) - np.log1p(_likelihood_ratios(basis, first)).sum()
            found.append(Indexing(finer.lattices, evidence + finer.log_evidence))
    return max(found, key=lambda indexing: indexing.log_evidence, default=None)


def refinements(
    reciprocal: np.ndarray, peaks: Peaks, strongest: float, period: np.ndarray
) -> Indexing:
    """A lattice, and each finer one that a further peak calls for with enough evidence."""
    lattices, total = [reciprocal], 0.0
    is_stray = ~_are_explained(peaks.frequencies, reciprocal, period)
    for row in range(len(is_stray)):
        if not is_stray[row]:
            continue
        odds = _prior_odds(peaks.powers[is_stray], strongest)
        fractions = peaks.frequencies[row] @ np.linalg.inv(lattices[-1])
        nodes = {m: (m * fractions).round() for m in range(2, MAX_ENLARGEMENT + 1)}
        evidences = {
            m: _refinement_evidence(lattices[-1], node, m, peaks.frequencies[is_stray], odds)
            for m, node in nodes.items()
            if math.gcd(m, *node.astype(int)) == 1
            and _is_near((node / m - fractions) @ lattices[-1], peaks.frequencies[row])
        }
        index = max(evidences, key=evidences.__getitem__, default=None)
        if index is None or evidences[index] < MIN_LOG_EVIDENCE:
            continue
        generators = np.vstack([index * np.eye(len(period)), nodes[index]]).astype(int)
        finer = integer_basis(generators) / index @ lattices[-1]
        if _is_resolved(finer):
            lattices.append(reduction(finer) @ finer)
            total += evidences[index]
            is_stray = ~_are_explained(peaks.frequencies, lattices[-1], period)
    return Indexing(lattices, total)


def log_evidence(reciprocal: np.ndarray, peaks: Peaks) -> float:
    """`sum of log(1 + odds V p(miss))` over the peaks, relative to all being strays."""
    odds = _prior_odds(peaks.powers, peaks.powers[0])
    return float(np.log1p(odds * _likelihood_ratios(peaks.frequencies, reciprocal)).sum())


def are_on(frequencies: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
    """Whether each peak is likelier to be a reflection of the lattice than a stray."""
    return _likelihood_ratios(frequencies, reciprocal) > 1


def miller_indices(frequencies: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
    """The Miller indices of the node that is nearest to each peak."""
    return (frequencies @ np.linalg.inv(reciprocal)).round()


def fitted(reciprocal: np.ndarray, peaks: Peaks) -> np.ndarray:
    """The reduced lattice, fitted to its reflections by least squares weighted by their power."""
    reciprocal = reduction(reciprocal) @ reciprocal
    for _ in range(3):  # each pass reaches higher orders
        indices = miller_indices(peaks.frequencies, reciprocal)
        weights = (are_on(peaks.frequencies, reciprocal) * np.sqrt(peaks.powers))[:, None]
        misses = peaks.frequencies - indices @ reciprocal
        reciprocal = reciprocal + np.linalg.lstsq(weights * indices, weights * misses)[0]
    return reciprocal


def _refinement_evidence(
    reciprocal: np.ndarray, node: np.ndarray, index: int, strays: np.ndarray, odds: np.ndarray
) -> float:
    """The log odds that the multiples of `node / index` are reflections as well.

    There are about `index^(d-1)` such lattices, and together they have the prior `1 / index^2`.
    """
    multiples = np.arange(1, index)[:, None, None] * node / index
    ratios = odds * _likelihood_ratios(strays - multiples @ reciprocal, reciprocal, strays).mean(0)
    likeliest = max(np.log1p(share * (ratios - 1)).sum() for share in REFLECTION_SHARES)
    return float(likeliest - (len(node) + 1) * np.log(index))


def _likelihood_ratios(
    frequencies: np.ndarray, reciprocal: np.ndarray, peaks: np.ndarray | None = None
) -> np.ndarray:
    """`V p(miss)` for `... x d` frequencies, with the errors of `peaks`, or else their own."""
    dim, errors = len(reciprocal), _position_errors(frequencies if peaks is None else peaks)
    misses = frequencies - miller_indices(frequencies, reciprocal) @ reciprocal
    gamma_ratio = math.gamma((STUDENT_NU + dim) / 2) / math.gamma(STUDENT_NU / 2)
    constant = gamma_ratio / (STUDENT_NU * np.pi) ** (dim / 2)
    shape = (1 + (misses**2).sum(-1) / errors**2 / STUDENT_NU) ** (-(STUDENT_NU + dim) / 2)
    return abs(np.linalg.det(reciprocal)) * constant * shape / errors**dim


def _position_errors(frequencies: np.ndarray) -> np.ndarray:
    return np.hypot(PEAK_ERROR, DRIFT_ERROR * np.linalg.norm(frequencies, axis=-1))


def _is_near(miss: np.ndarray, frequency: np.ndarray) -> bool:
    """Whether a node is within three standard errors of a peak, and so worth testing."""
    return bool(np.linalg.norm(miss) < 3 * _position_errors(frequency))


def _prior_odds(powers: np.ndarray, strongest: float) -> np.ndarray:
    """The prior odds that a peak is a reflection."""
    return (powers / (STRAY_POWER * strongest)).clip(min=1)


def _is_resolved(reciprocal: np.ndarray) -> bool:
    """Whether the data span about two cells of the lattice or more, in every direction."""
    if abs(np.linalg.det(reciprocal)) < 1:
        return False
    return bool(np.linalg.norm(reduction(reciprocal) @ reciprocal, axis=1).min() > MIN_CYCLES)


def _are_explained(
    frequencies: np.ndarray, reciprocal: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """Whether each peak is on the lattice, or is a harmonic that a coarse grid has folded back."""
    if np.abs(reciprocal / period).max() < 1 / MIN_UNALIASED_PIXELS:
        return are_on(frequencies, reciprocal)
    folds = np.array(list(itertools.product((-1, 0, 1), repeat=len(period)))) * period
    aliases = _likelihood_ratios(frequencies + folds[:, None], reciprocal, frequencies).mean(0)
    return are_on(frequencies, reciprocal) | (aliases > 1)
