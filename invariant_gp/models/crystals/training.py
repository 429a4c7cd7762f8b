"""Training the GP of one property, and checking its error bars on rows that it has not seen."""

import math
from typing import NamedTuple

import torch
from scipy.stats import t as student
from torch import Tensor

from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.models.crystals.hyperparameters import Data, averaged, excess_noise, optimised
from invariant_gp.models.crystals.process import (
    Process,
    inverse_factor,
    leave_out,
    prior_covariance,
)
from invariant_gp.representations.orbits import Orbits
from invariant_gp.support.arrays import Z_95
from invariant_gp.support.progress import with_progress

FOLDS = 4  # of cross-validation; each trains without a quarter of the compositions
# With more orbits than this, cross-validation uses the averaged hyperparameters for every row.
# That saves four factorisations, and one row then hardly sways the hyperparameters.
MAX_REFITTED_ORBITS = 8000
CENTRAL_SHARE = 0.9  # of the distinct values; the range that they span is the "central range"
FENCE_DISTANCE = 1.5  # central ranges; a value this far outside that range is extreme
# If the median absolute deviation is below this many standard deviations, most values are taken to
# be about equal. See `Data.has_spike`.
MAX_SPIKE_WIDTH = 0.1
MIN_COMPOSITIONS = 10  # with fewer, cross-validation leaves out single crystals, not compositions
GROSS_ERROR = 5.0  # standard deviations of y; an extreme value mispredicted by more is left out
GROSS_ERROR_VARIANCE = 1e8  # the noise variance given to a gross error, which leaves it no weight


class Trained(NamedTuple):
    """A process, each row's cross-validated mean and standard deviation, and the gross errors."""

    process: Process
    mean: Tensor
    std: Tensor
    is_outlier: Tensor


def train(crystals: Orbits, values: Tensor, noise: Tensor, robust: bool, quick: bool) -> Trained:
    """Train on `n` distinct crystals, their values and their known variances.

    The hyperparameters are the mean of those of the folds. A row's cross-validated prediction
    comes from the other compositions, under the hyperparameters of the fold that did not see it.
    A `quick` training has one run on all rows, and does not widen its error bars. That suits the
    choice of a candidate, for which the few bad misses that set the widening matter little.
    """
    clipped = _within_fences(values) if robust else values
    offset, scale = clipped.mean(), _spread(clipped)
    targets, clipped = (values - offset) / scale, (clipped - offset) / scale
    has_spike = bool((clipped - clipped.median()).abs().median() < MAX_SPIKE_WIDTH)
    downweights = robust and not has_spike
    data = Data(crystals, targets, clipped, noise / scale**2, has_spike, downweights)
    generator, groups = torch.Generator().manual_seed(0), _compositions(crystals)
    fold_of = torch.randperm(int(groups.max()) + 1, generator=generator)[groups] % FOLDS
    subsets = [fold_of >= 0] if quick else [fold_of != fold for fold in range(FOLDS)]
    runs = [
        optimised(data, subset.nonzero()[:, 0], generator)
        for subset in with_progress(subsets, [1] * len(subsets), "Training")
    ]
    kernel, nugget = averaged(runs)
    whitener, excess, mean, variance = _conditioned(data, groups, kernel, nugget)
    if not quick and len(crystals.weights) <= MAX_REFITTED_ORBITS:
        for subset, run in zip(subsets, runs, strict=True):
            *_, fold_mean, fold_variance = _conditioned(data, groups, *run)
            mean, variance = mean.where(subset, fold_mean), variance.where(subset, fold_variance)

    is_outlier = excess >= GROSS_ERROR_VARIANCE
    kept = ~is_outlier
    widening = _widening((targets - mean)[kept], variance[kept], data.noise[kept])
    process = Process(
        kernel,
        nugget,
        crystals,
        targets=targets.where(kept, clipped),
        noise=data.noise + excess,
        outlier_noise=excess * kept,
        offset=offset,
        scale=scale,
        widening=None if quick else widening,
    )
    vars(process)["whitener"] = whitener  # fill the cache, to save a factorisation
    return Trained(process, offset + scale * mean, scale * widening * variance.sqrt(), is_outlier)


def _compositions(crystals: Orbits) -> Tensor:
    """A label for each crystal's composition; or, if there are only a few, for each crystal.

    Strained copies and polymorphs predict each other far better than they do a new compound.
    """
    shares = crystals.averaged(torch.nn.functional.one_hot(crystals.numbers).double())
    distinct, labels = shares.round(decimals=3).unique(dim=0, return_inverse=True)
    return labels if len(distinct) >= MIN_COMPOSITIONS else torch.arange(len(labels))


def _within_fences(values: Tensor) -> Tensor:
    """The values with their extremes clipped, lest those set the scale and the hyperparameters."""
    distinct = values.unique()  # or the zeros among band gaps would make every gap extreme
    if len(distinct) < 1 / (1 - CENTRAL_SHARE):
        return values
    tail = math.ceil((1 - CENTRAL_SHARE) / 2 * (len(distinct) - 1))
    low, high = distinct[[tail, -1 - tail]]
    return values.clamp(low - FENCE_DISTANCE * (high - low), high + FENCE_DISTANCE * (high - low))


def _spread(values: Tensor) -> Tensor:
    """The standard deviation; or the absolute value if all values are equal; or 1 if all are 0."""
    guesses = values.std(correction=0) * (values.max() > values.min()), values.abs().max()
    return next((guess for guess in guesses if guess > 0), values.new_ones(()))


def _conditioned(
    data: Data, groups: Tensor, kernel: OrbitCovariance, nugget: Tensor
) -> tuple[Tensor, ...]:
    """The whitener, the noise of outlying values, and the groups' held-out means and variances.

    An outlier makes its neighbours look like outliers too. The second pass clears them, since by
    then the outlier is down-weighted.
    """
    prior, excess = prior_covariance(kernel, data.crystals, data.crystals), 0 * data.noise
    is_extreme = data.targets != data.clipped
    passes = range(3 if data.downweights or is_extreme.any() else 1)
    for count in with_progress(passes, [1] * len(passes), "Solving"):
        is_last = count == passes[-1]
        whitener = inverse_factor(prior, nugget + data.noise + excess)
        targets = data.clipped.where((excess >= GROSS_ERROR_VARIANCE) | (count == 0), data.targets)
        mean, variance = leave_out(whitener, targets, groups if is_last else None)
        variance = (variance - excess).clamp(min=nugget + data.noise)
        if not is_last:
            excess = excess_noise(data.targets - mean, variance)
            is_far = (data.targets - mean).abs() > GROSS_ERROR
            is_gross = is_extreme & is_far & (excess > variance)
            excess = (excess * data.may_downweight).masked_fill(is_gross, GROSS_ERROR_VARIANCE)
            del whitener  # so that only two matrices are held at a time
    return whitener, excess, mean, variance - data.noise


def _widening(residuals: Tensor, variances: Tensor, known_noise: Tensor) -> Tensor:
    """The factor, of at least 1, with which the 95% intervals hold 95% of new crystals.

    It is the conformal quantile of the factors that the rows would need. Student's t raises it
    where there are few rows.
    """
    needed = ((residuals / Z_95) ** 2 - known_noise) / variances
    rank = min(math.ceil(0.95 * (len(needed) + 1)), len(needed))
    small_sample_factor = student.ppf(0.975, max(len(needed) - 1, 1)) / Z_95
    return small_sample_factor * needed.kthvalue(rank).values.clamp(min=1).sqrt()
