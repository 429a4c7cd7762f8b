"""Training the GP of one property, and checking its error bars on rows that it has not seen."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import torch
from scipy.stats import t as student
from torch import Tensor

from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.models.crystals.process import (
    MEAN_VARIANCE,
    Process,
    inverse_factor,
    leave_one_out,
    prior_covariance,
)
from invariant_gp.representations.orbits import Orbits
from invariant_gp.support.arrays import Z_95, cholesky
from invariant_gp.support.isolation import quiet_numerics, with_autograd
from invariant_gp.support.progress import with_progress

FOLDS = 4  # each trains the hyperparameters without a quarter of the rows
STEPS, LEARNING_RATE = 30, 0.3  # of Adam in each fold; the rate falls to zero
MOMENTA = 0.8, 0.95  # shorter memories than Adam's own, for so few steps
BATCH_CRYSTALS, BATCH_ORBITS = 300, 1200  # at most, in a step; a step then takes about 50 ms
# Up to so many rows the evidence is maximised. With more, the leave-one-out density is: it gave 4%
# less error at 800 crystals, since no kernel is quite right, but it overfits 100.
MANY_ROWS = 200
TAILS = 4  # the degrees of freedom of Student's t in that density
CLUSTERS = 30  # of similar crystals in a batch
TRAINING_ORBITS = 12  # a crystal with more has them merged for training, so that a batch holds many
LOG_NUGGET, NUGGET_SIGMA = -4.0, 2.0  # the prior of the nugget's logarithm
LEAST_NUGGET = 1e-5  # keeps the covariance positive definite in spite of rounding
SINGLE_PRECISION_REACH = 10  # length scales; if orbits lie further apart, float32 rounds too much
REFITTED_ORBITS = 8000  # beyond them, one row sways the hyperparameters too little to need folds
OUTLYING = 3.0  # deviations; a value that lies further out gets the noise that brings it to this
USUAL_SHARE, FENCE = 0.9, 1.5  # a value is extreme at so many widths beyond the usual values' range
GROSS = 5.0  # spreads; an extreme value that is predicted this badly is a gross error
LEFT_OUT = 1e8  # the noise that it is given, which leaves it no weight


class Trained(NamedTuple):
    """A process, with each row's cross-validated mean and deviation, and its gross errors."""

    process: Process
    mean: Tensor
    std: Tensor
    is_outlier: Tensor


class _Data(NamedTuple):
    crystals: Orbits
    targets: Tensor  # standardised
    clipped: Tensor  # the same within the fences
    noise: Tensor  # known
    robust: bool


def train(crystals: Orbits, values: Tensor, noise: Tensor, robust: bool, quick: bool) -> Trained:
    """Train on `n` distinct crystals, their values and their known variances.

    The hyperparameters are the mean of those of the folds. A row's cross-validated prediction
    comes from all other rows, under the hyperparameters of the fold that did not see it.
    A `quick` training has one run on all rows, and does not widen its error bars. That suits the
    choice of a candidate, for which the few bad misses that set the widening matter little.
    """
    clipped = _within_fences(values) if robust else values
    offset, scale = clipped.mean(), _spread(clipped)
    targets, clipped = (values - offset) / scale, (clipped - offset) / scale
    data = _Data(crystals, targets, clipped, noise / scale**2, robust)
    generator = torch.Generator().manual_seed(0)
    fold_of = torch.randperm(len(values), generator=generator) % FOLDS
    subsets = [fold_of >= 0] if quick else [fold_of != fold for fold in range(FOLDS)]
    runs = [
        _hyperparameters(data, subset.nonzero()[:, 0], generator)
        for subset in with_progress(subsets, [1] * len(subsets), "Training")
    ]
    kernel, nugget = _averaged(runs)
    whitener, excess, mean, variance = _conditioned(data, kernel, nugget)
    if not quick and len(crystals.weights) <= REFITTED_ORBITS:
        for subset, run in zip(subsets, runs, strict=True):
            *_, its_mean, its_variance = _conditioned(data, *run)
            mean, variance = mean.where(subset, its_mean), variance.where(subset, its_variance)

    is_outlier = excess >= LEFT_OUT
    widening = _widening(
        *(part[~is_outlier] for part in (data.targets - mean, variance, data.noise))
    )
    widening = torch.ones_like(widening) if quick else widening
    targets = data.clipped.where(is_outlier, data.targets)
    process = Process(
        kernel, nugget, crystals, targets, data.noise + excess, offset, scale, widening
    )
    vars(process)["whitener"] = whitener
    return Trained(process, offset + scale * mean, scale * widening * variance.sqrt(), is_outlier)


