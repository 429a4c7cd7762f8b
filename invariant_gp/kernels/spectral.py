"""Matern and heat kernels of the orbifold itself."""

import math

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from torch import Tensor, nn

from invariant_gp.kernels.base import KernelFeatures, MappedKernel, Slopes
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import like_input
from invariant_gp.symmetry.group import CrystalGroup


class SpectralKernel(MappedKernel):
    """`k(x, y) = sum_i S(lambda_i) e_i(x) e_i(y)`, for fractional points `... x n x d`.

    `S` is proportional to `(2 nu / l^2 + lambda)^(-nu - d/2)`, or to `exp(-lambda l^2 / 2)` for
    infinite `nu`. The kernel is then the Euclidean one summed over all images of `y`. It is
    scaled to a mean variance of 1 over the cell; special positions have more. The length scale
    `l` is in the cell's units.

    Args:
        group: The group.
        nu: The smoothness: any positive number, or `math.inf` for the heat kernel.
        num_functions: The minimum number of terms. It is rounded up to keep eigenspaces whole.
        **kwargs: As for any GPyTorch kernel with one length scale.
    """

    has_lengthscale = True

    def __init__(
        self, group: CrystalGroup, nu: float = 2.5, num_functions: int = 512, **kwargs: object
    ) -> None:
        if not nu > 0:
            raise ValueError(f"nu must be positive, or math.inf for the heat kernel; got {nu}.")
        if kwargs.get("ard_num_dims") not in (None, 1):
            raise ValueError("The spectral kernel is isotropic. Use OrbifoldKernel for ARD.")
        super().__init__(**kwargs)
        self.nu = nu
        self.basis = FourierBasis.whole_shells(group, num_functions)
        self.double()
        if "lengthscale_constraint" not in kwargs:
            self.lengthscale = torch.tensor(group.domain.size / 2, dtype=torch.float64)

    @property
    def spectrum(self) -> Tensor:
        """The variances `batch x 1 x m` of the basis functions' coefficients. They sum to 1."""
        basis = self.basis
        return matern_spectrum(basis.eigenvalues, self.lengthscale, self.nu, basis.input_dim)

    @property
    def feature_map(self) -> nn.Module:
        """The invariant Fourier basis."""
        return self.basis

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("Operations mix coordinates, so they cannot form a batch.")
        e1, e2 = self._map_pair(x1, x2, diag)
        weighted = e1 * self.spectrum
        return like_input((weighted * e2).sum(-1) if diag else weighted @ e2.mT, x1)

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The covariance of derivatives: the kernel's series over the basis's derivatives."""
        return self._rows(slopes) * self.spectrum @ self._rows(other).mT

    def sampling_features(self, x: Tensor) -> Tensor:
        """Exact features: the weighted basis."""
        return self.basis(x) * self.spectrum.sqrt()


def matern_spectrum(eigenvalues: Tensor, lengthscale: Tensor, nu: float, dim: int) -> Tensor:
    """The kernel's `S` at `m` eigenvalues, `... x m`, scaled to a sum of 1."""
    scaled = eigenvalues * lengthscale.square() / 2
    exponents = scaled if nu == math.inf else (nu + dim / 2) * torch.log1p(scaled / nu)
    return torch.softmax(-exponents.clamp(max=70), -1)  # the bound keeps a square root smooth


@GenKernelFeatures.register(SpectralKernel)
def _features(kernel: SpectralKernel, **_: int) -> KernelFeatures:
    return KernelFeatures(kernel, len(kernel.basis.eigenvalues))
