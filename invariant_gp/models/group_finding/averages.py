"""Many noisy points as a few local averages, which keep their symmetry; and their coverage."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.lattice import reduction

WIDTH = 0.3  # of the nodes' spacing: every point counts, and neighbours share little of their noise
NEAR = 1.5  # mean spacings; 99.9% of a plane lies so near to random points
SAMPLE = 20_000  # points that are enough to tell noise from signal


def local_averages(
    x: np.ndarray, y: np.ndarray, cell: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian means of `n x d` fractional points and their `n` values, around about `count` nodes.

    The Gaussian is round, so that the averages have every symmetry of the values. Each stands at
    the centroid of its points, which allows for an uneven density of them.
    """
    change, dim = reduction(cell), len(cell)
    lengths = np.linalg.norm(change @ cell, axis=1)
    shape = np.maximum(lengths * (count / lengths.prod()) ** (1 / dim), 2).astype(int)
    steps, width = change / shape[:, None], WIDTH * (lengths / shape).mean()
    places = x @ np.linalg.inv(steps)
    sums = np.zeros((dim + 2, shape.prod()))
    for neighbour in itertools.product((-1, 0, 1), repeat=dim):
        nodes = places.round() + neighbour
        offsets = places - nodes
        weights = np.exp(-((offsets @ (steps @ cell) / width) ** 2).sum(1) / 2)
        slots = np.ravel_multi_index(tuple(nodes.astype(int).T), shape, mode="wrap")
        for row, values in enumerate([1.0, y, *offsets.T]):
            sums[row] += np.bincount(slots, weights * values, shape.prod())
    is_held = sums[0] > 0.1 * sums[0].mean()
    means = sums[1:, is_held] / sums[0, is_held]
    return (np.indices(shape).reshape(dim, -1)[:, is_held] + means[1:]).T @ steps, means[0]


def noise_share(x: np.ndarray, y: np.ndarray) -> float:
    """The share of the values' variance by which nearest neighbours in the cell differ."""
    rows = np.random.default_rng(0).permutation(len(x))[:SAMPLE]
    wrapped, values = x[rows] % 1 % 1, y[rows]
    pairs = KDTree(wrapped, boxsize=1).query(wrapped, 2)[1]
    return float(np.diff(values[pairs]).var() / 2 / y.var())


def covered_share(x: np.ndarray, cell: np.ndarray) -> float:
    """The share of the cell that is as near to `n x d` points as it would be to random ones."""
    dim, to_reduced = len(cell), np.linalg.inv(reduction(cell))
    lengths = np.linalg.norm(reduction(cell) @ cell, axis=1)
    tree = KDTree(x @ to_reduced % 1 % 1 * lengths, boxsize=lengths * (1 + 1e-12))
    distances = tree.query(sobol(1024, dim).numpy() * lengths)[0]
    return float((distances < NEAR * (lengths.prod() / len(x)) ** (1 / dim)).mean())