def _within_fences(values: Tensor) -> Tensor:
    """With the extremes clipped, which would otherwise set the scale and the hyperparameters."""
    tail = math.ceil((1 - USUAL_SHARE) / 2 * (len(values) - 1))
    low, high = values.sort().values[[tail, -1 - tail]]
    if not high > low or len(values) < 1 / (1 - USUAL_SHARE):
        return values
    return values.clamp(low - FENCE * (high - low), high + FENCE * (high - low))


def _spread(values: Tensor) -> Tensor:
    """The standard deviation; or if the values are all equal, their size; or else 1."""
    guesses = values.std(correction=0) * (values.max() > values.min()), values.abs().max()
    return next((guess for guess in guesses if guess > 0), values.new_ones(()))


@with_autograd()
@quiet_numerics(small=True)
def _hyperparameters(
    data: _Data, rows: Tensor, generator: torch.Generator
) -> tuple[OrbitCovariance, Tensor]:
    """The kernel and the nugget that suit these rows best under their priors, found by Adam."""
    kernel, raw_nugget = OrbitCovariance(data.crystals), torch.zeros((), dtype=torch.float64)
    parameters = [*kernel.parameters(), raw_nugget.requires_grad_()]
    optimizer = torch.optim.Adam(parameters, betas=MOMENTA)
    crystals, excess = _for_training(data.crystals, kernel), torch.zeros_like(data.noise)
    means = crystals.averaged(crystals.features)[rows]
    for step in range(STEPS * (len(rows) > 1)):
        batch = rows[_clustered_order(means, generator)[:BATCH_CRYSTALS]]
        batch = batch[crystals.sizes[batch].cumsum(0) <= BATCH_ORBITS]
        chosen, noise = crystals.at(batch), _nugget(raw_nugget) + data.noise[batch] + excess[batch]
        covariance = kernel.between(chosen, chosen).double() + MEAN_VARIANCE + noise.diag()
        precision = torch.cholesky_inverse(cholesky(covariance.detach()))
        weights = precision @ data.clipped[batch]
        gradient = _held_out_gradient if len(rows) > MANY_ROWS else _evidence_gradient
        misfit = (gradient(precision, weights) * covariance).sum()  # it has the loss's slopes
        loss = misfit * len(rows) / len(batch) + sum(p.square().sum() for p in parameters) / 2
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if data.robust and step > STEPS // 4:  # before that, all is outlying
            variances = 1 / precision.diagonal()
            excess[batch] = _excess(weights * variances, variances - excess[batch])
    return kernel.requires_grad_(False), _nugget(raw_nugget.detach())


def _clustered_order(means: Tensor, generator: torch.Generator) -> Tensor:
    """An order of `n x F` points that begins with a few random ones and their nearest neighbours.

    A batch of those has crystals as close to each other as the whole table has.
    """
    centres = means[torch.randperm(len(means), generator=generator)[:CLUSTERS]]
    distances = torch.cdist(centres, means)
    return distances.argsort(stable=True).argsort().amin(0).argsort(stable=True)


def _evidence_gradient(precision: Tensor, weights: Tensor) -> Tensor:
    """The derivative of minus the log evidence by the covariance `K`, from `K^-1` and `K^-1 y`."""
    return (precision - weights.outer(weights)) / 2


