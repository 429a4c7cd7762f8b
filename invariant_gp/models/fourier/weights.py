"""Bayesian linear regression from a Gram matrix, with independent priors on the coefficients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp._arrays import cholesky

SMALLEST_HALF = 128  # below it, splitting a triangle saves nothing


class Solution(NamedTuple):
    """The posterior of `k x m` coefficients, each divided by its prior deviation."""

    mean: Tensor
    root: Tensor  # k x m x m, with covariance root.mT @ root; or k x 1 x m if that is diagonal
    pivots: Tensor  # of the Cholesky factor of the precision


@torch.no_grad()
def solve(gram: Tensor, projections: Tensor, variances: Tensor, noise: Tensor) -> Solution:
    """From `gram` `m x m`, or just its diagonal; `k x m` projections and variances; `k` noises."""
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


def log_evidence(
    gram: Tensor,
    projections: Tensor,
    variances: Tensor,
    noise: Tensor,
    squares: Tensor,
    count: Tensor,
) -> Tensor:
    """The log marginal likelihood, with exact first derivatives by the variances and the noise."""
    mean, root, pivots = solve(gram, projections, variances, noise)
    with torch.no_grad():
        misfit = (squares - (projections * mean * variances.sqrt()).sum(1)) / noise
        value = -(misfit + count * torch.log(2 * math.pi * noise)) / 2 - pivots.log().sum(1)
        resolved = 1 - root.norm(dim=1).square()
        by_variance = (mean.square() - resolved) / 2
        by_noise = (misfit - mean.square().sum(1) - count + resolved.sum(1)) / 2
    linear = (by_variance * variances.log()).sum() + (by_noise * noise.log()).sum()
    return value.sum() + linear - linear.detach()


def _inverse_lower(factor: Tensor) -> Tensor:
    """Invert lower triangles by halves, skipping the zeros that a general solve works through."""
    half = factor.shape[-1] // 2
    if half < SMALLEST_HALF:
        identity = torch.eye(factor.shape[-1]).to(factor)
        return torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = torch.zeros_like(factor)
    top = inverse[..., :half, :half] = _inverse_lower(factor[..., :half, :half])
    bottom = inverse[..., half:, half:] = _inverse_lower(factor[..., half:, half:])
    inverse[..., half:, :half] = -bottom @ (factor[..., half:, :half] @ top)
    return inverse
