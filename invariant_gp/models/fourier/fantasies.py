"""Fantasy models of a `FourierGP`: dense GPs whose prior is the `FourierGP`'s posterior."""

from typing import Any

import torch
from botorch.settings import validate_input_scaling
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import to_linear_operator
from torch import Tensor, nn

from invariant_gp.models import priors
from invariant_gp.models.dense.posterior import ConditionedGP
from invariant_gp.models.transforms import fixed_standardize


def series_gp(model: Any, X: Tensor, Y: Tensor, Yvar: Tensor) -> ConditionedGP:
    """Condition a `FourierGP` on points, values, and noise variances of the standardised values."""
    (mean, root), scale = model.weights(), model.scale[:, None]
    transform = fixed_standardize(model.offset, model.scale)
    prior_mean = _SeriesMean(model.features, (mean / scale).squeeze(0))
    prior_kernel = _SeriesKernel(model, (root / scale[..., None]).squeeze(0))
    noise = Yvar.clamp(min=priors.NOISE_FLOOR[X.dtype])
    # BoTorch would warn that these few values are not standardised.
    with priors.small_fixed_noise(X.dtype), validate_input_scaling(False):
        fantasy = ConditionedGP(X, transform(Y)[0], noise, None, prior_kernel, prior_mean, None)
    fantasy.outcome_transform = transform
    return fantasy.eval()


class _SeriesMean(Mean):
    def __init__(self, basis: nn.Module, coefficients: Tensor) -> None:
        super().__init__()
        self.basis, self.coefficients = basis, coefficients

    def forward(self, x: Tensor) -> Tensor:
        return (self.basis(x) @ self.coefficients[..., None])[..., 0]


class _SeriesKernel(Kernel):
    def __init__(self, model: Any, root: Tensor) -> None:
        super().__init__()
        self.basis, self.root, self._source = model.features, root, [model]

    def _unresolved(self, x: Tensor) -> Tensor:
        """The variance `... x n` that the basis misses. Several outputs are the last batch axis."""
        (model,) = self._source
        variances = model.unresolved_at(x) / model.scale**2
        if model.num_outputs == 1:
            return variances[..., 0]
        return variances[..., 0, :, :].mT

    @property
    def dtype(self) -> torch.dtype:
        return self.root.dtype

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: object
    ) -> Any:
        a = self.basis(x1) @ self.root.mT
        b = a if x2 is None else self.basis(x2) @ self.root.mT
        own = self._unresolved(x1).expand(a.shape[:-1]) * (x2 is None)
        if diag:
            return (a * b).sum(-1) + own
        return to_linear_operator(a @ b.mT + (own.diag_embed() if x2 is None else 0))
