"""A spectral kernel on the crystal's columns, times another kernel on the further ones."""

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from gpytorch.kernels import ProductKernel
from torch import Tensor, nn

from invariant_gp.kernels.base import KernelFeatures, Slopes, slope_covariance


class SeparableKernel(ProductKernel):
    """GPyTorch's product of a `SpectralKernel` and one more, with derivatives and features."""

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The covariance of derivatives, by the product rule on the two kernels."""
        points = other.points if isinstance(other, Slopes) else other
        f, g = (factor(slopes.points, points).to_dense() for factor in self.kernels)
        df, dg = (slope_covariance(factor, slopes, points) for factor in self.kernels)
        if not isinstance(other, Slopes):
            return df * g + f * dg
        fd, gd = (slope_covariance(factor, other, slopes.points).mT for factor in self.kernels)
        dfd, dgd = (slope_covariance(factor, slopes, other) for factor in self.kernels)
        return dfd * g + df * gd + fd * dg + f * dgd

    def sampling_features(self, x: Tensor, crystal: nn.Module, further: nn.Module) -> Tensor:
        """Each cosine and sine of the further columns, times one basis function.

        Each basis function gets waves in proportion to its standard deviation, and is reweighted.
        """
        waves, basis = further(x), crystal(x)
        count = waves.shape[-1] // 2
        shares = self.kernels[0].spectrum.detach().sqrt().reshape(-1, basis.shape[-1]).mean(0)
        quantiles = (torch.arange(count).to(shares) + 0.5) / count
        assigned = torch.searchsorted(shares.cumsum(0) / shares.sum(), quantiles).repeat(2)
        variances = waves.detach().reshape(-1, 2, count)[0].square().sum(0)  # equal at all points
        totals = torch.zeros_like(shares).index_add(0, assigned[:count], variances)
        return basis[..., assigned] * waves / totals[assigned].sqrt()


@GenKernelFeatures.register(SeparableKernel)
def _features(kernel: SeparableKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    factors = [
        gen_kernel_features(factor, num_inputs, 4 * num_outputs) for factor in kernel.kernels
    ]
    return KernelFeatures(kernel, factors[1].num_outputs, *factors)
