"""What a search is after. A goal says where to calculate next, and when to stop."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.search import checks, exploration
from invariant_gp.search.acquisition import log_expected_improvement
from invariant_gp.search.convergence import UNLIKELY, Z_95, chance_of_better
from invariant_gp.search.proposals import CANDIDATES, Proposals
from invariant_gp.search.record import Record
from invariant_gp.search.result import Result
from invariant_gp.search.surrogates import Surrogate, negated, score_model, value_model
from invariant_gp.spaces.evaluations import Evaluation, require_a_value
from invariant_gp.support.isolation import seeded

NUMBERS_PER_COORDINATE = 4  # values and slopes; with fewer, the model misjudges its own errors


class Goal:
    """The lowest point, by Bayesian optimisation. Other goals change some of its steps.

    Args:
        record: All that is known. Each new result makes a new goal.
        seed: For whatever depends on the record alone.
    """

    warns_of_bounds = True

    def __init__(self, record: Record, seed: int) -> None:
        self.record, self.space, self.seed = record, record.space, seed
        self._has_prior = record.space.builds_atoms or record.baseline is not None

    @cached_property
    def model(self) -> Any:
        """A model of the values so far, in the objective's units and with its sign."""
        require_a_value(self.record.evaluations)
        model = value_model(self.space, self.record.successes, self.record.baseline)
        return model.requires_grad_(False)

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The encoded point to calculate next, besides the `p x D` pending ones."""
        proposals = self._proposals(pending, seed)
        if not len(proposals.taken) and (start := self._start(proposals)) is not None:
            return start
        if self._is_filling(pending):
            return self._fill(proposals)
        if (image := self._next_check(proposals.taken)) is not None:
            return image
        return self._choose(proposals, *self._believing_in(pending))

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return self._knows_enough(pending) and self._is_certain(tolerance, pending)

    def result(self, converged: bool) -> Result:
        """What has been found."""
        return self._result_of(self.record.evaluations, converged)

    def _result_of(self, evaluations: Sequence[Evaluation], converged: bool) -> Result:
        record = self.record
        options = {"baseline": record.baseline, "warns": self.warns_of_bounds}
        maximize = record.sign < 0
        return Result(
            self.space,
            evaluations,
            maximize,
            record.feasible,
            converged=converged,
            **options,
        )

    def _proposals(self, pending: Tensor, seed: int) -> Proposals:
        record = self.record
        return Proposals(self.space, record.told, record.ok, pending, record.feasible, seed)

    def _start(self, proposals: Proposals) -> Tensor | None:
        """The baseline's optimum, or else the point that the space starts from, if it has one."""
        if (cheap := self.record.baseline) is None:
            return proposals.first_of(self.space.starts)

        def score(x: Tensor) -> Tensor:
            return -self.record.sign * cheap.mean_at(x[:, 0])[:, 0]

        has_points = isinstance(cheap, InvariantGP)
        known = cheap.train_inputs[0] if has_points else self.space.sample(64, proposals.seed)
        return proposals.climb(score, known[score(known[:, None]).argmax()])

    def _fill(self, proposals: Proposals) -> Tensor:
        """A point for before there is a model."""
        return proposals.fill()

    def _is_filling(self, pending: Tensor) -> bool:
        successes = self.record.successes
        wanted = self.record.num_initial or (1 if self._has_prior else self.space.dim + 2)
        has_slopes = self._has_prior and any(e.gradient is not None for e in successes)
        varies = has_slopes or len({e.value for e in successes}) > 1
        return len(successes) + len(pending) < wanted or not varies

    def _next_check(self, taken: Tensor) -> Tensor | None:
        if not self.record.checks_symmetry:
            return None
        return checks.next_check(self.space, taken, self.record.told[self.record.ok][0])

    def _knows_enough(self, pending: Tensor) -> bool:
        dim = self.space.dim
        numbers = sum(1 + (e.gradient is not None) * dim for e in self.record.successes)
        if numbers < NUMBERS_PER_COORDINATE * (dim + 1) or self._is_filling(pending):
            return False
        return self._next_check(self.record.told) is None

    @cached_property
    def _surrogate(self) -> Surrogate:
        record = self.record
        model = negated(self.model) if record.sign > 0 else self.model
        return Surrogate(model, -record.sign * record.evaluations[record.best].value, 1.0)

    def _believing_in(self, pending: Tensor) -> tuple[InvariantGP, float]:
        """Believing its own guesses at failed and pending points removes the reason to go there."""
        model, best, _ = self._surrogate
        failed = self.record.told[~self.record.ok]
        if not len(unknown := torch.cat([failed, pending])):
            return model, best
        guesses = model.mean_at(unknown)
        best = max([best, *guesses[len(failed) :, 0].tolist()])
        return model.condition_on_observations(unknown, guesses), best

    def _choose(self, proposals: Proposals, model: InvariantGP, best: float) -> Tensor:
        with seeded(proposals.seed):
            score = self.record.acquisition(model, best)
        return proposals.climb(score, self.record.told[self.record.best])

    def _is_certain(self, tolerance: float, pending: Tensor) -> bool:
        model, best, unit = self._surrogate
        better, proposals = best + unit * tolerance, self._proposals(pending, self.seed)
        score = log_expected_improvement(model, better)
        peaks = proposals.ascents(score, self.record.told[self.record.best])
        candidates = torch.cat([peaks, self.space.clear_sample(4 * CANDIDATES, self.seed)])
        return chance_of_better(model, better, candidates, proposals.leading) < UNLIKELY


class TamedMinimum(Goal):
    """The lowest point, where no pair potential or baseline explains huge values."""

    @cached_property
    def _surrogate(self) -> Surrogate:
        record = self.record
        model, taming = score_model(self.space, record.successes, maximize=record.sign < 0)
        best = int(record.ok[: record.best].sum())
        return Surrogate(model, float(taming.scores[best]), abs(taming.slopes[best]))


class Survey(Goal):
    """A landscape that is certain everywhere."""

    warns_of_bounds = False

    @cached_property
    def _targets(self) -> exploration.Targets:
        return exploration.targets(self.model, self.space, self.seed)

    def _start(self, proposals: Proposals) -> Tensor | None:
        if self.space.diffuses:  # barriers count from the lowest site
            return super()._start(proposals)
        return proposals.first_of(self.space.starts)

    def _is_certain(self, tolerance: float, pending: Tensor) -> bool:
        return Z_95 * float(self.model.predict(self._targets.points)[1].max()) <= tolerance


class Passes(Survey):
    """A landscape of atoms, which is certain at its sites, passes and faults."""

    def _choose(self, proposals: Proposals, model: InvariantGP, best: float) -> Tensor:
        points, weights = self._targets
        urgency = weights * model.predict(points)[1]
        target = proposals.leading(points[urgency.argsort(descending=True)], 1)
        return target[0] if len(target) else proposals.fill()
