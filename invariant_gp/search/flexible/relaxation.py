"""The lowest relaxed structure: relax many starts on the model, and calculate the likeliest."""

from collections.abc import Iterator

import torch
from torch import Tensor

from invariant_gp.landscapes.relaxed import SAME_BASIN
from invariant_gp.search.convergence import OPTIMISM
from invariant_gp.search.flexible.base import FlexibleGoal

WORTH_A_VISIT = 6  # times the space's resolution: so low a minimum is not left to the model's word


class Relaxation(FlexibleGoal):
    """It ends when the best structure has small forces, and no rival is likely to be lower."""

    @property
    def usual_tolerance(self) -> float:
        """The difference in eV below which two of the space's structures are as good."""
        return self.space.resolution

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return bool(self.record.successes) and next(self._open_questions(tolerance), None) is None

    def _candidates(self) -> Iterator[Tensor]:
        yield from self._open_questions(self.record.tolerance or self.usual_tolerance)
        minima = self.relaxations.tethered_minima
        yield from minima[self.confirming_calculations(minima) < 0]

    def _open_questions(self, tolerance: float) -> Iterator[Tensor]:
        """The points that must be calculated before the search may stop, the most urgent first."""
        yield from self._open_minima(tolerance)
        is_lowest = self.record.values <= self.record.values.min() + tolerance / 2
        if not (is_lowest & self.is_relaxed).any():
            yield self.relaxations.polished(self.record.fmax)
        else:
            yield from self._likely_lower(self.relaxations.special_sites, tolerance)

    def _open_minima(self, tolerance: float) -> Tensor:
        """The model's unconfirmed minima that may be lower, or are low and were never visited."""
        minima = self.relaxations.tethered_minima
        heights, bounds = self._heights_and_bounds(minima)
        is_unvisited = self.space.distance(minima, self.record.points).amin(1) > SAME_BASIN
        is_low = heights < WORTH_A_VISIT * self.space.resolution
        is_answer = (torch.arange(len(minima)) == 0) & self.is_relaxed.any()
        is_open = (bounds < -tolerance) | (is_unvisited & is_low) | is_answer
        return self._ranked(minima, bounds, is_open & (self.confirming_calculations(minima) < 0))

    def _likely_lower(self, points: Tensor, tolerance: float) -> Tensor:
        """Those of `n x 3N` points whose lower bound is below the best by over the tolerance."""
        bounds = self._heights_and_bounds(points)[1]
        return self._ranked(points, bounds, bounds < -tolerance)

    def _heights_and_bounds(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean above the lowest calculation in eV, and the lower bound `mean - 2 std`."""
        heights, deviations = self.model.differences(points, self.relaxations.lowest)
        return heights, heights - OPTIMISM * deviations

    def _ranked(self, points: Tensor, bounds: Tensor, is_wanted: Tensor) -> Tensor:
        rows = [row for row in bounds.argsort().tolist() if is_wanted[row]]
        return points[[row for row in rows if self._is_feasible(points[row])]]
