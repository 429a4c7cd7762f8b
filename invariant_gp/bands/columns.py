"""Many spectral GPs on the same k-points, which share their factorisations."""

import math
from itertools import product

import torch
from torch import Tensor

from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.models.series_gp import SeriesGP

# Each pair of a smoothness and a lengthscale is one candidate prior.
SMOOTHNESSES = 1.5, 3.0, 6.0, 12.0, math.inf  # the kernel's `nu`
LENGTHSCALES = 0.2, 0.3, 0.45, 0.7, 1.1, 1.7  # in units of the Brillouin zone's radius
# Divides the log evidences. No candidate is the true prior, so the evidence alone would put too
# much weight on one of them.
EVIDENCE_TEMPERATURE = 2.5
MIN_CANDIDATE_WEIGHT = 1e-3  # a candidate below this in every column is left out of the variances
JITTER = 1e-9  # relative to a column's variance; tiny, as the eigenvalues have no noise
MAX_DROPPED_VARIANCE = JITTER / 100  # the total share of the shortest waves, dropped for speed
MIN_VARIANCE = 1e-24  # avoids a division by zero for a constant column
OFFSET_VARIANCE = 100.0  # the prior variance of a column's mean, relative to the column's variance


class ColumnGPs:
    """Fits each column of `n x m` values by averaging over candidate `SpectralKernel`s.

    For each candidate prior `K`, a column's variance is `s = y.K^-1 y / n`, and its log evidence
    is `-(n log s + log det K) / 2`. The candidates' means and variances are weighted by
    their tempered evidence. Leaving point i out gives the error `(K^-1 y)_i / K^-1_ii` and the
    variance `s / K^-1_ii` (Rasmussen and Williams, 2006, section 5.4.2).

    A column's prior mean is `b t` for its trend `t`. The slope `b = t.K^-1 y / t.K^-1 t` is that of
    generalised least squares, kept between 0 and 1, so that a useless trend does no harm.

    Args:
        features: The basis at the k-points, `n x F`.
        spectra: The candidates' variances of the basis functions, `c x F`.
        values: `n x m`.
        trends: `n x m`: a guess at each column, up to a constant. By default there is none.

    Attributes:
        left_out: The leave-one-out means and variances, each `n x m`.
    """

    def __init__(
        self, features: Tensor, spectra: Tensor, values: Tensor, trends: Tensor | None = None
    ) -> None:
        count, trends = len(values), torch.zeros_like(values) if trends is None else trends
        candidates = [SeriesGP(features, spectrum, JITTER) for spectrum in spectra]
        factors = torch.stack([candidate.factor for candidate in candidates])
        inverses, centred = torch.cholesky_inverse(factors), trends - trends.mean(0)
        residuals, pulls = values - values.mean(0), inverses @ centred
        slopes = (pulls * residuals).sum(1) / (pulls * centred).sum(1).clamp(min=MIN_VARIANCE)
        slopes = slopes.clamp(0, 1)  # candidates x columns
        residuals = residuals - slopes[:, None] * centred
        weights = inverses @ residuals
        scales = ((weights * residuals).sum(1) / count).clamp(min=MIN_VARIANCE)
        log_determinants = 2 * factors.diagonal(0, 1, 2).log().sum(1, keepdim=True)
        log_evidences = -(count * scales.log() + log_determinants) / 2
        shares = (log_evidences / EVIDENCE_TEMPERATURE).softmax(0)
        self._slopes = (shares * slopes).sum(0)
        self._offsets = (values - self._slopes * trends).mean(0)
        weights, self._scales = shares[:, None] * weights, shares * scales
        precisions = inverses.diagonal(0, 1, 2)
        errors = (weights / precisions[..., None]).sum(0)
        self.left_out = values - errors, precisions.reciprocal().T @ self._scales
        self.coefficients = sum(map(SeriesGP.coefficients, candidates, weights))
        self._used = (shares.amax(1) > MIN_CANDIDATE_WEIGHT).nonzero()[:, 0]
        self._candidates = [candidates[row] for row in self._used]

    def mean(self, features: Tensor, trends: Tensor | float = 0.0) -> Tensor:
        """The posterior means `k x m`, from the basis `k x F` and the trends at new points."""
        return self._offsets + self._slopes * trends + features @ self.coefficients

    def variance(self, features: Tensor) -> Tensor:
        """The posterior variances `k x m`."""
        variances = torch.stack([candidate.variance(features) for candidate in self._candidates], 1)
        return variances.clamp(min=JITTER) @ self._scales[self._used]


@torch.no_grad()
def candidate_spectra(kernel: SpectralKernel, radius: float) -> Tensor:
    """The kernel's spectra `c x F` for each smoothness and lengthscale, with an unknown mean."""
    spectra = []
    for kernel.nu, length in product(SMOOTHNESSES, LENGTHSCALES):
        kernel.lengthscale = torch.tensor(length * radius, dtype=torch.float64)
        varying = kernel.spectrum[0, 1:]
        shares = varying / varying.sum()
        shares[shares.flip(0).cumsum(0).flip(0) < MAX_DROPPED_VARIANCE] = 0
        spectra.append(torch.cat([shares.new_full((1,), OFFSET_VARIANCE), shares]))
    return torch.stack(spectra)
