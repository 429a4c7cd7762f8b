"""Bayesian linear regression from a Gram matrix, with independent priors on the coefficients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp.support.arrays import cholesky

MIN_BLOCK_SIZE = 128  # rows; inverting a triangular matrix in smaller blocks saves no time


class Regression(NamedTuple):
    """A linear regression of `k` outputs on `m` basis functions."""

    gram: Tensor  # m x m or k x m x m; or m, if it is diagonal
    projections: Tensor  # k x m
    variances: Tensor  # k x m: the coefficients' prior variances
    noise: Tensor  # k
    # k x R x R, lower triangular. The last R functions are fixed features times this matrix.
    mixing: Tensor | None = None


class Solution(NamedTuple):
    """The posterior of `k x m` coefficients, each divided by its prior standard deviation."""

    mean: Tensor
    root: Tensor  # k x m x m, with covariance root.mT @ root; or k x 1 x m if that is diagonal
    pivots: Tensor  # the diagonal of the precision's Cholesky factor


@torch.no_grad()
def solve(regression: Regression) -> Solution:
    """The posterior, whose precision is `I + S G S / noise` for prior standard deviations `S`."""
    gram, projections, variances, noise, _ = regression
    scales = (variances / noise[:, None]).sqrt()
    targets = scales * projections / noise[:, None].sqrt()
    if gram.ndim == 1:
        precision = 1 + scales**2 * gram
        return Solution(targets / precision, precision.rsqrt()[:, None], precision.sqrt())
    precision = (scales[:, :, None] * gram).mul_(scales[:, None, :])
    precision.diagonal(0, 1, 2).add_(1)
    norms = precision.diagonal(0, 1, 2).sqrt()  # so that any jitter is relative
    factor = cholesky(precision.div_(norms[:, :, None]).div_(norms[:, None, :]))
    del precision
    root = _inverse_lower(factor).div_(norms[:, None, :])
    mean = torch.cholesky_solve((targets / norms)[..., None], factor)[..., 0] / norms
    return Solution(mean, root, factor.diagonal(0, 1, 2) * norms)


def log_evidence(regression: Regression, squares: Tensor, count: Tensor) -> Tensor:
    """The log marginal likelihood, with exact first derivatives by the prior and the noise."""
    _, projections, variances, noise, mixing = regression
    mean, root, pivots = solve(regression)
    with torch.no_grad():
        misfit = (squares - (projections * mean * variances.sqrt()).sum(1)) / noise
        value = -(misfit + count * torch.log(2 * math.pi * noise)) / 2 - pivots.log().sum(1)
        resolved = 1 - root.norm(dim=1).square()
        by_variance = (mean.square() - resolved) / 2
        by_noise = (misfit - mean.square().sum(1) - count + resolved.sum(1)) / 2
    linear = (by_variance * variances.log()).sum() + (by_noise * noise.log()).sum()
    if mixing is not None:
        linear = linear + _mixing_gradient_term(mixing, mean, root)
    return value.sum() + linear - linear.detach()


def _mixing_gradient_term(mixing: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """A surrogate term whose derivative by `mixing` is that of the log evidence.

    By Fisher's identity, this is the posterior expectation of the log prior's derivative.
    """
    count = mixing.shape[-1]
    mean, root = mean[:, -count:, None], root[:, -count:, -count:]
    excess = mean @ mean.mT + root.mT @ root - torch.eye(count).to(root)
    change = torch.linalg.solve_triangular(mixing.detach(), mixing, upper=False)
    return (change * excess).sum()


def _inverse_lower(factor: Tensor) -> Tensor:
    """Invert lower triangles by halves, skipping the zeros that a general solve works through."""
    half = factor.shape[-1] // 2
    if half < MIN_BLOCK_SIZE:
        identity = torch.eye(factor.shape[-1]).to(factor)
        return torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = torch.zeros_like(factor)
    top = inverse[..., :half, :half] = _inverse_lower(factor[..., :half, :half])
    bottom = inverse[..., half:, half:] = _inverse_lower(factor[..., half:, half:])
    inverse[..., half:, :half] = -bottom @ (factor[..., half:, :half] @ top)
    return inverse
