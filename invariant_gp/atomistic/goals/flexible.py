"""What the goals of flexible spaces share: relax on the learned potential, and calculate there."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invariant_gp.atomistic.goals.learned import PotentialGoal
from invariant_gp.atomistic.landscapes.descents import largest, shortened
from invariant_gp.atomistic.landscapes.relaxed import (
    BASIN_RADIUS,
    MINIMUM_RADIUS,
    START_RATTLE,
    Relaxations,
)
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.landscapes.landscape import Landscape

DUPLICATE_DISTANCE = 2e-3  # angstrom; a calculation this near an earlier one would add nothing
BASELINE_CALCULATIONS = 30  # the budget of a baseline's search, which stops sooner if it converges


class FlexibleGoal(PotentialGoal):
    """A goal that lists candidates by urgency, and proposes the first that is new and feasible."""

    space: FlexibleSpace
    _same_minimum = BASIN_RADIUS

    @cached_property
    def relaxations(self) -> Any:
        """The minima and saddles of the learned potential."""
        return Relaxations.of(self.model, self.space, self.seed)

    @cached_property
    def landscape(self) -> Landscape:
        """The tables of the learned potential's minima and saddles."""
        return Landscape.of(self.model, self.relaxations)

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The point `3N` to calculate next, besides the `p x 3N` pending ones."""
        candidates = self._candidates() if self.record.successes else self._first_points()
        for x in self._away_from_failures(candidates):
            if self._is_allowed(x, pending):
                is_visited = (self.space.distance(x[None], self.record.told) < BASIN_RADIUS).any()
                # Rattle the first point in a basin, so that symmetry hides none of its forces.
                return x if is_visited else self.space.shaken(x[None], START_RATTLE, seed)[0]
        return self._farthest_start(pending, seed)

    def baseline_search(self) -> tuple[int, int, float | None]:
        """The cheap search's budget, batch size and tolerance. It runs until it has converged."""
        return BASELINE_CALCULATIONS, 1, self.space.resolution

    @abstractmethod
    def _candidates(self) -> Iterator[Tensor]:
        """Points `3N` that are worth a calculation, the most urgent first."""

    def _first_points(self) -> Tensor:
        """The minima of a baseline, or else the space's starts."""
        if self.record.baseline is None:
            return self.space.starts
        return Relaxations.of(self.record.baseline, self.space, self.seed).calculated_minima()

    def _is_relaxed(self, calculation: Evaluation) -> bool:
        return True

    def _away_from_failures(self, candidates: Iterable[Tensor]) -> Iterator[Tensor]:
        """Yield the candidates, avoiding the basins in which calculations have failed.

        After one failure a candidate moves towards the nearest success. After two it is dropped.
        """
        known, failed = self.record.points, self.record.told[~self.record.ok]
        for x in candidates:
            failures = int((self.space.distance(x[None], failed) < BASIN_RADIUS).sum())
            if failures == 1 and len(known):
                back = known[largest(known - x).argmin()] - x
                yield self.space.moved(x[None], shortened(back[None] / 2, MINIMUM_RADIUS))[0]
            elif not failures:
                yield x

    def _is_allowed(self, x: Tensor, pending: Tensor) -> bool:
        is_taken = (self.space.distance(x[None], pending) < BASIN_RADIUS).any()
        told = self.record.told
        is_known = len(told) and largest(told - x).min() < DUPLICATE_DISTANCE
        return not is_taken and not is_known and bool(self.record.are_feasible(x[None]))

    def _farthest_start(self, pending: Tensor, seed: int) -> Tensor:
        """The start that is farthest from all calculations, finished or pending."""
        trials = self.space.sample(2 * len(self.space.starts), seed)
        trials = trials[self.record.are_feasible(trials)]
        if not len(trials):
            raise RuntimeError("No start of the search is feasible. Loosen the feasibility test.")
        gaps = self.space.distance(trials, torch.cat([self.record.told, pending]))
        return trials[gaps.amin(1).argmax()] if gaps.numel() else trials[0]
