"""Optimising a loss or a Pareto front of named properties, within limits, by posterior samples.

See Astudillo and Frazier, ICML 2019, for the loss; and Daulton, Balandat and Bakshy, NeurIPS 2020,
for the front.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.objective import compute_smoothed_feasibility_indicator
from botorch.utils.safe_math import logmeanexp
from torch import Size, Tensor

from invariant_gp.optimize.acquisition import Score
from invariant_gp.optimize.goals.convergence import MAX_CHANCE_OF_BETTER
from invariant_gp.optimize.goals.hypervolume import log_hypervolume_improvement
from invariant_gp.optimize.goals.minimum import Minimum
from invariant_gp.optimize.goals.property_models import Independent, PropertyModels
from invariant_gp.optimize.goals.proposals import CANDIDATES, Proposals
from invariant_gp.optimize.record import Record

POSTERIOR_SAMPLES = 128  # of the properties at each candidate; more are slower but less noisy
# Limits are smoothed over this share of a property's standard deviation, to give them a gradient.
LIMIT_SOFTNESS = 1e-2
WORST_GAIN = -1e6  # given to a sample whose loss is undefined, as for the root of a negative number
# The hypervolume's reference point lies this share of each property's range beyond its worst value.
REFERENCE_MARGIN = 0.1


class Composite(Minimum):
    """A goal that models each property. Only `model`, which a result shows, is of the loss."""

    def __init__(self, record: Record, seed: int) -> None:
        losses = tuple(e._replace(gradient=None) for e in record.evaluations)
        super().__init__(replace(record, space=record.space._unitless, evaluations=losses), seed)
        self._measured, self._aims = record, record.aims

    @cached_property
    def models(self) -> PropertyModels:
        """Each property's model."""
        return PropertyModels(self._measured)

    def warn(self) -> None:
        """Give the usual warnings, and one if nothing is within the limits."""
        is_front = bool(self._aims.pareto)  # the ends of a front may well lie on bounds
        if not self._warn_of_limits() and not is_front:
            super().warn()

    def _warn_of_limits(self) -> bool:
        """Warn if the best evaluation misses the limits, and say whether it does."""
        if any(excess := self._aims.excess(self.best)):
            misses = zip(self._aims.limits, excess, strict=True)
            missed = ", ".join(f"{name} by {amount:.3g}" for name, amount in misses if amount)
            warnings.warn(
                "No evaluation met the limits. The result is the nearest one, which misses "
                f"{missed}. Widen the limits, or raise the budget.",
                stacklevel=6,
            )
        return any(excess)

    @property
    def _search_models(self) -> PropertyModels:
        """The models that choose the next point."""
        return self.models

    def _fill(self, proposals: Proposals) -> Tensor:
        if "energy" in (*self._aims.limits, *self._aims.pareto):  # favour usual bond lengths
            proposals.space = self._measured.space
        return proposals.fill()

    def _is_in_initial_design(self, pending: Tensor) -> bool:
        wanted = self.record.num_initial or self.space.dim + 2
        return len(self.record.successes) < 2 or len(self.record.successes) + len(pending) < wanted

    def _acquire(self, proposals: Proposals, pending: Tensor) -> Tensor:
        return proposals.climb(
            self._score(pending, proposals.seed), self.record.told[self.record.best]
        )

    def _is_certain(self, tolerance: float, pending: Tensor) -> bool:
        """Whether no candidate is likely to be within the limits and better by the tolerance."""
        if any(self._aims.excess(self.best)):
            return False
        proposals = self._proposals(pending, self.seed)
        peaks = proposals.ascents(
            self._score(pending[:0], self.seed), self.record.told[self.record.best]
        )
        candidates = torch.cat(
            [proposals.leading(peaks), self.space.clear_sample(CANDIDATES, self.seed)]
        )
        posterior = self._joint(pending[:0]).posterior(candidates[:, None])
        samples = SobolQMCNormalSampler(Size([4 * POSTERIOR_SAMPLES]), self.seed)(posterior)
        goal = -self.record.sign * self.best.value + tolerance
        is_better = (self._gains(samples) > goal) & self._is_within(samples)
        return float(is_better.double().mean(0).max()) < MAX_CHANCE_OF_BETTER

    @cached_property
    def _names(self) -> list[str]:
        return self._aims.needed(self.best.properties or {})

    @cached_property
    def _observed(self) -> Tensor:
        """The needed properties `n x m` of the successes that may be the answer, or else of all."""
        record = self.record
        counted = [e for e in record.successes if record.allows(e)] or record.successes
        rows = [
            [torch.tensor((e.properties or {})[name]).ravel() for name in self._names]
            for e in counted
        ]
        return torch.stack([torch.cat(row) for row in rows])

    def _named(self, samples: Tensor) -> dict[str, Tensor]:
        """Split flat outputs `... x m` into properties with the same leading axes."""
        shapes = [self.models.shapes[name] for name in self._names]
        parts = zip(
            self._names, samples.split([math.prod(s) for s in shapes], -1), shapes, strict=True
        )
        return {name: part.reshape(*samples.shape[:-1], *shape) for name, part, shape in parts}

    def _gains(self, samples: Tensor) -> Tensor:
        """The losses `...` of outputs `... x m`, with the sign that makes larger better."""
        return -self.record.sign * self._aims.value(self._named(samples))

    @cached_property
    def _constraints(self) -> list[Callable[[Tensor], Tensor]]:
        """For each limit, a function from outputs `... x m` to their excess `...` over that limit.

        The excess is in standard deviations of the property's observed values.
        """

        def excess(name: str, low: float, high: float) -> Callable[[Tensor], Tensor]:
            spread = float(self._named(self._observed)[name].std(correction=0)) or 1.0

            def of(samples: Tensor) -> Tensor:
                values = self._named(samples)[name].reshape(*samples.shape[:-1], -1)
                return torch.maximum(low - values, values - high).amax(-1) / spread

            return of

        return [excess(name, *ends) for name, ends in self._aims.limits.items()]

    def _is_within(self, samples: Tensor) -> Tensor:
        excesses = [constraint(samples) for constraint in self._constraints]
        return (torch.stack([0 * samples[..., 0], *excesses]) <= 0).all(0)

    def _joint(self, unknown: Tensor) -> Independent:
        """The needed properties' models, conditioned on their own means at `unknown` points."""
        models = [self._search_models[name] for name in self._names]
        if len(unknown):
            models = [m.condition_on_observations(unknown, m.mean_at(unknown)) for m in models]
        return Independent(models)

    def _score(self, pending: Tensor, seed: int) -> Score:
        """The logarithm of the expected improvement, of the loss or of the front's hypervolume."""
        model = self._joint(torch.cat([self.record.told[~self.record.ok], pending]))
        guesses = [model.posterior(pending).mean] if len(pending) else []
        outputs = torch.cat([self._observed, *guesses])[:, None]
        options = {"sampler": SobolQMCNormalSampler(Size([POSTERIOR_SAMPLES]), seed)}
        if self._constraints:
            options |= {"constraints": self._constraints, "eta": LIMIT_SOFTNESS}
        build = self._hypervolume_gain if self._aims.pareto else self._loss_gain
        return build(model, outputs, self._is_within(outputs)[:, 0], options)

    def _loss_gain(
        self, model: Independent, outputs: Tensor, is_within: Tensor, options: dict
    ) -> Score:
        gains = self._gains(outputs)[:, 0]
        best = gains[is_within].max() if is_within.any() else gains.min()
        unit = float((gains - gains.max()).abs().median()) or 1.0

        def gain(samples: Tensor, X: Tensor | None = None) -> Tensor:
            scaled = (self._gains(samples) - best) / unit
            return scaled.nan_to_num(WORST_GAIN, -WORST_GAIN, WORST_GAIN)

        return qLogExpectedImprovement(model, 0.0, objective=GenericMCObjective(gain), **options)

    def _hypervolume_gain(
        self, model: Independent, outputs: Tensor, is_within: Tensor, options: dict
    ) -> Score:
        def signed(samples: Tensor) -> Tensor:
            named = self._named(samples)
            return torch.stack(
                [-sign * named[name] for name, sign in self._aims.pareto.items()], -1
            )

        worst, best = signed(outputs)[:, 0].aminmax(dim=0)

        def scaled(samples: Tensor) -> Tensor:
            return (signed(samples) - worst) / (best - worst).where(best > worst, 1.0)

        reference = torch.full_like(worst, -REFERENCE_MARGIN)
        front = FastNondominatedPartitioning(reference, scaled(outputs[is_within])[:, 0])
        boxes = front.get_hypercell_bounds()

        def score(x: Tensor) -> Tensor:
            samples = options["sampler"](model.posterior(x))
            log_within = compute_smoothed_feasibility_indicator(
                self._constraints, samples, LIMIT_SOFTNESS, log=True, fat=True
            )
            log_gains = log_hypervolume_improvement(scaled(samples), boxes) + log_within
            return logmeanexp(log_gains[..., 0], dim=0)

        return score
