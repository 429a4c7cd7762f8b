"""A prior that has already seen the gradients.

Since `p(values, gradients) = p(gradients) p(values | gradients)`, gradient observations can
live in the kernel and the mean. The model around them holds values only, so all of BoTorch
(transforms, fantasies, sample paths) works on it unchanged.
"""

import math
from typing import Any

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from botorch.utils.constraints import LogTransformedInterval
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from invariant_gp.kernels.base import CachingKernel, KernelFeatures, Slopes, held, slope_covariance


class ConditionedKernel(CachingKernel):
    """The covariance left once `slopes` are observed to be `targets`, with learned noise."""

    def __init__(self, prior: Kernel, slopes: Slopes, targets: Tensor) -> None:
        super().__init__()
        self.prior = prior
        self.observed = held(**slopes._asdict(), targets=targets)
        self.raw_noise = nn.Parameter(torch.tensor(math.log(1e-2)))
        self.register_constraint("raw_noise", LogTransformedInterval(1e-7, 1e3))

    def _clear_cache(self) -> None:
        self._cache = {}

    @property
    def slopes(self) -> Slopes:
        """Where, and along what, the derivatives were observed."""
        return Slopes(self.observed.points, self.observed.directions)

    def _cholesky(self) -> Tensor:
        if "cholesky" in self._cache:
            return self._cache["cholesky"]
        covariance = slope_covariance(self.prior, self.slopes, self.slopes)
        factor = psd_safe_cholesky(
            covariance + torch.diag(self.raw_noise.exp().expand(len(covariance)))
        )
        if not self.training:
            factor = self._cache["cholesky"] = factor.detach()
        return factor

    def _cross(self, other: Tensor | Slopes) -> Tensor:
        """The prior covariance `... x n x G` with the observed derivatives."""
        return slope_covariance(self.prior, self.slopes, other).mT

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        factor = self._cholesky()
        a = _whiten(factor, self._cross(x1))
        b = a if x1 is x2 else _whiten(factor, self._cross(x2))
        return to_dense(self.prior(x1, x2, diag=diag)) - ((a * b).sum(-1) if diag else a @ b.mT)

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The same subtraction, for derivatives."""
        a, b = (_whiten(self._cholesky(), self._cross(side)) for side in (slopes, other))
        return slope_covariance(self.prior, slopes, other) - a @ b.mT

    def shift(self, x: Tensor) -> Tensor:
        """What the observed derivatives add to the mean: `... x n`."""
        weights = torch.cholesky_solve(self.observed.targets[:, None], self._cholesky())
        return self._cross(x) @ weights[:, 0]

    def log_evidence(self) -> Tensor:
        """`log p(gradients)`."""
        factor = self._cholesky()
        whitened = _whiten(factor, self.observed.targets)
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
