"""The exact GP of one property of crystals, for given hyperparameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.linalg import lapack
from torch import Tensor

from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.representations.orbits import Orbits, joined
from invariant_gp.support.arrays import Z_95
from invariant_gp.support.progress import with_progress

MEAN_VARIANCE = 1.0  # the prior variance of the unknown constant mean of standardised values
# An error bar is multiplied by `1 + UNSEEN_WIDENING * u`, for a share `u` of atoms whose element is
# not in the data. Without it, a model that knew no oxide covered only 60% of the oxides' energies.
UNSEEN_WIDENING = 2.0
# An error bar stops growing at this distance from the centre of the training crystals, in units of
# the distance of the farthest of them.
MAX_REMOTENESS = 10.0
MAX_RESIDUAL = 3.0  # standard deviations; a row with a larger one is down-weighted by more noise
OUTLIER_REACH = 0.1  # length scales; within this of a down-weighted row, the error bars are wider
ORBITS_AT_ONCE = 4096  # orbits that are predicted in one chunk, which bounds the memory


@dataclass(frozen=True)
class Process:
    """A GP of standardised values, `(y - offset) / scale`, conditioned on `n` crystals.

    Attributes:
        nugget: The variance of what the features cannot explain. It belongs to the property of
            every crystal, and so is part of each error bar.
        noise: `n` further variances: known ones, and those that down-weight outliers.
        outlier_noise: The part of `noise` that down-weights suspected outliers.
        widening: The factor on the error bars that cross-validation calls for. With None, the
            error bars are the GP's own, and are not widened for any reason.
    """

    kernel: OrbitCovariance
    nugget: Tensor
    crystals: Orbits
    targets: Tensor
    noise: Tensor
    outlier_noise: Tensor
    offset: Tensor
    scale: Tensor
    widening: Tensor | None

    @cached_property
    def whitener(self) -> Tensor:
        """The inverse `n x n` of the Cholesky factor of the data's covariance."""
        prior = prior_covariance(self.kernel, self.crystals, self.crystals)
        return inverse_factor(prior, self.nugget + self.noise)

    @torch.no_grad()
    def moments(self, crystals: Orbits) -> tuple[Tensor, Tensor]:
        """The predictive mean and variance of each of `m` crystals, in the property's units."""
        parts, moments = list(crystals.chunks(ORBITS_AT_ONCE)), []
        for part in with_progress(parts, [len(p.weights) for p in parts], "Predicting"):
            mean, explained = self._mean_and_whitened(part)
            prior = self.kernel.variances(part) + MEAN_VARIANCE
            variance = (prior - explained.square().sum(1)).clamp(min=0) + self._nuggets(part)
            moments.append(torch.stack([mean, variance * self._std_factors(part) ** 2]))
        mean, variance = torch.cat(moments, 1)
        return mean, variance

    @torch.no_grad()
    def joint(self, crystals: Orbits) -> tuple[Tensor, Tensor]:
        """The means of `m` crystals, and their covariance `m x m`."""
        mean, explained = self._mean_and_whitened(crystals)
        covariance = prior_covariance(self.kernel, crystals, crystals) - explained @ explained.T
        covariance.diagonal().add_(self._nuggets(crystals))
        factors = self._std_factors(crystals)
        return mean, covariance * factors.outer(factors)

    def extended(self, crystals: Orbits, values: Tensor) -> "Process":
        """This process, conditioned on more values as well, without new training."""
        return replace(
            self,
            crystals=joined([self.crystals, crystals]),
            targets=torch.cat([self.targets, (values - self.offset) / self.scale]),
            noise=torch.cat([self.noise, torch.zeros_like(values)]),
            outlier_noise=torch.cat([self.outlier_noise, torch.zeros_like(values)]),
        )

    @cached_property
    def _mean_features(self) -> Tensor:
        return self.crystals.averaged(self.crystals.features)

    def _nuggets(self, crystals: Orbits) -> Tensor:
        """The nugget, raised near a down-weighted row so that the 95% interval covers that row."""
        is_suspect = self.outlier_noise > 0
        gaps = torch.cdist(crystals.averaged(crystals.features), self._mean_features[is_suspect])
        nearness = torch.exp(-((gaps / (OUTLIER_REACH * self.kernel.units.length)) ** 2))
        return self.nugget + nearness @ self.outlier_noise[is_suspect] * (MAX_RESIDUAL / Z_95) ** 2

    def _std_factors(self, crystals: Orbits) -> Tensor:
        """Each crystal's factor from a standardised error bar to a calibrated one in `y`'s units.

        The factor allows for what cross-validation could not test. It grows with the share of
        unseen elements and, beyond the farthest training crystal, with the squared distance from
        the data's centre.
        """
        if self.widening is None:
            return self.scale.expand(len(crystals.sizes))
        is_unseen = ~torch.isin(crystals.numbers, self.crystals.numbers)
        unseen_share = crystals.averaged(is_unseen.double()[:, None])[:, 0]
        centre, length = self.kernel.units.centre, self.kernel.units.length
        radius = (self._mean_features - centre).norm(dim=1).max().clamp(min=length)
        remoteness = (crystals.averaged(crystals.features) - centre).norm(dim=1) / radius
        allowances = 1 + UNSEEN_WIDENING * unseen_share, remoteness.clamp(max=MAX_REMOTENESS) ** 2
        return self.scale * self.widening * torch.maximum(*allowances)

    def _mean_and_whitened(self, crystals: Orbits) -> tuple[Tensor, Tensor]:
        """The means `m`, and the whitened covariances `m x n` with the data."""
        whitened = prior_covariance(self.kernel, crystals, self.crystals) @ self.whitener.T
        return self.offset + self.scale * (whitened @ (self.whitener @ self.targets)), whitened


@torch.no_grad()
def prior_covariance(kernel: OrbitCovariance, first: Orbits, second: Orbits) -> Tensor:
    """The kernel's matrix between two sets of crystals, plus the variance of the unknown mean."""
    return kernel.between(first, second).add_(MEAN_VARIANCE)


def inverse_factor(prior: Tensor, noise: Tensor) -> Tensor:
    """`L^-1`, for `L L^T = prior + diag(noise)`. LAPACK works in place, on a single copy."""
    matrix = prior.clone()
    matrix.diagonal().add_(noise)
    upper, failed = lapack.dpotrf(matrix.numpy().T, overwrite_a=True)
    if failed:
        raise torch.linalg.LinAlgError("A covariance matrix is not positive definite.")
    return torch.from_numpy(lapack.dtrtri(upper, overwrite_c=True)[0].T)


def leave_out(
    whitener: Tensor, targets: Tensor, groups: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each of `n` noisy values, given those outside its group.

    For the rows `g` of one group, the covariance is `C = inv((K^-1)_gg)` and the mean is
    `y_g - C (K^-1 y)_g`. By default each row is its own group, as in equation 5.12 of Rasmussen
    and Williams, Gaussian Processes for Machine Learning (2006).
    """
    weights = whitener.T @ (whitener @ targets)
    variances = torch.linalg.vector_norm(whitener, dim=0) ** -2
    means = targets - variances * weights
    for group in () if groups is None else (groups.bincount() > 1).nonzero()[:, 0]:
        rows = (groups == group).nonzero()[:, 0]
        columns = whitener[:, rows]
        covariance = torch.linalg.inv(columns.T @ columns)
        means[rows], variances[rows] = targets[rows] - covariance @ weights[rows], covariance.diag()
    return means, variances
