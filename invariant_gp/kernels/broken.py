"""An invariant kernel plus a term that breaks the symmetry."""

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from gpytorch.kernels import AdditiveKernel
from torch import Tensor, nn

from invariant_gp.kernels.base import KernelFeatures, Slopes, slope_covariance


class BrokenSymmetryKernel(AdditiveKernel):
    """GPyTorch's sum of kernels, with derivatives and sampling features."""

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The sum rule."""
        return torch.stack([slope_covariance(term, slopes, other) for term in self.kernels]).sum(0)

    def sampling_features(self, x: Tensor, *terms: nn.Module) -> Tensor:
        """The terms' features, side by side."""
        return torch.cat([term(x) for term in terms], -1)


@GenKernelFeatures.register(BrokenSymmetryKernel)
def _features(kernel: BrokenSymmetryKernel, **sizes: int) -> KernelFeatures:
    terms = [gen_kernel_features(term, **sizes) for term in kernel.kernels]
    return KernelFeatures(kernel, sum(term.num_outputs for term in terms), *terms)
