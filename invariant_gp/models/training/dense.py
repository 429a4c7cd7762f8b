"""Training the exact GP."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_dense
from torch import Tensor

from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.kernels.radial import PeakedKernel, RadialKernel
from invariant_gp.kernels.trend import TrendKernel
from invariant_gp.models.data import equivalence_labels
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.defaults import is_energy
from invariant_gp.models.priors import NOISE_FLOOR
from invariant_gp.models.spaces import EmbeddedSpace
from invariant_gp.models.training.evidence import log_prior, maximize
from invariant_gp.support.arrays import Z_95, cholesky
from invariant_gp.support.caches import one_pass
from invariant_gp.symmetry.group import CrystalGroup

TOLERANCE = 2e-5  # training stops when a step improves the objective by less than this fraction
SEARCH_TOLERANCE = 1e-3  # looser, for searches and energies, whose priors leave little to gain
# The prior log odds that a property is the same for all equivalent descriptions of a crystal.
POOLING_LOG_ODDS = 1.0
# Runs of L-BFGS for a model with radial functions. Those span many orders of magnitude, which can
# derail the first run.
MAX_ATTEMPTS = 3
MIN_CALIBRATION_POINTS = 10  # points needed to calibrate on leave-one-out errors at all
MIN_TAIL_POINTS = 50  # points needed to trust the tail of those errors
NEAR_RADIUS = 0.7  # angstroms; points this near a nucleus get a calibration of their own
NEAR_MARGIN = 1.3  # extra widening there, since new points come nearer than any training point
# Bounds on the factor by which calibration scales the standard deviations. The vacuum beside
# all-electron cusps needs about 7.
WIDENING_RANGE = 0.2, 20.0
# The largest factor on the prior's peaks at the nuclei. With more, rounding errors would swamp
# the rest of the field.
MAX_PEAK_FACTOR = 100.0
# Hyperparameters that were fitted to n points understate the errors by this over sqrt(n).
SMALL_SAMPLE_INFLATION = 1.8


@one_pass()
def log_posterior(model: InvariantGP) -> Tensor:
    """The log evidence plus the log prior of a model in training mode."""
    X = model.train_inputs[0]
    noise = model.likelihood.noise.expand_as(model.train_targets).diag_embed()
    covariance = to_dense(model.covar_module.forward(X, X)) + noise
    residuals = (model.train_targets - model.mean_module(X))[..., None]
    of_gradients = sum(term.loss() for term in model.added_loss_terms())
    return GaussianLogDensity.apply(covariance, residuals) + log_prior(model) + of_gradients


class GaussianLogDensity(torch.autograd.Function):
    """`log N(y | 0, K)`, whose gradient `(a a^T - K^-1) / 2` costs a third of autograd's."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residuals: Tensor) -> Tensor:
        factor = cholesky(covariance)
        weights = torch.cholesky_solve(residuals, factor)
        ctx.save_for_backward(factor, weights)
        misfit = (weights * residuals).sum() + residuals.numel() * math.log(2 * math.pi)
        return -misfit / 2 - factor.diagonal(0, -2, -1).log().sum()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        factor, weights = ctx.saved_tensors
        by_covariance = (weights @ weights.mT).sub_(torch.cholesky_inverse(factor))
        return by_covariance.mul_(upstream / 2), -upstream * weights


def train(model: InvariantGP, tolerance: float = TOLERANCE) -> float:
    """Maximise `log_posterior` over the hyperparameters of a model with default parts."""
    count = model.train().train_targets.shape[-1]
    tolerance = SEARCH_TOLERANCE if is_energy(model.space) else tolerance
    attempts, X = MAX_ATTEMPTS if model.has_nuclei else 1, model.train_inputs[0].flatten(0, -2)
    radials = [module for module in model.modules() if isinstance(module, RadialKernel)]
    for radial in radials:
        radial.keep_cores_above(radial.features.nearest(X))
    best = maximize(
        partial(log_posterior, model), model, count, attempts, ftol=tolerance, maxiter=200
    )
    for radial in radials:
        radial.keep_cores_above(0.0)
    model.eval()
    return best


def best_trained(
    models: Iterable[InvariantGP], tolerance: float = TOLERANCE
) -> tuple[float, InvariantGP]:
    """Train each model of the same data, and return the highest log evidence and its model."""

    def evidence(model: InvariantGP) -> float:
        observed = getattr(model.covar_module, "observed", None)
        count = model.train_targets.shape[-1] + (0 if observed is None else len(observed.targets))
        to_data_units = count * float(model.output_scale.log().sum())
        return train(model, tolerance) - to_data_units

    return max(((evidence(model), model) for model in models), key=itemgetter(0))


def pooled_or_oriented(
    group: object, build: Callable[[Any], Iterable[InvariantGP]], tolerance: float = TOLERANCE
) -> tuple[float, InvariantGP]:
    """`best_trained` of the models that are built on a group or a space.

    The pooled model gives all equivalent descriptions of a crystal one value. If the data differ
    between them, the model of the oriented space wins instead. That model is not tried for
    energies with forces, since a calculator's energies never depend on the description.
    """
    evidence, model = best_trained(build(group), tolerance)
    is_calculated = is_energy(group) and isinstance(model.covar_module, ConditionedKernel)
    oriented = group._oriented if isinstance(group, EmbeddedSpace) and not is_calculated else None
    if oriented is None:
        return evidence, model
    rival = best_trained(build(oriented), tolerance)
    return rival if rival[0] > evidence + POOLING_LOG_ODDS else (evidence, model)


