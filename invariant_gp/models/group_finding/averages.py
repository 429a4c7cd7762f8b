"""Local averages of noisy points that keep their symmetry, and measures of noise and coverage."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.lattice import reduction

# The standard deviation of the averaging Gaussian, in node spacings. It is wide enough for every
# point to count, and narrow enough for neighbouring averages to share little of their noise.
AVERAGING_WIDTH = 0.3
COVERAGE_RADIUS = 1.5  # mean spacings; 99.9% of a plane lies within it of uniformly random points
MAX_NOISE_POINTS = 20_000  # a sample of this many points is enough to tell noise from signal


def local_averages(
    x: np.ndarray, y: np.ndarray, cell: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian means of `n x d` fractional points and their `n` values, around about `count` nodes.

    The Gaussian is isotropic, so that the averages have every symmetry of the values. Each average
    is placed at the centroid of its points, which allows for an uneven density of points.
    """
    change, dim = reduction(cell), len(cell)
    lengths = np.linalg.norm(change @ cell, axis=1)
    shape = np.maximum(lengths * (count / lengths.prod()) ** (1 / dim), 2).astype(int)
    steps, width = change / shape[:, None], AVERAGING_WIDTH * (lengths / shape).mean()
    places = x @ np.linalg.inv(steps)
    sums = np.zeros((dim + 2, shape.prod()))
    for neighbour in itertools.product((-1, 0, 1), repeat=dim):
        nodes = places.round() + neighbour
        offsets = places - nodes
        weights = np.exp(-((offsets @ (steps @ cell) / width) ** 2).sum(1) / 2)
        slots = np.ravel_multi_index(tuple(nodes.astype(int).T), shape, mode="wrap")
        for row, values in enumerate([1.0, y, *offsets.T]):
            sums[row] += np.bincount(slots, weights * values, shape.prod())
    has_points = sums[0] > 0.1 * sums[0].mean()
    means = sums[1:, has_points] / sums[0, has_points]
    return (np.indices(shape).reshape(dim, -1)[:, has_points] + means[1:]).T @ steps, means[0]


def noise_share(x: np.ndarray, y: np.ndarray) -> float:
    """The share of the values' variance that is noise, judged by how nearest neighbours differ."""
    rows = np.random.default_rng(0).permutation(len(x))[:MAX_NOISE_POINTS]
    wrapped, values = x[rows] % 1 % 1, y[rows]
    pairs = KDTree(wrapped, boxsize=1).query(wrapped, 2)[1]
    return float(np.diff(values[pairs]).var() / 2 / y.var())


def covered_share(x: np.ndarray, cell: np.ndarray) -> float:
    """The share of the cell within `COVERAGE_RADIUS` mean spacings of any of `n x d` points."""
    dim, to_reduced = len(cell), np.linalg.inv(reduction(cell))
    lengths = np.linalg.norm(reduction(cell) @ cell, axis=1)
    tree = KDTree(x @ to_reduced % 1 % 1 * lengths, boxsize=lengths * (1 + 1e-12))
    distances = tree.query(sobol(1024, dim).numpy() * lengths)[0]
    return float((distances < COVERAGE_RADIUS * (lengths.prod() / len(x)) ** (1 / dim)).mean())
