"""Scores that say where a search for the optimum should look next."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from botorch.acquisition.analytic import _log_ei_helper
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.sampling import sample_posterior

Score: TypeAlias = Callable[[Tensor], Tensor]  # maps points b x 1 x D to b scores
Acquisition: TypeAlias = Callable[[InvariantGP, float], Score]

MIN_STD = 1e-6  # a floor on the posterior standard deviation; anything less is lost in rounding


def log_expected_improvement(model: InvariantGP, best_f: float) -> Score:
    """BoTorch's `LogExpectedImprovement`, without its warnings about rounding or its overhead."""

    def score(x: Tensor) -> Tensor:
        mean, std = model.predict(x[:, 0])
        std = std.clamp(min=MIN_STD)
        return _log_ei_helper((mean - best_f) / std) + std.log()

    return score


def thompson(model: InvariantGP, best_f: float) -> Score:
    """Thompson sampling: the score is one function that is drawn from the posterior."""
    sample = sample_posterior(model, seed=int(torch.randint(2**31, ())))
    return lambda x: sample(x)[0, ..., 0]


def uncertainty(model: InvariantGP, best_f: float) -> Score:
    """Pure exploration: the score is the posterior's standard deviation."""
    return lambda x: model.predict(x[:, 0])[1].log()


ACQUISITIONS: dict[str, Acquisition] = {
    "logei": log_expected_improvement,
    "thompson": thompson,
    "explore": uncertainty,
}
