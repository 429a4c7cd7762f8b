"""The kernel's parameters and the nugget, by a few steps of Adam on batches of crystals."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.models.crystals.process import MAX_RESIDUAL, MEAN_VARIANCE
from invariant_gp.representations.orbits import Orbits
from invariant_gp.support.arrays import cholesky
from invariant_gp.support.isolation import quiet_numerics, with_autograd

ADAM_STEPS = 30  # in each fold; the training time is proportional to it
LEARNING_RATE = 0.3  # at Adam's first step; it falls linearly to zero
ADAM_BETAS = 0.8, 0.95  # smaller than Adam's defaults, whose averages are too slow for so few steps
# A batch is cut to both of these sizes, so that a step takes about 50 ms at most.
MAX_BATCH_CRYSTALS = 300
MAX_BATCH_ORBITS = 1200
# Up to this many rows, training maximises the evidence. With more, it maximises the leave-one-out
# density, which gave 4% less error at 800 crystals, since no kernel is quite right, but which
# overfits 100 crystals.
MAX_EVIDENCE_ROWS = 200
STUDENT_NU = 4  # Student's t's degrees of freedom in that density; few, to tolerate outliers
BATCH_CLUSTERS = 30  # a batch consists of this many clusters of similar crystals
MAX_TRAINING_ORBITS = 12  # per crystal; more are merged in training, so a batch holds many crystals
LOG_NUGGET_MEAN = -4.0  # of the normal prior on the nugget's logarithm, for standardised values
LOG_NUGGET_STD = 2.0  # the standard deviation of that prior
MIN_NUGGET = 1e-5  # keeps the covariance positive definite in spite of rounding
MAX_FLOAT32_RADIUS = 10  # length scales; for orbits farther from the centre, float32 is too coarse


class Data(NamedTuple):
    """`n` crystals with standardised values.

    Attributes:
        clipped: The `targets` with their extremes clipped.
        noise: The known variances.
        has_spike: Whether most values are about the same, as the band gaps of metals are. A
            heavy-tailed loss would then predict the common value everywhere.
        downweights: Whether a value that lies far from its prediction is given less weight.
    """

    crystals: Orbits
    targets: Tensor
    clipped: Tensor
    noise: Tensor
    has_spike: bool
    downweights: bool

    @property
    def may_downweight(self) -> Tensor:
        """Which rows may be down-weighted. Those with a known noise variance may not."""
        return (self.noise == 0) & self.downweights


@with_autograd()
@quiet_numerics(small=True)
def optimised(
    data: Data, rows: Tensor, generator: torch.Generator
) -> tuple[OrbitCovariance, Tensor]:
    """The kernel and the nugget that suit these rows best under their priors, found by Adam."""
    kernel, raw_nugget = OrbitCovariance(data.crystals), torch.zeros((), dtype=torch.float64)
    parameters = [*kernel.parameters(), raw_nugget.requires_grad_()]
    adam_step = _adam(parameters)
    crystals, excess = _for_training(data.crystals, kernel), torch.zeros_like(data.noise)
    means = crystals.averaged(crystals.features)[rows]
    is_large = len(rows) > MAX_EVIDENCE_ROWS and not data.has_spike
    gradient = _held_out_gradient if is_large else _evidence_gradient
    for step in range(ADAM_STEPS * (len(rows) > 1)):
        batch = rows[_clustered_order(means, generator)[:MAX_BATCH_CRYSTALS]]
        batch = batch[crystals.sizes[batch].cumsum(0) <= MAX_BATCH_ORBITS]
        chosen, noise = crystals.at(batch), _nugget(raw_nugget) + data.noise[batch] + excess[batch]
        covariance = kernel.between(chosen, chosen).double() + MEAN_VARIANCE + noise.diag()
        precision = torch.cholesky_inverse(cholesky(covariance.detach()))
        weights = precision @ data.clipped[batch]
        # This sum has the same gradient as the true loss, and is cheaper to differentiate.
        misfit = (gradient(precision, weights) * covariance).sum()
        loss = misfit * len(rows) / len(batch) + sum(p.square().sum() for p in parameters) / 2
        adam_step(loss, LEARNING_RATE * (1 - step / ADAM_STEPS))
        if step > ADAM_STEPS // 4:  # the first steps fit so poorly that all rows look like outliers
            variances = 1 / precision.diagonal()
            excess[batch] = excess_noise(weights * variances, variances - excess[batch])
            excess *= data.may_downweight
    return kernel.requires_grad_(False), _nugget(raw_nugget.detach())


def _adam(parameters: list[Tensor]) -> Callable[[Tensor, float], None]:
    """A function that takes one step of Adam, given a loss and a learning rate.

    `torch.optim.Adam` is avoided because it imports a compiler, which takes 1.5 s.
    """
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    counts = [torch.zeros(()) for _ in parameters]
    settings: dict[str, Any] = {"beta1": ADAM_BETAS[0], "beta2": ADAM_BETAS[1], "eps": 1e-8}
    settings |= {"amsgrad": False, "maximize": False, "weight_decay": 0}

    def step(loss: Tensor, rate: float) -> None:
        gradients = list(torch.autograd.grad(loss, parameters))
        with torch.no_grad():
            adam(parameters, gradients, means, squares, [], counts, lr=rate, **settings)

    return step


def _clustered_order(means: Tensor, generator: torch.Generator) -> Tensor:
    """An order of `n x F` points that begins with a few random ones and their nearest neighbours.

    The crystals in a batch from the start of this order have neighbours as close as in the whole
    table, which a uniformly random batch would not.
    """
    centres = means[torch.randperm(len(means), generator=generator)[:BATCH_CLUSTERS]]
    distances = torch.cdist(centres, means)
    return distances.argsort(stable=True).argsort().amin(0).argsort(stable=True)


def _evidence_gradient(precision: Tensor, weights: Tensor) -> Tensor:
    """The derivative of minus the log evidence by the covariance `K`, from `K^-1` and `K^-1 y`."""
    return (precision - weights.outer(weights)) / 2


def _held_out_gradient(precision: Tensor, weights: Tensor) -> Tensor:
    """The derivative by `K` of minus the leave-one-out log density, under Student's t.

    With `a = K^-1 y` and `d = diag(K^-1)`, a row's term is
    `(nu + 1) / 2 log(1 + a^2 / (nu d)) - log(d) / 2`. See Rasmussen and Williams, section 5.4.2.
    """
    diagonal = precision.diagonal()
    by_weights = (STUDENT_NU + 1) * weights / (STUDENT_NU * diagonal + weights**2)
    by_diagonal = -(1 + by_weights * weights) / (2 * diagonal)
    return -(precision @ by_weights).outer(weights) - precision * by_diagonal @ precision


def _nugget(raw: Tensor) -> Tensor:
    return (LOG_NUGGET_MEAN + LOG_NUGGET_STD * raw).exp() + MIN_NUGGET


def _for_training(crystals: Orbits, kernel: OrbitCovariance) -> Orbits:
    """The crystals merged down to `MAX_TRAINING_ORBITS` each, in the faster float32 if safe."""
    owner, sizes = crystals.owner, crystals.sizes
    ranks = torch.arange(len(owner)) - (sizes.cumsum(0) - sizes)[owner]
    labels = MAX_TRAINING_ORBITS * owner + MAX_TRAINING_ORBITS * ranks // sizes[owner]
    few = crystals.merged(labels.diff(prepend=labels[:1] - 1) > 0)
    reach = (few.features - kernel.units.centre).norm(dim=1).max() / kernel.units.length
    return few._replace(features=few.features.float()) if reach < MAX_FLOAT32_RADIUS else few


def averaged(runs: Sequence[tuple[OrbitCovariance, Tensor]]) -> tuple[OrbitCovariance, Tensor]:
    """The mean of several runs' hyperparameters."""
    kernels, nuggets = zip(*runs, strict=True)
    kernel = deepcopy(kernels[0])
    for name, parameter in kernel.named_parameters():
        parameter.copy_(torch.stack([other.get_parameter(name) for other in kernels]).mean(0))
    return kernel, torch.stack(nuggets).log().mean().exp()


def excess_noise(residuals: Tensor, variances: Tensor) -> Tensor:
    """The extra variance that brings each residual within `MAX_RESIDUAL` standard deviations."""
    return ((residuals / MAX_RESIDUAL) ** 2 - variances).clamp(min=0)
