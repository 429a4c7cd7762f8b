"""The evidence for a group: that of a spectral GP on the group's invariant functions."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from torch import Tensor

from invariant_gp.kernels.spectral import matern_spectrum
from invariant_gp.models.series_gp import SeriesGP
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import value_and_gradient
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.group import CrystalGroup

# The basis has at most this many functions per data point. A group with more operations gets
# fewer, since it resolves equally fine detail with them.
FUNCTIONS_PER_POINT = 2.0
MIN_FUNCTIONS = 200  # no group's basis is cut below this for having many operations
# The noise is at least this share of the values' standard deviation, since real calculations break
# a symmetry by about this much.
MIN_NOISE_STD = 0.01
# The hyperparameters are the logarithms of the length scale in half cells, of the signal's
# variance, and of the noise's variance.
INITIAL_PARAMETERS = [-1.0, 0.0, -4.0]
BOUNDS = [(-4.0, 2.0), (-5.0, 5.0), (2 * math.log(MIN_NOISE_STD), 0.5)]
MATERN_NU = 1.5  # the kernel's smoothness; its functions are once differentiable
# The standard deviations that `broken_shares` tries, as shares of that of the values.
BREAKING_STDS = np.geomspace(0.003, 1, 15)  # for the part of the signal that breaks the group
NOISE_STDS = np.geomspace(0.003, 1, 60)  # for the noise
DECISIVE_LOG_EVIDENCE = 8.0  # one hypothesis must beat another by this: odds of about 3000 to 1
LOG_EVIDENCE_DROP_95 = 2.0  # the fall from the maximum that bounds a 95% interval
# The origin is optimised in units of this fraction of the cell, so that the evidence is about as
# sensitive to it as to the hyperparameters.
SHIFT_UNIT = 0.01


class SpectralFit:
    """The GP with a Matern `SpectralKernel` of a group, at its best hyperparameters and origin.

    Its log evidence is `-(y.K^-1 y + log det K + n log 2 pi) / 2`.

    Args:
        group: The group.
        x: Fractional points `n x d`.
        y: Their `n` standardised values.
        start: Hyperparameters to begin with.

    Attributes:
        shift: The fitted shift of the group's origin, as `d` fractional coordinates.
    """

    def __init__(
        self,
        group: CrystalGroup,
        x: Tensor,
        y: Tensor,
        start: list[float] = INITIAL_PARAMETERS,
        steps: int = 25,
    ) -> None:
        size = np.clip(2 * FUNCTIONS_PER_POINT * len(x) / len(group.rotations), MIN_FUNCTIONS, None)
        size = min(size, FUNCTIONS_PER_POINT * len(x))
        self.group, self._x, self._y = group, x, y
        self.basis = FourierBasis.whole_shells(group, int(size))
        features = self.basis(x)
        found = self._maximised(lambda p: self._log_evidence(features, p), start, BOUNDS, steps)
        self.parameters, self.log_evidence = found
        self.shift = np.zeros(group.dim)

    def with_best_origin(self) -> "SpectralFit":
        """Fit the origin and the hyperparameters together, and return this fit."""

        def objective(p: Tensor) -> Tensor:
            return self._log_evidence(self.basis(self._x - SHIFT_UNIT * p[3:]), p[:3])

        start, bounds = [*self.parameters, *self.shift], BOUNDS + [(-5.0, 5.0)] * self.group.dim
        found, self.log_evidence = self._maximised(objective, start, bounds, 15)
        self.parameters, self.shift = found[:3], SHIFT_UNIT * np.array(found[3:])
        return self

    def moved_group(self) -> CrystalGroup:
        """The group on its fitted origin."""
        rotations, translations = self.group.rotations.numpy(), self.group.translations.numpy()
        return CrystalGroup(
            rotations, (translations + self.shift - rotations @ self.shift) % 1, self.group.cell
        )

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean without its constant: the waves `h` and their complex coefficients."""
        model = self._model(self.basis(self._x), torch.tensor(self.parameters))
        weights = torch.cholesky_solve(self._y[:, None], model.factor)
        amounts = (model.coefficients(weights)[:, 0] * self.basis.amplitudes).numpy()
        waves, phases, owners = (
            t.numpy() for t in (self.basis.waves, self.basis.phases, self.basis.owners)
        )
        terms = amounts[owners] * np.exp(1j * phases) / 2 * waves.any(1)
        distinct, rows = np.unique(
            np.vstack([waves, -waves]).astype(int), axis=0, return_inverse=True
        )
        coefficients = np.zeros(len(distinct), dtype=complex)
        np.add.at(coefficients, rows.ravel(), np.concatenate([terms, terms.conj()]))
        return distinct, coefficients * np.exp(-2j * np.pi * distinct @ self.shift)

    def broken_shares(self, periodic: FourierBasis) -> tuple[float, float, float]:
        """The lowest, likeliest and highest share of the signal that breaks the group.

        The shares are of the signal's standard deviation. They come from the evidence for
        `K + s^2 K_periodic`, at the best noise for each `s`. One part in `|G|` of the second
        term's variance has the symmetry too, and does not count.
        """
        parameters = torch.tensor(self.parameters)
        invariant, breaking = self.basis(self._x - torch.tensor(self.shift)), periodic(self._x)
        symmetric = SeriesGP(invariant, self._spectrum(parameters)).covariance
        spectrum = self._spectrum(parameters, periodic)[1:] / parameters[1].exp()
        asymmetric = SeriesGP(breaking[:, 1:], spectrum).covariance
        evidences = []
        for share in BREAKING_STDS:
            variances, axes = torch.linalg.eigh(symmetric + share**2 * asymmetric)
            totals = variances.clamp(min=0) + torch.tensor(NOISE_STDS[:, None] ** 2)
            evidences.append(-((self._y @ axes) ** 2 / totals + totals.log()).sum(1).numpy() / 2)
        profile, noise = np.max(evidences, 1), NOISE_STDS[np.max(evidences, 0).argmax()]
        fine = np.geomspace(BREAKING_STDS[0], 1, 300)
        profile = PchipInterpolator(np.log(BREAKING_STDS), profile)(np.log(fine))
        asymmetric_part = 1 - 1 / len(self.group.rotations)
        shares = (fine * (asymmetric_part / max(1 - noise**2, 1e-6)) ** 0.5).clip(max=1)
        allowed = shares[profile > profile.max() - LOG_EVIDENCE_DROP_95]
        least = shares[profile > profile.max() - DECISIVE_LOG_EVIDENCE][0]
        return float(least), float(shares[profile.argmax()]), float(allowed[-1])

    def _spectrum(self, parameters: Tensor, basis: FourierBasis | None = None) -> Tensor:
        eigenvalues = (basis or self.basis).eigenvalues[1:]
        length = parameters[0].exp() * self._half_cell
        shares = matern_spectrum(eigenvalues, length, MATERN_NU, self.group.dim)
        return torch.cat([shares.new_ones(1), parameters[1].exp() * shares])

    @property
    def _half_cell(self) -> float:
        return float(self.group.cell.det().abs()) ** (1 / self.group.dim) / 2

    def _model(self, features: Tensor, parameters: Tensor) -> SeriesGP:
        return SeriesGP(features, self._spectrum(parameters), parameters[2].exp())

    def _log_evidence(self, features: Tensor, parameters: Tensor) -> Tensor:
        return self._model(features, parameters).log_evidence(self._y[:, None])

    @with_autograd()
    def _maximised(
        self,
        objective: Callable[[Tensor], Tensor],
        start: list[float],
        bounds: list[tuple[float, float]],
        steps: int,
    ) -> tuple[list[float], float]:
        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            values, slopes = value_and_gradient(objective, torch.tensor(vector))
            return -float(values) / len(self._y), -slopes.numpy() / len(self._y)

        options = {"maxfun": steps, "ftol": 0.1 / len(self._y)}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x.tolist(), -float(found.fun) * len(self._y)
