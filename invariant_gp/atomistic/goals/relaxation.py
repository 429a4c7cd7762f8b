"""The lowest relaxed structure: relax many starts on the model, and calculate the likeliest."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from invariant_gp.atomistic.goals.flexible import FlexibleGoal
from invariant_gp.atomistic.landscapes.relaxed import BASIN_RADIUS
from invariant_gp.atomistic.spaces.flexible.trials import Trial
from invariant_gp.optimize.goals.convergence import LOWER_BOUND_DEVIATIONS

# A minimum with no calculation in its basin is calculated if its energy is within this many times
# `space.resolution` of the best.
VISIT_WINDOW = 6
TRIAL_DISTANCE = 0.35  # angstrom; a calculation this near a trial has tried the same bond
MIN_PROBE_DISTANCE = 0.03  # angstrom; a calculation this far from a minimum tests its curvature
# Standard deviations below the mean for the lower bound of a step along an untested mode. This is
# more than usual, since the model is overconfident along a direction that it has not seen.
SOFT_MODE_DEVIATIONS = 3.0


class Relaxation(FlexibleGoal):
    """A search that ends when the best structure is a true minimum, and no other is likely lower.

    Small forces do not show that: they vanish on a symmetric saddle too, and nothing points towards
    a bond that has not formed. So it also calculates the space's `trials`, and a finite step along
    any direction that the model cannot show to be stiff.
    """

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return bool(self.record.successes) and next(self._required_points(tolerance), None) is None

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The landscape's minima. One that is a saddle of the model never counts as confirmed."""
        table = super().minima
        for row, x in enumerate(self.landscape.minimum_points):
            if table.at[row, "confirmed"] and self.relaxations.is_saddle(x):
                table.at[row, "confirmed"] = False
        return table

    @cached_property
    def barriers(self) -> pd.DataFrame:  # type: ignore[override]
        """The table of hops, and whether calculations have `confirmed` each start and saddle."""
        table, hops = self.landscape.barriers.copy(), self.relaxations.saddles
        is_confirmed = [
            hops.settle(row) == 1 and bool(self.confirming_calculations(points[:2]).min() >= 0)
            for row, points in enumerate(hops.points)
        ]
        table.insert(table.columns.get_loc("saddle") + 1, "confirmed", is_confirmed)
        return table

    @cached_property
    def travel(self) -> pd.DataFrame:  # type: ignore[override]
        """The percolation barriers, and whether each one's limiting hop is `confirmed`."""
        table, confirmed = self.landscape.travel, self.barriers["confirmed"]
        return table.assign(confirmed=[pd.notna(hop) and confirmed[hop] for hop in table["hop"]])

    @property
    def checks(self) -> list[str]:
        """What has been tested of the best structure, and what is still open."""
        return self._checks_of_minimum()

    def _checks_of_minimum(self) -> list[str]:
        trials = Counter(trial.kind for trial in self.space.trials)
        untried = Counter(kind for kind, _ in self._untried)
        trial_lines = [
            f"{n - untried[kind]} of {n} {kind} were weighed." for kind, n in trials.items()
        ]
        if not self._has_relaxed(self.tolerance):
            reason = "The lowest structure has forces above fmax, so it is no minimum yet."
            return [reason, *trial_lines]
        if len(self._soft_steps(self.tolerance)):
            reason = "The best structure may yet have a soft mode, and so be a saddle."
            return [reason, *trial_lines]
        how = "by a calculation and the model" if self._is_probed else "by the model's error bars"
        return [f"The best structure has forces under fmax, and no soft mode {how}.", *trial_lines]

    def _candidates(self) -> Iterator[Tensor]:
        yield from self._required_points(self.tolerance)
        minima = self.relaxations.tethered_minima
        yield from minima[self.confirming_calculations(minima) < 0]

    def _required_points(self, tolerance: float) -> Iterator[Tensor]:
        """The points that must be calculated before the search may stop, the most urgent first."""
        return self._points_needed_by_minimum(tolerance)

    def _points_needed_by_minimum(self, tolerance: float) -> Iterator[Tensor]:
        yield from (point for _, point in self._untried_mandatory)
        yield from self._open_minima(tolerance)
        if not self._has_relaxed(tolerance):
            yield self.relaxations.polished(self.record.fmax)
            return
        yield from self._likely_lower(self.relaxations.special_sites, tolerance)
        yield from (point for _, point in self._untried)
        yield from self._soft_steps(tolerance)

    def _has_relaxed(self, tolerance: float) -> bool:
        """Whether a calculation within half the tolerance of the lowest has forces under `fmax`."""
        is_lowest = self.record.values <= self.record.values.min() + tolerance / 2
        return bool((is_lowest & self.is_relaxed).any())

    @cached_property
    def _untried_mandatory(self) -> list[tuple[str, Tensor]]:
        """The untried trials that are needed whatever the model predicts. They go first."""
        return self._open_trials([t for t in self.space.trials if t.ceiling == torch.inf])

    @cached_property
    def _untried(self) -> list[tuple[str, Tensor]]:
        """The kind and the point `3N` of each trial that still needs its calculation."""
        others = [t for t in self.space.trials if t.ceiling < torch.inf]
        return self._untried_mandatory + self._open_trials(others)

    def _open_trials(self, trials: list[Trial]) -> list[tuple[str, Tensor]]:
        told, found = self.record.told, []
        for trial, x in zip(trials, self.relaxations.of_trials(trials), strict=True):
            if trial.is_like is not None:
                is_tried = trial.is_like(told).any()
            else:
                is_tried = self.space.distance(x[None], told).min() < TRIAL_DISTANCE
            is_open = not is_tried and self._is_admissible(x)
            if is_open and self._heights_and_bounds(x[None])[1] < trial.ceiling:
                found.append((trial.kind, x))
        return found

    def _soft_steps(self, tolerance: float) -> Tensor:
        """Steps `n x 3N` along the softest modes that may lead down, the likeliest first.

        Until one has been calculated, a step counts if it could lower the energy at all.
        """
        steps = self.relaxations.soft_steps
        heights, deviations = self.model.differences(steps, self.relaxations.lowest)
        multiple = LOWER_BOUND_DEVIATIONS if self._is_probed else SOFT_MODE_DEVIATIONS
        ceiling = -tolerance if self._is_probed else 0.0
        bounds = heights - multiple * deviations
        return self._ranked(steps, bounds, bounds < ceiling)

    @cached_property
    def _is_probed(self) -> bool:
        """Whether a finite step from the lowest structure has been calculated since it relaxed."""
        return self._has_probed(self.relaxations.lowest)

    def _has_probed(self, x: Tensor) -> bool:
        """Whether a finite step from a point `3N` has been calculated since its forces vanished."""
        gaps = self.space.distance(x[None], self.record.points)[0]
        has_relaxed = (self.is_relaxed & (gaps < BASIN_RADIUS)).cumsum(0) > 0
        return bool((has_relaxed & (gaps > MIN_PROBE_DISTANCE) & (gaps < 2 * BASIN_RADIUS)).any())

    def _open_minima(self, tolerance: float) -> Tensor:
        """The model's unconfirmed minima that may be lower, or are low and were never visited."""
        minima = self.relaxations.tethered_minima
        heights, bounds = self._heights_and_bounds(minima)
        is_unvisited = self.space.distance(minima, self.record.points).amin(1) > BASIN_RADIUS
        is_low = heights < VISIT_WINDOW * self.space.resolution
        is_answer = (torch.arange(len(minima)) == 0) & self.is_relaxed.any()
        is_open = (bounds < -tolerance) | (is_unvisited & is_low) | is_answer
        return self._ranked(minima, bounds, is_open & (self.confirming_calculations(minima) < 0))

    def _likely_lower(self, points: Tensor, tolerance: float) -> Tensor:
        """The points among `n x 3N` whose lower bound beats the best by over the tolerance."""
        bounds = self._heights_and_bounds(points)[1]
        return self._ranked(points, bounds, bounds < -tolerance)

    def _heights_and_bounds(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Predicted heights in eV above the lowest calculation, and their bounds `mean - 2 std`."""
        heights, deviations = self.model.differences(points, self.relaxations.lowest)
        return heights, heights - LOWER_BOUND_DEVIATIONS * deviations

    def _ranked(self, points: Tensor, bounds: Tensor, is_wanted: Tensor) -> Tensor:
        rows = [row for row in bounds.argsort().tolist() if is_wanted[row]]
        return points[[row for row in rows if self._is_admissible(points[row])]]

    def _is_admissible(self, x: Tensor) -> bool:
        """Whether a point `3N` passes the user's test, and leaves a molecule whole."""
        return bool(self.record.are_feasible(x[None])) and not self.relaxations.breaks_molecule(
            x[None]
        )
