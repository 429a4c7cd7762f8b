"""The models that are trained on a search's evaluations."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training.dense import pooled_or_oriented
from invariant_gp.models.transforms import fixed_standardize
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.space import Space


class OutlierWarp:
    """A map from values to standardised scores, which are larger for better values.

    The score is `-asinh((value - best) / knee)`, standardised. So it is linear in the best `usual`
    share of the values, and logarithmic in very bad ones, such as the energies of colliding atoms,
    which would otherwise set the model's scale.

    Attributes:
        scores: The scores of the given values.
        slopes: The derivative of each score with respect to its value.
    """

    def __init__(self, values: Sequence[float], maximize: bool = False, usual: float = 0.5) -> None:
        self._sign, self._best = (-1, max(values)) if maximize else (1, min(values))
        excess = self._sign * (np.array(values) - self._best)
        self._knee = 2 * np.quantile(excess[excess > 0], usual) if excess.any() else 1.0
        warped = np.arcsinh(excess / self._knee)
        self._mean, self._spread = warped.mean(), warped.std() or 1.0
        self.scores = (self._mean - warped) / self._spread
        self.slopes = -self._sign / np.hypot(self._knee, excess) / self._spread

    def undo(self, score: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """A score's mean and standard deviation in the values' units, to first order."""
        warped = self._mean - self._spread * score
        value = self._best + self._sign * self._knee * warped.sinh()
        return value, self._knee * warped.cosh() * self._spread * std


class Surrogate(NamedTuple):
    """A model of scores, which are larger for better values, and the score of the best so far."""

    model: InvariantGP
    best: float
    unit: float  # the change of the score for one unit of the value, near the best


def value_model(space: Space, successes: Sequence[Evaluation], baseline: Any = None) -> InvariantGP:
    """A trained model of the unwarped values. It keeps a baseline only if that helps."""
    return evidence_and_model(space, successes, baseline)[1]


def evidence_and_model(
    space: Space, successes: Sequence[Evaluation], baseline: Any = None
) -> tuple[float, InvariantGP]:
    """The log evidence for the `value_model`, and that model."""
    gradients = None
    if any(e.gradient is not None for e in successes):
        unknown = np.full(len(space.columns), np.nan)
        flat = [unknown if e.gradient is None else e.gradient for e in successes]
        rows = list(map(space.encode_gradient, flat, [space.unflatten(e.point) for e in successes]))
        gradients = torch.stack(rows)
    X, values = space.encoded(successes), [e.value for e in successes]

    def models(form: Space) -> Iterator[InvariantGP]:
        for cheap in dict.fromkeys([baseline, None]):
            yield InvariantGP(X, values, form, train_gradients=gradients, baseline=cheap)

    return pooled_or_oriented(space, models)


def score_model(
    space: Space, successes: Sequence[Evaluation], **options: Any
) -> tuple[InvariantGP, OutlierWarp]:
    """A trained model of the scores, and the `OutlierWarp` with these options that gave them."""
    warp = OutlierWarp([e.value for e in successes], **options)
    scored = [
        Evaluation(e.point, score, None if e.gradient is None else slope * e.gradient)
        for e, score, slope in zip(successes, warp.scores, warp.slopes, strict=True)
    ]
    return value_model(space, scored).requires_grad_(False), warp


def negated(model: InvariantGP) -> InvariantGP:
    """A model of minus the values."""
    mirror, transform = deepcopy(model), model.outcome_transform
    mirror.outcome_transform = fixed_standardize(-transform.means, -transform.stdvs)
    return mirror
