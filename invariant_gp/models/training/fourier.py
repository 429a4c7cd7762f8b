"""Training the finite-rank model, with as many basis functions as the data call for."""

import warnings
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from invariant_gp.errors import TruncationWarning
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.fourier.cores import StratifiedSample
from invariant_gp.models.fourier.statistics import Accumulator, product_basis
from invariant_gp.models.priors import NOISE_FLOOR
from invariant_gp.models.training.evidence import (
    DECISIVE_EVIDENCE,
    copy_hyperparameters,
    log_prior,
    maximize,
)
from invariant_gp.representations.fourier import FourierBasis, shell_ends
from invariant_gp.representations.pairs import CORE_SPAN, nuclear_features
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.support.isolation import quiet_numerics, with_autograd
from invariant_gp.support.progress import with_progress
from invariant_gp.symmetry.group import CrystalGroup

# While a larger share of the variance is unexplained, the basis grows even without a gain in
# evidence, since a larger one may yet find the signal.
MAX_UNEXPLAINED_SHARE = 0.5
# If the scatter of repeated measurements exceeds this share of the residual variance, the residuals
# count as noise and not as truncation.
MIN_SCATTER_SHARE = 0.5
# A shell's residual variance is more than noise if it is this many times the smallest one among
# the outer shells.
OUTLYING_VARIANCE_RATIO = 4.0
LOG_NOISE_RANGE = -18.4, 0.6  # for the log noise variance; just within the likelihood's bounds
LARGE_BASIS_SIZE = 1500  # functions; above this, each step's factorisation is expensive
MAX_STEPS = 50  # evaluations of the evidence per run of L-BFGS
MAX_STEPS_IF_LARGE = 4  # a large basis starts from the previous one's hyperparameters
MAX_ATTEMPTS = 3  # runs of L-BFGS; rounding can stall one tens of nats below the maximum


@with_autograd()
def train_on_chunks(
    chunks: Iterable[tuple[ArrayLike, ...]],
    group: CrystalGroup,
    nu: float,
    max_functions: int,
    independent: int | None = None,
    scatter: float = 0.0,
) -> FourierGP:
    """Read the data once, then double the basis for as long as the evidence grows.

    `independent` is the number of rows that count as observations, and `scatter` is the share of
    the variance that lies between repeated measurements of one orbit.
    """
    largest = FourierBasis.whole_shells(group, max_functions)
    products, nuclei = product_basis(group, largest), nuclear_features(group, span=CORE_SPAN)
    accumulator = Accumulator(group, largest, products, nuclei)
    for chunk in chunks:
        accumulator.add(*chunk)
    statistics, sums = accumulator.statistics(independent)
    cores = None if nuclei is None or sums is None else (nuclei, sums)

    sizes, previous = _sizes(largest, max_functions), None
    for size in with_progress(sizes, [size**2 for size in sizes], "Growing the basis"):
        model = FourierGP(group, products, statistics, size, nu, cores)
        _train_fourier(model, previous)
        gain = torch.inf if previous is None else _gain(model, previous)
        previous = model
        at_floor = model.likelihood.noise.max() < 2 * NOISE_FLOOR[torch.float64]
        if at_floor or (gain < DECISIVE_EVIDENCE and model.noise.max() < MAX_UNEXPLAINED_SHARE):
            break
    else:
        is_noise = scatter > MIN_SCATTER_SHARE * float(model.likelihood.noise.detach().max())
        model.truncated = gain >= DECISIVE_EVIDENCE and not is_noise
    if model.cores is not None and accumulator.sample is not None:
        model.cores.residuals = _unresolved_by_shell(model, accumulator.sample)
    if model.truncated:
        warnings.warn(
            f"{len(model.basis.eigenvalues)} basis functions leave "
            f"{model.likelihood.noise.detach().max().sqrt():.2%} of the data's spread unresolved, "
            "as at sharp cusps. The standard deviations include it. Raise max_functions for more.",
            TruncationWarning,
            stacklevel=3,
        )
    return model.eval()


def _sizes(largest: FourierBasis, most: int) -> list[int]:
    """Basis sizes that double from about 64 to `most`, and split no shell of equal eigenvalues."""
    ends = [*shell_ends(largest.eigenvalues).tolist(), len(largest.eigenvalues)]
    wanted = [max(most >> k, 1) for k in reversed(range(max(2, most.bit_length() - 6)))]
    return list(dict.fromkeys(next(end for end in ends if end >= n) for n in wanted))


def _unresolved_by_shell(model: FourierGP, sample: StratifiedSample) -> Tensor:
    """The residual variances `shells x k` that come from the basis and not from noise.

    If the basis is truncated, that is all but the known noise. Otherwise only the shells with
    outlying residuals count.
    """
    # The fit has used up some degrees of freedom, so its residuals understate the errors.
    freedom = (1 - model.weights()[0].shape[1] / model.num_points).clamp(min=0.5)
    residuals = sample.residual_variances(model.mean_at) / freedom
    known = model.known_noise * model.scale**2
    if model.truncated:
        return (residuals - known).clamp(min=0)
    stands_out = residuals > OUTLYING_VARIANCE_RATIO * residuals[len(residuals) // 2 :].amin(0)
    return residuals * stands_out * (known == 0)


def _train_fourier(model: FourierGP, previous: FourierGP | None) -> float:
    if previous is not None:
        copy_hyperparameters(previous, model)
    # The evidence's curvature grows with the number of points for the noise, but with the number of
    # functions for the kernel. That slows L-BFGS, so fixed-point steps first bring the noise close.
    raw_noise = model.likelihood.noise_covar.raw_noise
    is_large = len(model.basis.eigenvalues) > LARGE_BASIS_SIZE and not model.is_diagonal
    with quiet_numerics():
        for _ in range(1 if is_large else 2):
            (slope,) = torch.autograd.grad(model.log_evidence(), raw_noise)
            step = (1 + 2 * slope / model.num_points).clamp(min=1e-6).log()
            raw_noise.data.add_(step).clamp_(*LOG_NOISE_RANGE)

    objective = partial(_log_posterior, model)

    # Scale the objective by the number of functions, so that steps suit the kernel's parameters.
    count, tolerance = len(model.basis.eigenvalues) / 4, 0.02 / float(model.num_points)
    if is_large and previous is not None:
        return maximize(objective, model, count, ftol=tolerance, maxfun=MAX_STEPS_IF_LARGE)
    return maximize(objective, model, count, MAX_ATTEMPTS, ftol=tolerance, maxfun=MAX_STEPS)


@torch.no_grad()
def _gain(model: FourierGP, smaller: FourierGP) -> float:
    """The log evidence that a larger basis adds, beyond what its further training adds."""
    before = _log_posterior(smaller)
    copy_hyperparameters(model, smaller)
    return float(_log_posterior(model) - max(before, _log_posterior(smaller)))


def _log_posterior(model: FourierGP) -> Tensor:
    return model.log_evidence() + log_prior(model)
