"""Epsilon-nets and orbit graphs: the quotient space as a finite metric space."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from invariant_gp.support.arrays import ArrayLike, as_points, sobol
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import indices_within


def farthest_points(distances_from: Callable[[int], Tensor], gaps: Tensor, count: int) -> list[int]:
    """Greedily pick `count` candidates, each the farthest from all before it.

    Args:
        distances_from: Gives one candidate's distances to all `n` candidates.
        gaps: `n`, the candidates' distances to what is already taken; infinite if nothing is.
        count: How many to pick.
    """
    chosen = []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum(distances_from(chosen[-1]))
    return chosen


def epsilon_net(group: CrystalGroup, num_points: int) -> Tensor:
    """Points that cover the fundamental domain evenly: fractional, `num_points x d`."""
    candidates = group.project(uniform_points(group, 8 * num_points))
    positions = group.to_cartesian(candidates)

    # Two points of a convex domain are rarely much closer across its boundary, and the exceptions
    # cost only a little evenness. So the Euclidean distance, many times cheaper, is enough.
    def distances_from(index: int) -> Tensor:
        return (positions - positions[index]).norm(dim=1)

    return candidates[farthest_points(distances_from, positions[:, 0] + torch.inf, num_points)]


def uniform_points(group: CrystalGroup, count: int) -> Tensor:
    """Quasi-random fractional points `count x d` in the primitive cell."""
    return sobol(count, group.dim) @ torch.tensor(group.primitive.basis)


def image_pairs(
    group: CrystalGroup, x1: Tensor, x2: Tensor, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row in `x1`, row in `x2` and distance for each image of `x2` within `radius` of `x1`."""
    center = group.to_cartesian(group.domain.center)
    near = (group.to_cartesian(group.project(x1)) - center).numpy(force=True)
    images = group.domain.offsets(center, group.to_cartesian(x2)).numpy(force=True)
    low, high = near.min(0) - radius, near.max(0) + radius
    reach = np.linalg.norm(near, axis=1).max() + np.linalg.norm(images, axis=-1).max() + radius
    points, owners = [], []
    for shift in indices_within(group.lattice.cell, reach) @ group.lattice.cell:
        inside = ((images > low - shift) & (images < high - shift)).all(-1)
        points.append(images[inside] + shift)
        owners.append(np.nonzero(inside)[0])
    tree = KDTree(np.concatenate(points))
    pairs = KDTree(near).sparse_distance_matrix(tree, radius, output_type="ndarray")
    return pairs["i"], np.concatenate(owners)[pairs["j"]], pairs["v"]


def orbit_graph(group: CrystalGroup, points: ArrayLike, radius: float) -> csr_array:
    """Join the points whose orbits are closer than `radius`.

    Args:
        group: The group.
        points: `n x d`, fractional; for example from `epsilon_net`.
        radius: The longest edge, in the cell's units.

    Returns:
        A symmetric sparse `n x n` matrix of quotient distances, for `scipy.sparse.csgraph`.
    """
    x = as_points(points, group.dim, "points")
    rows, columns, lengths = image_pairs(group, x, x, radius)
    order = np.argsort(lengths)
    order = order[rows[order] < columns[order]]
    shortest = order[np.unique(rows[order] * len(x) + columns[order], return_index=True)[1]]
    upper = csr_array((lengths[shortest], (rows[shortest], columns[shortest])), (len(x), len(x)))
    return upper + upper.T
