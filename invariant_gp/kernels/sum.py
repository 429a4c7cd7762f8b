"""Sums of this package's kernels."""

from typing import Any

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from gpytorch.kernels import AdditiveKernel
from torch import Tensor, nn

from invariant_gp.kernels.base import (
    KernelFeatures,
    Slopes,
    evaluate,
    shift,
    slope_covariance,
    weighted_sum,
)
from invariant_gp.support.caches import one_pass


class SumKernel(AdditiveKernel):
    """GPyTorch's sum of kernels, with derivatives and sampling features."""

    @one_pass()
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        return sum(evaluate(term, x1, x2, diag) for term in self.kernels)  # type: ignore[return-value]

    def shift(self, at: Tensor | Slopes) -> Tensor | float:
        """The sum of the terms' means."""
        return sum(shift(term, at) for term in self.kernels)

    @one_pass()
    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The covariance of derivatives, summed over the terms."""
        return sum(slope_covariance(term, slopes, other) for term in self.kernels)  # type: ignore[return-value]

    @one_pass()
    def sampling_features(self, x: Tensor, *terms: nn.Module) -> Tensor:
        """The terms' features, side by side."""
        return torch.cat([term(x) for term in terms], -1)

    def sampling_sum(self, x: Tensor, weights: Tensor, *terms: Any) -> Tensor:
        """The weighted sum of all terms' random features."""
        parts = zip(terms, weights.split([term.num_outputs for term in terms], -1), strict=True)
        return torch.stack([weighted_sum(term, x, part) for term, part in parts]).sum(0)


@GenKernelFeatures.register(SumKernel)
def _features(kernel: SumKernel, **sizes: int) -> KernelFeatures:
    terms = [gen_kernel_features(term, **sizes) for term in kernel.kernels]
    return KernelFeatures(kernel, sum(term.num_outputs for term in terms), *terms)
