"""The exact GP of a Fourier series at a few points, without GPyTorch's overhead."""

from functools import cached_property

import torch
from torch import Tensor

from invariant_gp.models.training.dense import GaussianLogDensity
from invariant_gp.support.arrays import cholesky


class SeriesGP:
    """`y = E w + noise` with `w ~ N(0, S)`, so that `K = E S E^T + noise I`.

    See Rasmussen and Williams (2006), sections 2.1 and 2.2.

    Args:
        features: `E`: the basis at the data's points, `n x F`.
        spectrum: The diagonal of `S`, `F`. Any zeros come last.
        noise: The noise variance.
    """

    def __init__(self, features: Tensor, spectrum: Tensor, noise: Tensor | float = 0.0) -> None:
        self._features, self._spectrum, self._noise = features, spectrum, noise

    @property
    def covariance(self) -> Tensor:
        """`K`, `n x n`."""
        noise = self._noise * torch.eye(len(self._features))
        return self._features * self._spectrum @ self._features.T + noise

    @cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor of `K`."""
        return cholesky(self.covariance)

    def log_evidence(self, values: Tensor) -> Tensor:
        """`log N(y | 0, K)` of `n x 1` values, which can be differentiated."""
        return GaussianLogDensity.apply(self.covariance, values)

    def coefficients(self, weights: Tensor) -> Tensor:
        """The posterior means `S E^T a` of the coefficients, `F x m`, given `a = K^-1 y`."""
        return self._spectrum[:, None] * (self._features.T @ weights)

    def variance(self, features: Tensor) -> Tensor:
        """The `k` posterior variances at new points, from the basis `k x F` there."""
        kept = slice(int(self._spectrum.count_nonzero()))
        covariance = (self._features[:, kept] * self._spectrum[kept]) @ features[:, kept].T
        root = torch.linalg.solve_triangular(self.factor, covariance, upper=False)
        return features[:, kept].square() @ self._spectrum[kept] - root.square().sum(0)
