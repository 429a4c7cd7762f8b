"""Many spectral GPs on the same k-points, which share their factorisations."""

import math
from itertools import product

import torch
from torch import Tensor

from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.support.arrays import cholesky

SMOOTHNESSES = 1.0, 1.5, 2.5, 4.0, math.inf
LENGTHS = 0.12, 0.2, 0.3, 0.45, 0.7, 1.1  # in units of the zone's radius
JITTER = 1e-9  # of a column's variance; the eigenvalues have no noise of their own
LEVEL = 100.0  # the prior variance of a column's mean, in the same unit


class ColumnGPs:
    """Fits each column of `n x m` values with the `SpectralKernel` that gives it most evidence.

    For each candidate prior `K`, a column's variance is `s = y.K^-1 y / n`, and its log evidence
    is `-(n log s + log det K) / 2`. Leaving point i out gives the error `(K^-1 y)_i / K^-1_ii`
    and the variance `s / K^-1_ii` (Rasmussen and Williams, 2006, section 5.4.2).

    Args:
        features: The basis at the k-points, `n x F`.
        spectra: The candidates' variances of the basis functions, `c x F`.
        values: `n x m`.

    Attributes:
        left_out: The leave-one-out means and variances, each `n x m`.
    """

    def __init__(self, features: Tensor, spectra: Tensor, values: Tensor) -> None:
        count, self._offsets = len(values), values.mean(0)
        covariances = torch.stack([features * spectrum @ features.T for spectrum in spectra])
        factors = cholesky(covariances + JITTER * torch.eye(count))
        inverses, centred = torch.cholesky_inverse(factors), values - self._offsets
        weights = inverses @ centred
        scales = ((weights * centred).sum(1) / count).clamp(min=1e-24)
        log_determinants = 2 * factors.diagonal(0, 1, 2).log().sum(1, keepdim=True)
        self._choices = (count * scales.log() + log_determinants).argmin(0)
        columns = torch.arange(values.shape[1])
        weights, self._scales = weights[self._choices, :, columns].T, scales[self._choices, columns]
        precisions = inverses.diagonal(0, 1, 2)[self._choices].T
        self.left_out = values - weights / precisions, self._scales / precisions
        self.coefficients = spectra[self._choices].T * (features.T @ weights)
        self._features, self._spectra, self._factors = features, spectra, factors

    def mean(self, features: Tensor) -> Tensor:
        """The posterior means `k x m`, from the basis `k x F` at new points."""
        return self._offsets + features @ self.coefficients

    def variance(self, features: Tensor) -> Tensor:
        """The posterior variances `k x m`."""
        variances = features.new_empty(len(features), len(self._choices))
        for choice in self._choices.unique():
            weighted = features * self._spectra[choice]
            root = torch.linalg.solve_triangular(
                self._factors[choice], self._features @ weighted.T, upper=False
            )
            left = (weighted * features).sum(1) - root.square().sum(0)
            variances[:, self._choices == choice] = left.clamp(min=JITTER)[:, None]
        return variances * self._scales


@torch.no_grad()
def candidate_spectra(kernel: SpectralKernel, radius: float) -> Tensor:
    """The kernel's spectra `c x F` for each smoothness and length, with an unknown constant."""
    spectra = []
    for kernel.nu, length in product(SMOOTHNESSES, LENGTHS):
        kernel.lengthscale = torch.tensor(length * radius, dtype=torch.float64)
        varying = kernel.spectrum[0, 1:]
        spectra.append(torch.cat([varying.new_full((1,), LEVEL), varying / varying.sum()]))
    return torch.stack(spectra)