def _held_out_gradient(precision: Tensor, weights: Tensor) -> Tensor:
    """The same for minus the log density of the leave-one-out residuals, under Student's t.

    With `a = K^-1 y` and `d = diag(K^-1)`, a row's term is
    `(nu + 1) / 2 log(1 + a^2 / (nu d)) - log(d) / 2`. See Rasmussen and Williams, section 5.4.2.
    """
    diagonal = precision.diagonal()
    by_weights = (TAILS + 1) * weights / (TAILS * diagonal + weights**2)
    by_diagonal = -(1 + by_weights * weights) / (2 * diagonal)
    return -(precision @ by_weights).outer(weights) - precision * by_diagonal @ precision


def _nugget(raw: Tensor) -> Tensor:
    return (LOG_NUGGET + NUGGET_SIGMA * raw).exp() + LEAST_NUGGET


def _for_training(crystals: Orbits, kernel: OrbitCovariance) -> Orbits:
    """The crystals with few orbits each, and if it is safe in float32, which is thrice as fast."""
    owner, sizes = crystals.owner, crystals.sizes
    ranks = torch.arange(len(owner)) - (sizes.cumsum(0) - sizes)[owner]
    labels = TRAINING_ORBITS * owner + TRAINING_ORBITS * ranks // sizes[owner]
    few = crystals.merged(labels.diff(prepend=labels[:1] - 1) > 0)
    reach = (few.features - kernel.units.centre).norm(dim=1).max() / kernel.units.length
    return few._replace(features=few.features.float()) if reach < SINGLE_PRECISION_REACH else few


def _averaged(runs: Sequence[tuple[OrbitCovariance, Tensor]]) -> tuple[OrbitCovariance, Tensor]:
    kernels, nuggets = zip(*runs, strict=True)
    kernel = deepcopy(kernels[0])
    for name, parameter in kernel.named_parameters():
        parameter.copy_(torch.stack([other.get_parameter(name) for other in kernels]).mean(0))
    return kernel, torch.stack(nuggets).log().mean().exp()


def _excess(residuals: Tensor, variances: Tensor) -> Tensor:
    """The further variance that leaves no residual beyond `OUTLYING` deviations."""
    return ((residuals / OUTLYING) ** 2 - variances).clamp(min=0)


def _conditioned(data: _Data, kernel: OrbitCovariance, nugget: Tensor) -> tuple[Tensor, ...]:
    """The whitener, the noise of outlying values, and the leave-one-out means and variances.

    An outlying value makes its neighbours seem so too, which the second pass undoes.
    """
    prior, excess = prior_covariance(kernel, data.crystals, data.crystals), 0 * data.noise
    passes = range(3 if data.robust else 1)
    for count in with_progress(passes, [1] * len(passes), "Solving"):
        whitener = inverse_factor(prior, nugget + data.noise + excess)
        targets = data.clipped.where((excess >= LEFT_OUT) | (count == 0), data.targets)
        mean, variance = leave_one_out(whitener, targets)
        variance = (variance - excess).clamp(min=nugget + data.noise)
        if count < passes[-1]:
            excess = _excess(data.targets - mean, variance)
            is_extreme = data.targets != data.clipped
            is_gross = is_extreme & ((data.targets - mean).abs() > GROSS) & (excess > variance)
            excess = excess.masked_fill(is_gross, LEFT_OUT)
            del whitener  # so that only two matrices are held at a time
    return whitener, excess, mean, variance - data.noise


def _widening(residuals: Tensor, variances: Tensor, known_noise: Tensor) -> Tensor:
    """The factor, of at least 1, with which the 95% intervals hold 95% of new crystals.

    It is the conformal quantile of the factors that the rows would need. Student's t allows for
    having only a few.
    """
    needed = ((residuals / Z_95) ** 2 - known_noise) / variances
    rank = min(math.ceil(0.95 * (len(needed) + 1)), len(needed))
    few = student.ppf(0.975, max(len(needed) - 1, 1)) / Z_95
    return few * needed.kthvalue(rank).values.clamp(min=1).sqrt()
