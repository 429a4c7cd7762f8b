"""A dense GP whose prior is a Fourier series with Gaussian coefficients."""

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import to_linear_operator
from torch import Tensor

from invariant_gp.models import priors
from invariant_gp.representations.fourier import FourierBasis


def series_gp(
    basis: FourierBasis, mean: Tensor, root: Tensor, transform: Standardize, *data: Tensor
) -> SingleTaskGP:
    """Condition on points, values and noise variances, in the units that `transform` takes.

    The coefficients, less the offset, have the mean `k x m` and the covariance `root.mT @ root`.
    """
    X, Y, Yvar = data
    scale = transform.stdvs[0, :, None]
    prior_mean = _SeriesMean(basis, (mean / scale).squeeze(0))
    prior_kernel = _SeriesKernel(basis, (root / scale[..., None]).squeeze(0))
    with priors.small_fixed_noise(X.dtype):
        model = SingleTaskGP(X, *transform(Y, Yvar), None, prior_kernel, prior_mean, None)
    model.outcome_transform = transform
    return model.eval()


class _SeriesMean(Mean):
    def __init__(self, basis: FourierBasis, coefficients: Tensor) -> None:
        super().__init__()
        self.basis, self.coefficients = basis, coefficients

    def forward(self, x: Tensor) -> Tensor:
        return (self.basis(x) @ self.coefficients[..., None])[..., 0]


class _SeriesKernel(Kernel):
    def __init__(self, basis: FourierBasis, root: Tensor) -> None:
        super().__init__()
        self.basis, self.root = basis, root

    @property
    def dtype(self) -> torch.dtype:
        return self.root.dtype

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any
    ) -> Any:
        a = self.basis(x1) @ self.root.mT
        b = a if x2 is None else self.basis(x2) @ self.root.mT
        return (a * b).sum(-1) if diag else to_linear_operator(a @ b.mT)
