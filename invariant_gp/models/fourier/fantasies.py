"""Fantasies of the finite-rank model: a dense GP that has its posterior as the prior."""

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.settings import validate_input_scaling
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import to_linear_operator
from torch import Tensor, nn

from invariant_gp.models import priors
from invariant_gp.models.dense.posterior import ConditionedGP


def series_gp(
    basis: nn.Module,
    mean: Tensor,
    root: Tensor,
    unresolved: Tensor,
    transform: Standardize,
    *data: Tensor,
) -> SingleTaskGP:
    """Condition on points, values, and noise variances of the standardised values.

    The coefficients, less the offset, have the mean `k x m` and the covariance `root.mT @ root`.
    Each standardised value has a further variance `k` of its own, which is `unresolved`.
    """
    X, Y, Yvar = data
    scale = transform.stdvs[0, :, None]
    prior_mean = _SeriesMean(basis, (mean / scale).squeeze(0))
    prior_kernel = _SeriesKernel(basis, (root / scale[..., None]).squeeze(0), unresolved)
    noise = Yvar.clamp(min=priors.NOISE_FLOOR[X.dtype])
    # BoTorch would warn that these few values are not standardised.
    with priors.small_fixed_noise(X.dtype), validate_input_scaling(False):
        model = ConditionedGP(X, transform(Y)[0], noise, None, prior_kernel, prior_mean, None)
    model.outcome_transform = transform
    return model.eval()


class _SeriesMean(Mean):
    def __init__(self, basis: nn.Module, coefficients: Tensor) -> None:
        super().__init__()
        self.basis, self.coefficients = basis, coefficients

    def forward(self, x: Tensor) -> Tensor:
        return (self.basis(x) @ self.coefficients[..., None])[..., 0]


class _SeriesKernel(Kernel):
    def __init__(self, basis: nn.Module, root: Tensor, unresolved: Tensor) -> None:
        super().__init__()
        self.basis, self.root, self.unresolved = basis, root, unresolved[:, None].squeeze(0)

    @property
    def dtype(self) -> torch.dtype:
        return self.root.dtype

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any
    ) -> Any:
        a = self.basis(x1) @ self.root.mT
        b = a if x2 is None else self.basis(x2) @ self.root.mT
        own = self.unresolved.expand(a.shape[:-1]) * (x2 is None)
        if diag:
            return (a * b).sum(-1) + own
        return to_linear_operator(a @ b.mT + (own.diag_embed() if x2 is None else 0))
