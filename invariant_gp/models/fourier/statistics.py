"""Sufficient statistics: all that a finite-rank GP needs from any amount of data."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp._arrays import ArrayLike
from invariant_gp.models.data import training_data
from invariant_gp.models.priors import NOISE_FLOOR
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.transform import ModeBox
from invariant_gp.symmetry.group import CrystalGroup


class Statistics(NamedTuple):
    """Weighted sums over `n` points, with `z = (y - offset) / scale` of mean 0 and variance 1."""

    moments: Tensor  # M: sum of w e(x), for all functions that products of two can hold
    projections: Tensor  # k x m: sum of w z e(x)
    squares: Tensor  # k: sum of w z^2
    num_points: Tensor  # n. The weights w sum to it.
    offset: Tensor  # k
    scale: Tensor  # k
    known_noise: Tensor  # k: the known variance of z at weight 1, or 0


def product_basis(group: CrystalGroup, basis: FourierBasis) -> FourierBasis:
    """The basis that holds every product of two of these functions."""
    return FourierBasis.up_to(group, 4 * float(basis.eigenvalues[-1]))


def accumulate(
    chunks: Iterable[tuple[ArrayLike, ...]],
    group: CrystalGroup,
    basis: FourierBasis,
    products: FourierBasis,
    independent: int | None = None,
) -> Statistics:
    """Sum over `(X, y)` or `(X, y, variance)` chunks, in one pass and one chunk's memory.

    The rows together carry the weight of so many `independent` ones; by default, of all.
    """
    narrow, wide = ModeBox(basis, group), ModeBox(products, group)
    sums: list[Tensor] = []
    kinds, count = set(), 0
    for X, y, *variance in chunks:
        if not len(X) and not len(y):
            continue
        x, values, variances = training_data(X, y, variance[0] if variance else None, group.dim)
        x, values = x.detach(), values.detach()
        kinds.add((x.ndim, x.shape[-1], values.shape[-1], variances is None))
        if len(kinds) > 1 or x.shape[1:] != (group.dim,):
            raise ValueError(
                f"Every chunk needs X of shape `n x {group.dim}` and the same kind of y."
            )
        if variances is not None and (values.shape[1] > 1 or not variances.all()):
            raise ValueError("On large data, known noise must be positive, and for one output.")
        weights = torch.ones_like(x[:, 0]) if variances is None else 1 / variances[:, 0]
        if not count:
            shift = values.mean(0)  # keeps a large offset from swamping the sums
        z = values - shift
        projections = torch.stack([narrow.analyze(x, weights * column) for column in z.T])
        terms = [wide.analyze(x, weights), projections, weights @ z**2]
        sums = [total + term for total, term in zip(sums, terms, strict=True)] if count else terms
        count += len(x)
    if not count:
        raise ValueError("The training data are empty. Give at least one chunk.")
    known_variance = count / sums[0][0]
    count = independent or count
    unit = count / sums[0][0]
    moments, projections, squares = (total * unit for total in sums)
    mean = projections[:, 0] / count
    squares = (squares - count * mean**2).clamp(min=0)
    scale = (squares / count).sqrt()
    scale = torch.where(scale > 1e-15 * shift.abs(), scale, 1)
    projections = (projections - mean[:, None] * moments[: projections.shape[1]]) / scale[:, None]
    known = torch.zeros_like(scale) if variances is None else known_variance / scale**2
    n = torch.tensor(count, dtype=torch.float64)
    return Statistics(moments, projections, squares / scale**2, n, shift + mean, scale, known)


def independent_rows(labels: Tensor, Y: Tensor) -> tuple[int, float]:
    """How many of `n x k` values are independent, and the share of variance within their orbits.

    Values that agree over their orbit are symmetry copies, and count once. Values that scatter
    are repeated measurements, and each counts.
    """
    counts = labels.bincount()
    means = Y.new_zeros(len(counts), Y.shape[1]).index_add_(0, labels, Y) / counts[:, None]
    scatter = torch.zeros_like(means).index_add_(0, labels, (Y - means[labels]) ** 2)
    shares = (scatter / Y.var(0)).nan_to_num(0, 0, 0)
    are_copies = shares.amax(1) <= NOISE_FLOOR[Y.dtype] * counts
    return int(torch.where(are_copies, 1, counts).sum()), float(shares.sum(0).max() / len(Y))
