"""The lattice of data over several cells, by indexing the peaks of their Fourier transform."""

import itertools

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from invariant_gp.errors import SymmetryError
from invariant_gp.models.group_finding.indexing import (
    STARTING_PEAKS,
    Indexing,
    Peaks,
    are_on,
    best_indexing,
    miller_indices,
)
from invariant_gp.models.group_finding.peaks import (
    MIN_CYCLES,
    MIN_RELATIVE_POWER,
    bragg_peaks,
    grid_size,
)
from invariant_gp.support.arrays import ArrayLike, as_tensor
from invariant_gp.symmetry.lattice import reduction

MIN_POINTS = 100  # `find_cell` refuses fewer, since it must resolve several cells
CLIPPED_SHARE = 0.005  # of the values at either end are clipped, to tame outliers like hot pixels
FEW_CELLS_ACROSS = 8  # across the data; over fewer cells, even a smooth random field has peaks
COMPARED_PAIRS = 20_000  # pairs of points whose values `check_repeats` compares; more cost time
MAX_REPEAT_MISFIT = 0.5  # the share of the signal's variance that may differ between adjacent cells
# This stricter share applies if the data span few cells and the lattice's evidence is not decisive.
MAX_DOUBTFUL_MISFIT = 0.05
DECISIVE_LOG_EVIDENCE = 12.0  # for a lattice; three more peaks on it give about this much
MAX_PASSES = 5  # of subtracting the peaks found; with sparse points, each pass reveals a few more
# For scattered points, peaks are sought up to this many times the longest reciprocal basis vector.
# It includes the second order, since a glide extinguishes the first.
MAX_ORDER = 2.5
MIN_INDEXED = 0.8  # of the peaks' power must lie on the lattice, or the data are refused
# The least-squares refinement of the lattice uses at most this many peaks and points. More would
# add time, and little precision.
POLISHING_PEAKS = 30
POLISHING_POINTS = 150_000
SEVERAL_LATTICES = (
    "The data's strong peaks lie on no single lattice, as with several grains, a quasicrystal or "
    "the streaks of a scan."
)
NO_LATTICE = (
    "Give one grain over three or more cells each way, without borders or artefacts. Scattered "
    "points may also be too sparse, or too few."
)


def find_cell(points: ArrayLike, values: ArrayLike) -> np.ndarray:
    """Find the lattice of data that cover several cells, on a grid or scattered.

    Candidate lattices are compared by the evidence that the peaks of the Fourier transform give
    them, and the best is fitted to the values by least squares.
    A slowly varying background is ignored.

    Args:
        points: Cartesian points `n x d` for `d` of 2 or 3, in any unit.
        values: Their `n` values, which may be noisy counts.

    Returns:
        The reduced primitive cell `d x d`, whose rows are lattice vectors in the points' unit and
        on their axes. The fractional points are `points @ inv(cell)`.

    Raises:
        SymmetryError: If the data show no lattice, or under two cells of it.
    """
    x, y, sides = in_unit_cube(points, values)
    reciprocal, evidence = _reciprocal_lattice(x, y, sides)
    cell = standard_cell(np.linalg.inv(reciprocal).T * sides)
    check_repeats(x * sides, y, cell, evidence)
    return cell


def standard_cell(cell: np.ndarray) -> np.ndarray:
    """The reduced, right-handed cell of a lattice, with its shortest vector first."""
    cell = reduction(cell) @ cell
    cell = cell[np.argsort(np.linalg.norm(cell, axis=1))]
    cell[0] *= np.sign(cell[0] @ np.ones(len(cell))) or 1
    cell[-1] *= np.sign(np.linalg.det(cell))
    return cell


def _reciprocal_lattice(
    x: np.ndarray, y: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, float]:
    """The reciprocal lattice and its log evidence, from strong peaks and those they hide.

    With few cells the strong peaks are broad, and with scattered points their power leaks into all
    frequencies. So they are subtracted, and the search is repeated. Scattered points have no
    aliases, so for them the search also goes beyond the Nyquist frequency.
    """
    peaks, grid = Peaks(*bragg_peaks(x, y, sides)), grid_size(x)
    period = np.full(len(sides), np.inf) if grid is None else grid - 1
    for _ in range(MAX_PASSES):
        lattices, evidence = indexed(peaks, period)
        reflections = peaks.frequencies[are_on(peaks.frequencies, lattices[-1])][:POLISHING_PEAKS]
        indices = miller_indices(reflections, lattices[-1])
        reciprocal, rest = _polished(lattices[-1], indices, x, y)
        if grid is not None and np.linalg.norm(reciprocal, axis=1).min() > 2 * FEW_CELLS_ACROSS:
            break
        reach = MAX_ORDER * np.linalg.norm(reciprocal / sides, axis=1).max() if grid is None else 0
        hidden, strengths = bragg_peaks(*rest, sides, reach)
        known = KDTree(np.vstack([peaks.frequencies, -peaks.frequencies]))
        is_new = (known.query(hidden)[0] > 1) & (strengths > MIN_RELATIVE_POWER * peaks.powers[0])
        if not is_new.any():
            break
        powers = np.append(peaks.powers, (len(x) / len(rest[0])) ** 2 * strengths[is_new])
        frequencies = np.vstack([peaks.frequencies, hidden[is_new]])
        peaks = Peaks(frequencies, powers).at(np.argsort(-powers))
    if peaks.powers @ are_on(peaks.frequencies, reciprocal) < MIN_INDEXED * peaks.powers.sum():
        raise SymmetryError(f"{SEVERAL_LATTICES} {NO_LATTICE}")
    return reciprocal, evidence