def leave_one_out(model: InvariantGP) -> tuple[Tensor, Tensor]:
    """Errors and variances `batch x n` of predicting each standardised target from the others."""
    factor, weights = model.training_system()
    variances = 1 / torch.cholesky_inverse(factor).diagonal(0, -2, -1)
    return weights[..., 0] * variances, variances


@torch.no_grad()
def calibrate(model: InvariantGP, group: CrystalGroup) -> None:
    """Widen or narrow the intervals if leave-one-out errors show that they are off.

    Real fields are not stationary, so the variance that maximises the evidence gives intervals
    that are too wide or too narrow.
    """
    is_plain = not any(isinstance(m, ConditionedKernel | TrendKernel) for m in model.modules())
    if not is_plain or not isinstance(model.likelihood, GaussianLikelihood):
        return
    X = model.train_inputs[0].reshape(-1, *model.train_inputs[0].shape[-2:])[0]
    if len(X) < MIN_CALIBRATION_POINTS:
        # The errors cannot be measured, so correct only for the small sample.
        widening = _inflation(len(X)) * torch.ones_like(model.train_targets[..., 0])
        return _scale_deviations(model, widening, widening)
    labels = equivalence_labels(X, group)
    alone = labels.bincount()[labels] == 1  # an equivalent point would give the answer away
    weights = model.training_system()[1][..., alone, 0]  # proportional to leave-one-out errors
    if alone.sum() < MIN_CALIBRATION_POINTS or not weights.any(-1).all():
        return
    # The hyperparameters were fitted to these same points, which understates their errors. It does
    # so most at the nuclei, where the points are fewest.
    inflation = _inflation(int(alone.sum()))
    for module in model.modules():
        if isinstance(module, PeakedKernel):
            module.steepen(inflation)
    widening = _widening(model, alone)
    _scale_deviations(model, widening, inflation * widening)
    for module in model.modules():
        if isinstance(module, PeakedKernel):
            _widen_at_nuclei(model, module.features.clearance(X), alone)
            # Higher peaks leave more rounding error far from them, as in a slab's vacuum.
            widening = _widening(model, alone).clamp(min=1)
            _scale_deviations(model, widening, widening)


def _inflation(count: int) -> float:
    """The factor by which hyperparameters that were fitted to `count` points understate errors."""
    return 1 + SMALL_SAMPLE_INFLATION / count**0.5


def _scale_deviations(model: InvariantGP, noise: Tensor, signal: Tensor) -> None:
    """Multiply the standard deviations of each output's noise and kernel by these factors."""
    raw_noise = model.likelihood.noise_covar.raw_noise
    raw_noise += 2 * noise.log().view_as(raw_noise)
    for term in (module for module in model.modules() if isinstance(module, ScaleKernel)):
        term.raw_outputscale += 2 * signal.log().view_as(term.raw_outputscale)


def _widen_at_nuclei(model: InvariantGP, radii: Tensor, alone: Tensor) -> None:
    """Widen the intervals near the nuclei, whose few rows the overall calibration overlooks.

    Args:
        model: Its peaks and its radial functions are raised alike, which hardly moves its mean.
        radii: The distances `n` of its points from the nearest nucleus.
        alone: Whether each point is the only one of its orbit.
    """
    errors, variances = leave_one_out(model)
    scores = errors.abs() / variances.sqrt()
    count = max(MIN_CALIBRATION_POINTS, int((radii[alone] < NEAR_RADIUS).sum()))
    nearest = scores[..., alone][..., radii[alone].argsort()[:count]]
    widening = NEAR_MARGIN * nearest.quantile(0.95, dim=-1) / Z_95
    for module in model.modules():
        if isinstance(module, PeakedKernel | RadialKernel):
            # Near data, the posterior standard deviation grows about as the prior's fourth root.
            module.heighten(widening.pow(4).clamp(1, MAX_PEAK_FACTOR))


def _widening(model: InvariantGP, rows: Tensor) -> Tensor:
    """The factor on each output's error bars that covers the leave-one-out errors of `rows`."""
    noise, unchanged = model.likelihood.noise, torch.ones_like(model.train_targets[..., 0])
    if rows.sum() < MIN_TAIL_POINTS:
        return unchanged
    errors, variances = (part[..., rows] for part in leave_one_out(model))
    # Noise at its floor is there for the factorisation only, and explains no error.
    variances = torch.where(noise < 3 * NOISE_FLOOR[errors.dtype], variances - noise, variances)
    needed = (errors.abs() / variances.clamp(min=1e-30).sqrt()).quantile(0.97, dim=-1)
    # The factor is 1 while the errors' 97th percentile lies between 1.96 standard deviations and
    # 2.17, which is its value for a Gaussian.
    return unchanged.clamp(needed / 2.17, needed / Z_95).clamp(*WIDENING_RANGE)
