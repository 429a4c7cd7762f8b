"""A Gaussian process prior conditioned on observed gradients.

Since `p(values, gradients) = p(gradients) p(values | gradients)`, gradient observations can
live in the kernel and the mean. The model around them holds values only, so all of BoTorch
(transforms, fantasies, sample paths) works on it unchanged.
"""

import math
from functools import partial
from typing import Any

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from botorch.utils.constraints import LogTransformedInterval
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from invariant_gp.kernels.base import (
    KernelFeatures,
    Slopes,
    evaluate,
    held,
    shift,
    slope_covariance,
)
from invariant_gp.support.arrays import cholesky
from invariant_gp.support.caches import once, remembered


class Observed(nn.Module):
    """Observed derivatives. Like training points they are data, which no `state_dict` replaces."""

    points: Tensor
    directions: Tensor
    owners: Tensor | None
    targets: Tensor

    def __init__(self, slopes: Slopes, targets: Tensor) -> None:
        super().__init__()
        for name, table in (slopes._asdict() | {"targets": targets}).items():
            self.register_buffer(name, table, persistent=False)

    def _load_from_state_dict(self, *args: object) -> None:  # type: ignore[override]
        """Ignore the observations that a `state_dict` of model format 1 holds."""


class ConditionedKernel(Kernel):
    """The covariance left once `slopes` are observed to be `targets`, with learned noise."""

    def __init__(self, prior: Kernel, slopes: Slopes, targets: Tensor) -> None:
        super().__init__()
        self.prior = prior
        self.observed = Observed(slopes, targets)
        self.raw_noise = nn.Parameter(torch.tensor(math.log(1e-2)))
        self.register_constraint("raw_noise", LogTransformedInterval(1e-7, 1e3))

    @property
    def slopes(self) -> Slopes:
        """Where, and along what, the derivatives were observed."""
        return Slopes(self.observed.points, self.observed.directions, self.observed.owners)

    def _cholesky(self) -> Tensor:
        def factorize() -> Tensor:
            covariance = slope_covariance(self.prior, self.slopes, self.slopes)
            return cholesky(covariance + torch.diag(self.raw_noise.exp().expand(len(covariance))))

        if self.training:
            return once(self, "factor", factorize)
        return once(self, "factor", lambda: remembered(self, "factor", factorize))

    def keep_factor(self, factor: Tensor) -> None:
        """Take the Cholesky factor of the derivatives' covariance from a trainer that has it."""
        remembered(self, "factor", lambda: factor.mT.contiguous().mT)  # as LAPACK stores it

    def slope_weights(self, X: Tensor, weights: Tensor) -> Tensor:
        """The derivatives' weights `G x 1` in the posterior mean, given the values' `n x 1`."""
        unexplained = self.residuals()[:, None] - self._cross(X).mT @ weights
        return torch.cholesky_solve(unexplained, self._cholesky())

    def _cross(self, other: Tensor | Slopes) -> Tensor:
        """The prior covariance `... x n x G` with the observed derivatives."""
        return once(self, other, lambda: slope_covariance(self.prior, self.slopes, other).mT)

    def _whitened(self, other: Tensor | Slopes) -> Tensor:
        return once(self.observed, other, lambda: _whiten(self._cholesky(), self._cross(other)))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        a = b = self._whitened(x1)
        if x1 is not x2:  # GPyTorch passes the training points second
            whiten = partial(self._whitened, x2)
            b = whiten() if self.training else remembered(self, "training points", whiten, x2)
        return evaluate(self.prior, x1, x2, diag) - ((a * b).sum(-1) if diag else a @ b.mT)

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The prior covariance of derivatives, less what the observed gradients explain."""
        a, b = self._whitened(slopes), self._whitened(other)
        return slope_covariance(self.prior, slopes, other) - a @ b.mT

    def shift(self, at: Tensor | Slopes) -> Tensor:
        """The prior's mean `... x n`, and what the observed derivatives add to it."""
        weights = torch.cholesky_solve(self.residuals()[:, None], self._cholesky())
        return shift(self.prior, at) + self._cross(at) @ weights[:, 0]

    def residuals(self) -> Tensor:
        """The `G` observed derivatives, less those of the prior mean."""
        return once(
            self, "residuals", lambda: self.observed.targets - shift(self.prior, self.slopes)
        )

    def log_evidence(self) -> Tensor:
        """The log density of the observed gradients under the prior."""
        factor = self._cholesky()
        whitened = _whiten(factor, self.residuals())
        return -(whitened.square() / 2 + factor.diagonal().log() + math.log(2 * math.pi) / 2).sum()

    def sampling_features(self, x: Tensor, prior_features: nn.Module, update: Any) -> Tensor:
        """Matheron's rule, applied to the prior's features and to the observation noise."""
        features = nn.functional.pad(prior_features(x), (0, len(update.weights)))
        return features - self._cross(x) @ update.weights


def _whiten(factor: Tensor, rows: Tensor) -> Tensor:
    flat = rows.reshape(-1, len(factor))
    return torch.linalg.solve_triangular(factor.T, flat, upper=True, left=False).reshape(rows.shape)


@GenKernelFeatures.register(ConditionedKernel)
@torch.no_grad()
def _features(kernel: ConditionedKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    prior, factor = gen_kernel_features(kernel.prior, num_inputs, num_outputs), kernel._cholesky()
    noise = torch.diag((kernel.raw_noise / 2).exp().expand(len(factor)))
    observed = torch.cat([kernel.slopes.of(prior)[1], noise], 1)
    update = held(weights=torch.cholesky_solve(observed, factor))
    return KernelFeatures(kernel, observed.shape[1], prior, update)