def indexed(peaks: Peaks, period: np.ndarray, shortest: float = 0.0) -> Indexing:
    """`best_indexing`, or an error that says what the peaks lack."""
    if (indexing := best_indexing(peaks, period, shortest)) is not None:
        return indexing
    directions = peaks.frequencies[:STARTING_PEAKS]
    rank = np.linalg.matrix_rank(directions, MIN_CYCLES) if len(directions) else 0
    dim = len(period)
    seen = f"repeat along only {rank} of {dim} axes" if 0 < rank < dim else "show no lattice"
    raise SymmetryError(f"The data {seen}, or under two cells of it. {NO_LATTICE}")


def in_unit_cube(points: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, ...]:
    """The scaled points, the values less a quadratic trend, and the lengths of the cube's sides."""
    x = as_tensor(points, "points").numpy(force=True)
    y = as_tensor(values, "values").numpy(force=True).ravel()
    if x.ndim != 2 or x.shape[1] not in (2, 3) or not MIN_POINTS <= len(x) == len(y):
        raise ValueError(
            f"Give {MIN_POINTS} or more points `n x 2` or `n x 3`, and `n` values; got "
            f"{x.shape} and {len(y)}."
        )
    sides = np.ptp(x, axis=0)
    spreads = np.linalg.eigvalsh(np.cov(x.T))
    if spreads[0] <= 1e-12 * spreads[-1]:
        raise ValueError("The points lie on a line or in a plane. Give only the axes that vary.")
    x, ends = (x - x.min(0)) / sides - 0.5, np.quantile(y, [CLIPPED_SHARE, 1 - CLIPPED_SHARE])
    y = y.clip(*ends) if np.ptp(ends) else y
    trend, centred = _trend_terms(x), y - y.mean()
    rest = centred - trend @ np.linalg.lstsq(trend.T @ trend, trend.T @ centred)[0]
    if rest.std() <= 1e-12 * np.abs(y).max():
        raise SymmetryError("The values are constant or a smooth trend, and so have no lattice.")
    return x, rest / rest.std(), sides


def _trend_terms(x: np.ndarray) -> np.ndarray:
    factors = itertools.combinations_with_replacement([np.ones(len(x)), *x.T], 2)
    return np.column_stack([first * second for first, second in factors])


def _polished(
    reciprocal: np.ndarray, indices: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Refine the reciprocal lattice `B` by least squares, which needs no window function.

    It takes Gauss-Newton steps on `sum over h of a_h cos(2 pi h.B x + b_h)`. It returns `B`, and
    the points that it used with their residuals.
    """
    rows = np.random.default_rng(0).permutation(len(x))[:POLISHING_POINTS]
    x, y, indices = x[rows], y[rows], np.unique(indices, axis=0)
    for _ in range(3):
        phases = 2 * np.pi * x @ (indices @ reciprocal).T
        design = np.hstack([cosines := np.cos(phases), sines := np.sin(phases), _trend_terms(x)])
        amounts = np.linalg.lstsq(design.T @ design, design.T @ y)[0]
        even, odd = amounts[: 2 * len(indices)].reshape(2, -1)
        slopes = 2 * np.pi * (cosines * odd - sines * even) @ indices
        design = np.hstack([design, (slopes[:, :, None] * x[:, None]).reshape(len(x), -1)])
        solution = np.linalg.lstsq(design.T @ design, design.T @ y)[0]
        step = solution[-reciprocal.size :].reshape(reciprocal.shape)
        reciprocal = reciprocal + step.clip(-0.1, 0.1)
    return reciprocal, (x, y - design @ solution)


def check_repeats(points: np.ndarray, y: np.ndarray, cell: np.ndarray, evidence: float) -> None:
    """Raise a `SymmetryError` unless the values repeat with the cell.

    Points one lattice vector apart must agree nearly as well as nearest neighbours do, compared
    with points at random offsets.
    """
    random = np.random.default_rng(0)
    y = 12**0.5 * rankdata(y) / len(y)  # ranks have no outliers; these have variance 1
    tree, rows = KDTree(points, balanced_tree=False), random.permutation(len(y))[:COMPARED_PAIRS]
    distances, neighbours = tree.query(points[rows], 2)

    def disagreement(offsets: np.ndarray) -> float:
        gaps, partners = tree.query(points[rows] + offsets)
        is_inside = gaps <= np.quantile(distances[:, 1], 0.9) * (1 + 1e-9)
        return float(np.mean((y[rows] - y[partners])[is_inside] ** 2)) if is_inside.any() else 2.0

    noise = np.mean(np.diff(y[neighbours]) ** 2)
    signal = disagreement(random.uniform(-1, 1, (len(rows), len(cell))) @ cell) - noise
    repeat_misfit = max(map(disagreement, cell)) - noise
    cells = np.ptp(points @ np.linalg.inv(cell), axis=0).min()
    is_doubtful = cells < FEW_CELLS_ACROSS and evidence < DECISIVE_LOG_EVIDENCE
    share = MAX_DOUBTFUL_MISFIT if is_doubtful else MAX_REPEAT_MISFIT
    allowed = share * signal + 6 * noise / len(rows) ** 0.5
    if cells < 2 or repeat_misfit > allowed:
        raise SymmetryError(f"The data show no lattice, or under two cells of it. {NO_LATTICE}")
