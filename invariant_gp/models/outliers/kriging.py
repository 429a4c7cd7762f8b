"""Predicting each value and gradient from its nearest neighbours, without training a model."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from invariant_gp.kernels.matern import MaternProfile
from invariant_gp.support.arrays import cholesky, in_chunks

NEIGHBOURS = 16  # that predict a row; more hardly predict better, and the cost is cubic in them
LENGTH_SCALE = 3.0  # times the distance to the farthest neighbour; a long one acts like a spline
LEVEL_VARIANCE = 10.0  # of the unknown constant in a neighbourhood, relative to the kernel's
IGNORED_VARIANCE = 1e10  # the noise variance given to an observation that should have no effect
# Near a cusp all neighbours look wrong, but some must remain to predict from.
MAX_IGNORED_SHARE = 1 / 3  # of the neighbours
# A local median is taken over this many rows that are consecutive in the k-d tree's order, and so
# lie close together.
MEDIAN_BLOCK_ROWS = 16


class LocalKriging:
    """Local kriging with a Matern 5/2 kernel, in coordinates where equivalent points coincide.

    Args:
        places: The points in those coordinates, `n x F`.
        tangents: `n x G x F`: the derivatives of `places` along `G` directions; `G` may be 0.
        observed: `n x (1 + G)`: each point's value and derivatives, with NaN where unknown.
    """

    def __init__(self, places: Tensor, tangents: Tensor, observed: Tensor) -> None:
        self._places, self._tangents, self.observed = places, tangents, observed
        self._tree = KDTree(self._places.numpy(), balanced_tree=False, compact_nodes=False)

    def nearest(self, rows: Tensor) -> Tensor:
        """The other rows `m x k` that lie nearest to each of `m` rows, the nearest first."""
        count = min(NEIGHBOURS + 1, len(self._places))
        found = torch.from_numpy(self._tree.query(self._places[rows].numpy(), count)[1])
        itself_last = (found == rows[:, None]).argsort(dim=1, stable=True)
        return found.gather(1, itself_last[:, :-1])

    def offsets_from_local_medians(self) -> Tensor:
        """Each observation `n x (1 + G)` minus the median of a few nearby. This is fast."""
        order = torch.from_numpy(self._tree.indices)
        padded = torch.cat([order, order.flip(0)[: -len(order) % MEDIAN_BLOCK_ROWS]])
        medians = self.observed[padded.view(-1, MEDIAN_BLOCK_ROWS)].nanmedian(1).values
        errors = self.observed.clone()
        errors[order] -= medians.repeat_interleave(MEDIAN_BLOCK_ROWS, 0)[: len(order)]
        return errors

    def errors(
        self, rows: Tensor, neighbours: Tensor, doubts: Tensor, noise: float
    ) -> tuple[Tensor, ...]:
        """The prediction errors `m x (1 + G)`, and the predictions' standard deviations.

        The kernel's amplitude is not fitted, so only ratios of standard deviations matter.

        Args:
            rows: The `m` rows to predict.
            neighbours: The `m x k` rows to predict them from.
            doubts: For each of the `n` rows, 0 if it is trusted, or else how wrong it looks.
            noise: The variance of the noise, relative to the kernel's.
        """
        size = (NEIGHBOURS + 1) * self.observed.shape[1]
        cost = size * max(size, self._places.shape[1]) * 8  # small chunks stay in the cache
        members = torch.cat([rows[:, None], neighbours], 1)
        return in_chunks(lambda some: self._errors(some, doubts, noise), members, cost).unbind(1)

    def _errors(self, members: Tensor, doubts: Tensor, noise: float) -> Tensor:
        neighbours, width = members[:, 1:], self.observed.shape[1]
        covariance = _covariance(self._places[members], self._tangents[members])
        variances = covariance.diagonal(0, 1, 2)
        variances += noise * variances.clamp(min=noise, max=1)
        covariance[:, ::width, ::width] += LEVEL_VARIANCE

        centred = self.observed[members]
        centred[..., 0] -= centred[:, 1:, 0].nanmedian(1, keepdim=True).values
        is_unused = centred[:, 1:].isnan() | _is_ignored(doubts[neighbours])[..., None]
        variances[:, width:] += IGNORED_VARIANCE * is_unused.flatten(1)
        known = centred[:, 1:].masked_fill(is_unused, 0).flatten(1)[..., None]

        cross = covariance[:, width:, :width]
        factor = cholesky(covariance[:, width:, width:])
        whitened = torch.linalg.solve_triangular(factor, torch.cat([known, cross], 2), upper=False)
        predicted = (whitened[..., :1] * whitened[..., 1:]).sum(1)
        unexplained = variances[:, :width] - whitened[..., 1:].square().sum(1)
        return torch.stack([centred[:, 0] - predicted, unexplained.clamp(min=1e-12).sqrt()], 1)


def _is_ignored(doubts: Tensor) -> Tensor:
    """Which of the `m x k` neighbours to leave out: the most doubtful, up to a limit."""
    ranks = doubts.argsort(1, descending=True).argsort(1)
    return (doubts > 0) & (ranks < MAX_IGNORED_SHARE * doubts.shape[1])


def _covariance(places: Tensor, tangents: Tensor) -> Tensor:
    """The covariance of the value and `G` derivatives at each of `m x k x F` places, in turn.

    The kernel is `kappa(s)` with `s = |a - b|^2`. The covariance of the derivative along `u` at `a`
    with the value at `b` is `2 kappa' (a - b).u`. With the derivative along `v` at `b`, it is
    `4 kappa'' ((a - b).u) ((b - a).v) - 2 kappa' u.v`.
    """
    offsets = places - places[:, :1]
    lengths = LENGTH_SCALE * offsets.norm(dim=2).amax(1)[:, None, None]
    lengths = lengths.where(lengths > 1e-6, 1.0)  # all the neighbours repeat one point
    offsets, tangents = offsets / lengths, tangents / lengths[..., None]
    squares = torch.cdist(offsets, offsets, compute_mode="use_mm_for_euclid_dist").square()
    values = MaternProfile.apply(squares, 0)
    if not tangents.shape[2]:
        return values
    first, second = (MaternProfile.apply(squares, order)[:, :, None] for order in (1, 2))
    projections = torch.einsum("migf,mjf->migj", tangents, offsets)
    along = torch.einsum("migi->mig", projections)[..., None] - projections
    mixed = 2 * first * along
    slopes = 4 * (second * along)[..., None] * along.permute(0, 3, 1, 2)[:, :, None]
    slopes -= 2 * first[..., None] * torch.einsum("migf,mjhf->migjh", tangents, tangents)
    of_values = torch.cat([values[..., None], mixed.permute(0, 3, 1, 2)], 3)[:, :, None]
    of_slopes = torch.cat([mixed[..., None], slopes], 4)
    return torch.cat([of_values, of_slopes], 2).flatten(3).flatten(1, 2)
