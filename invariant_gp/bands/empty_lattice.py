"""The bands of free electrons, a first guess at what lies between the calculated k-points."""

import math

import torch
from torch import Tensor

from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import indices_within


class EmptyLattice:
    """The lowest `count` values of `|k + G|^2`, over the reciprocal lattice vectors `G`.

    Up to a mass and an offset, these are the bands of the empty-lattice approximation. A weak
    potential changes a smooth sum over bands only in second order, though it opens gaps in first.
    """

    def __init__(self, group: CrystalGroup, count: int) -> None:
        self._group, self._count = group, count
        cell = group.lattice.cell
        # No point is farther than this from the lattice, so the ball below holds enough vectors.
        farthest = math.sqrt((cell**2).sum()) / 2
        radius = (3 * count * group.lattice.volume / (4 * math.pi)) ** (1 / 3)
        self._vectors = torch.tensor(indices_within(cell, radius + 2 * farthest) @ cell)

    def __call__(self, k: Tensor) -> Tensor:
        """The sorted squares `m x count` at `m x 3` fractional k-points."""
        in_first_zone = self._group.lattice.minimum_image(self._group.to_cartesian(k))
        squares = (in_first_zone[:, None] + self._vectors).square().sum(2)
        return squares.topk(self._count, largest=False).values


def offset_and_slope(levels: Tensor, squares: Tensor) -> Tensor:
    """The least-squares `(a, b)` of `e = a + b |k + G|^2`, for `n x bands` levels in any unit.

    The lowest few bands may be core or d levels, which free electrons lack. Up to half of the
    bands are therefore skipped, whichever number gives the smallest error.
    """
    count, fits = levels.shape[1], []
    for skipped in range((count + 1) // 2):
        free, calculated = squares[:, : count - skipped].flatten(), levels[:, skipped:].flatten()
        design = torch.stack([torch.ones_like(free), free], 1)
        line = design.pinverse() @ calculated
        fits.append((float((design @ line - calculated).std()), line))
    return min(fits, key=lambda fit: fit[0])[1]
