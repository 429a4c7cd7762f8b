"""The exact GP of one property of crystals, for given hyperparameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.linalg import lapack
from torch import Tensor

from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.representations.orbits import Orbits, joined
from invariant_gp.support.progress import with_progress

MEAN_VARIANCE = 1.0  # of the unknown constant mean of standardised values
# An error bar grows by so many times the share of atoms whose element is not in the data. Without
# it, a model that knew no oxide or no nitride had only 60% of their energies in its 95% intervals.
UNSEEN_WIDENING = 2.0
ORBITS_AT_ONCE = 4096  # whose covariances with the training crystals are held at one time


@dataclass(frozen=True)
class Process:
    """A GP of standardised values, `(y - offset) / scale`, conditioned on `n` crystals.

    Attributes:
        nugget: The variance of what the features cannot explain. It belongs to the property of
            every crystal, and so is part of each error bar.
        noise: `n` further variances: known ones, and those that weaken outlying values.
        widening: The factor on the error bars that cross-validation calls for.
    """

    kernel: OrbitCovariance
    nugget: Tensor
    crystals: Orbits
    targets: Tensor
    noise: Tensor
    offset: Tensor
    scale: Tensor
    widening: Tensor

    @cached_property
    def whitener(self) -> Tensor:
        """The inverse `n x n` of the Cholesky factor of the data's covariance."""
        prior = prior_covariance(self.kernel, self.crystals, self.crystals)
        return inverse_factor(prior, self.nugget + self.noise)

    @torch.no_grad()
    def moments(self, crystals: Orbits) -> tuple[Tensor, Tensor]:
        """The mean and the variance `m` of the property, in its own units."""
        parts, moments = list(crystals.chunks(ORBITS_AT_ONCE)), []
        for part in with_progress(parts, [len(p.weights) for p in parts], "Predicting"):
            mean, explained = self._explained(part)
            prior = self.kernel.variances(part) + MEAN_VARIANCE
            variance = (prior - explained.square().sum(1)).clamp(min=0) + self.nugget
            moments.append(torch.stack([mean, variance * self._unit(part) ** 2]))
        mean, variance = torch.cat(moments, 1)
        return mean, variance

    @torch.no_grad()
    def joint(self, crystals: Orbits) -> tuple[Tensor, Tensor]:
        """The same with the covariance `m x m`."""
        mean, explained = self._explained(crystals)
        covariance = prior_covariance(self.kernel, crystals, crystals) - explained @ explained.T
        covariance.diagonal().add_(self.nugget)
        unit = self._unit(crystals)
        return mean, covariance * unit.outer(unit)

    def extended(self, crystals: Orbits, values: Tensor) -> "Process":
        """Conditioned on more values as well, without new training."""
        return replace(
            self,
            crystals=joined([self.crystals, crystals]),
            targets=torch.cat([self.targets, (values - self.offset) / self.scale]),
            noise=torch.cat([self.noise, torch.zeros_like(values)]),
        )

    def _unit(self, crystals: Orbits) -> Tensor:
        """For each of `m` crystals, the error bar that a standardised deviation of 1 stands for."""
        is_unseen = ~torch.isin(crystals.numbers, self.crystals.numbers)
        unseen_share = crystals.averaged(is_unseen.double()[:, None])[:, 0]
        return self.scale * self.widening * (1 + UNSEEN_WIDENING * unseen_share)

    def _explained(self, crystals: Orbits) -> tuple[Tensor, Tensor]:
        """The means `m`, and the whitened covariances `m x n` with the data."""
        whitened = prior_covariance(self.kernel, crystals, self.crystals) @ self.whitener.T
        return self.offset + self.scale * (whitened @ (self.whitener @ self.targets)), whitened


@torch.no_grad()
def prior_covariance(kernel: OrbitCovariance, first: Orbits, second: Orbits) -> Tensor:
    """The kernel's matrix, with the uncertainty of the mean."""
    return kernel.between(first, second).add_(MEAN_VARIANCE)


def inverse_factor(prior: Tensor, noise: Tensor) -> Tensor:
    """`L^-1`, for `L L^T = prior + diag(noise)`. LAPACK works in place, on a single copy."""
    matrix = prior.clone()
    matrix.diagonal().add_(noise)
    upper, failed = lapack.dpotrf(matrix.numpy().T, overwrite_a=True)
    if failed:
        raise torch.linalg.LinAlgError("A covariance matrix is not positive definite.")
    return torch.from_numpy(lapack.dtrtri(upper, overwrite_c=True)[0].T)


def leave_one_out(whitener: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each of `n` noisy values, given all the others.

    See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), equation 5.12.
    """
    variances = torch.linalg.vector_norm(whitener, dim=0) ** -2
    return targets - variances * (whitener.T @ (whitener @ targets)), variances
