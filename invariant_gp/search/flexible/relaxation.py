"""The lowest relaxed structure: relax many starts on the model, and calculate the likeliest."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invariant_gp.landscapes.descents import Surface, descend, largest, shortened
from invariant_gp.landscapes.relaxed import RelaxedHops
from invariant_gp.search.flexible.forces import atomic_model, gradients_of
from invariant_gp.search.flexible.result import RelaxedResult
from invariant_gp.search.goals import Goal
from invariant_gp.spaces.atoms.flexible.space import FlexibleSpace
from invariant_gp.spaces.evaluations import require_a_value

# Lengths are the farthest that any atom moves, in angstroms.
HOST_REACH = 0.15, 0.45  # the first for a model of under three calculations
SAME_MINIMUM, SAME_BASIN, SAME_POINT = 0.25, 0.5, 2e-3
RATTLE = 0.02  # breaks a first visit's symmetry, so that its forces show every soft direction
OFF_BALANCE = 0.05  # a descent from a calculated saddle would stay there
FIRST_STEPS, LATER_STEPS, FINALISTS = 14, 50, 8
SPRING = 2.0  # per angstrom, times fmax; after a move of 0.1 angstrom it leaves 0.4 fmax
CONTINUED = 5  # so many of the lowest calculations are starts too
OPTIMISM = 2.0  # deviations by which a structure may be lower than it seems
WORTH_A_VISIT = 0.15  # eV above the best; this near, a minimum is not dismissed on the model's word
USUAL_TOLERANCE = 0.025  # eV


class Minima(NamedTuple):
    """The model's distinct minima `m x 3N`, lowest first, and what is known of each."""

    points: Tensor
    heights: Tensor  # above the lowest calculation, in eV
    deviations: Tensor
    gaps: Tensor  # to the nearest calculation
    proofs: Tensor  # the index among the successes of a calculation there with small forces, or -1


class Relaxation(Goal):
    """It ends when the best structure has small forces, and no rival can well be lower."""

    space: FlexibleSpace
    same_basin, explores = SAME_BASIN, False

    @cached_property
    def model(self) -> Any:
        """A model of the energy over all atoms' positions."""
        require_a_value(self.record.evaluations)
        return atomic_model(self.space, self.record.successes, self.record.baseline)

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The point to calculate next, besides the `p x 3N` pending ones."""
        wishes = self._wishes() if self.record.successes else self._first_points()
        for x in self._safe(wishes):
            if self._is_allowed(x, pending):
                is_first_visit = not (
                    self.space.distance(x[None], self.record.told) < SAME_BASIN
                ).any()
                return self.space.shaken(x[None], RATTLE, seed)[0] if is_first_visit else x
        return self._anywhere(pending, seed)

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        if not self.record.successes or not self.is_relaxed.any():
            return False
        return not len(self._urgent(tolerance))

    def result(self, converged: bool) -> Any:
        """What has been found."""
        require_a_value(self.record.evaluations)
        return RelaxedResult(self, converged)

    @cached_property
    def points(self) -> Tensor:
        """The successes `n x 3N`."""
        return self.record.told[self.record.ok]

    @cached_property
    def values(self) -> Tensor:
        """Their energies."""
        return self.points.new_tensor([e.value for e in self.record.successes])

    @property
    def lowest(self) -> Tensor:
        """The success `3N` of the lowest energy."""
        return self.points[self.values.argmin()]

    @cached_property
    def is_relaxed(self) -> Tensor:
        """Whether each has all forces under `fmax`."""
        gradients = gradients_of(self.space, self.record.successes)
        return self.space.largest_force(self.points, gradients) < self.record.fmax

    @cached_property
    def surface(self) -> Surface:
        """The model's mean."""
        return Surface(self.model.potential(), self.space)

    @cached_property
    def minima(self) -> Minima:
        """Where relaxations on the model end, from the space's starts and the best calculations."""
        starts = torch.cat([self._continued(), self._fresh_starts()])
        points = self._relaxed(self.surface, starts, self.host_reach)
        heights, deviations = self.model.differences(points, self.lowest)
        gaps = self.space.distance(points, self.points).amin(1)
        return Minima(points, heights, deviations, gaps, self.proofs(points))

    @cached_property
    def settled_minima(self) -> Tensor:
        """Those points `m x 3N` once no tether holds them, without any that do not settle."""
        x = self.space.shaken(self.minima.points, OFF_BALANCE, self.seed)
        x, values = descend(self.surface, x, LATER_STEPS, self.surface.reach(x, HOST_REACH[1]))
        x = x[self._distinct(x, values, FINALISTS, SAME_MINIMUM)]
        has_settled = largest(self.surface.slopes(x)[1]) < self.record.fmax
        return x[has_settled] if has_settled.any() else x[:1]

    @cached_property
    def hops(self) -> RelaxedHops:
        """The model's hops between those."""
        x = self.settled_minima if self.space.diffuses else self.space.starts
        return RelaxedHops(self.surface, x, self.host_reach)

    @property
    def host_reach(self) -> float:
        """How far the model is trusted to move the host's atoms."""
        return HOST_REACH[len(self.points) > 2 or self.record.baseline is not None]

    def proofs(self, points: Tensor) -> Tensor:
        """For `m` stationary points of the model, the calculation that confirms each, or -1."""
        gaps = self.space.distance(points, self.points)
        with torch.no_grad():
            misfits = (self.surface.energy(points)[:, None] - self.values).abs()
        fits = self.is_relaxed & (gaps < SAME_BASIN) & (misfits < USUAL_TOLERANCE / 2)
        return torch.where(fits.any(1), gaps.masked_fill(~fits, torch.inf).argmin(1), -1)

    def _continued(self) -> Tensor:
        rows = self._distinct(self.points, self.values, CONTINUED, SAME_BASIN)
        return self.space.shaken(self.points[rows], OFF_BALANCE / 2, self.seed)

    def _fresh_starts(self) -> Tensor:
        return self.space.shaken(self.space.starts, RATTLE, self.seed)

    def _relaxed(self, surface: Surface, starts: Tensor, host_reach: float) -> Tensor:
        """A few steps from all starts, and then to the end from the lowest that differ."""
        x, values = descend(surface, starts, FIRST_STEPS, surface.reach(starts, host_reach))
        rows = self._distinct(x, values, FINALISTS, SAME_MINIMUM)
        x, values = descend(surface, x[rows], LATER_STEPS, surface.reach(starts[rows], host_reach))
        return x[self._distinct(x, values, FINALISTS, SAME_MINIMUM)]

    def _distinct(self, x: Tensor, values: Tensor, most: int, gap: float) -> list[int]:
        """The rows of the lowest points, without any that is near a lower one."""
        kept: list[int] = []
        for row in values.argsort().tolist():
            if len(kept) < most and not (self.space.distance(x[row][None], x[kept]) < gap).any():
                kept.append(row)
        return kept

    def _open_minima(self, tolerance: float) -> Tensor:
        """Whether each of the minima needs another calculation."""
        minima = self.minima
        may_be_lower = minima.heights - OPTIMISM * minima.deviations < -tolerance
        needs_a_visit = (minima.gaps > SAME_BASIN) & (minima.heights < WORTH_A_VISIT)
        is_answer = (torch.arange(len(minima.points)) == 0) & self.is_relaxed.any()
        is_open = (may_be_lower | needs_a_visit | is_answer) & (minima.proofs < 0)
        return (
            is_open & minima.points.new_tensor([self._is_feasible(x) for x in minima.points]).bool()
        )

    def _urgent(self, tolerance: float) -> Tensor:
        """The open minima, the most promising first; and then the best, unless it is confirmed."""
        minima, is_open = self.minima, self._open_minima(tolerance)
        bounds = minima.heights - OPTIMISM * minima.deviations
        rows = [row for row in bounds.argsort().tolist() if is_open[row]]
        is_lowest = self.values <= self.values.min() + tolerance / 2
        if not (is_lowest & self.is_relaxed).any():
            return torch.cat([minima.points[rows], self._polished])
        if rows:
            return minima.points[rows]
        points, bounds = self._pinned
        return points[[row for row in bounds.argsort().tolist() if bounds[row] < -tolerance]]

    @cached_property
    def _pinned(self) -> tuple[Tensor, Tensor]:
        """The starts, relaxed with their guests held on special sites, and their lower bounds.

        Where the model sees a slope there may yet be a hollow, in which no descent would end.
        """
        if not len(held := self.space.site_axes):
            return held, held[:, 0]
        starts = self.space.on_special_sites(self.space.starts)  # type: ignore[attr-defined]
        reach = self.surface.reach(starts, self.host_reach)
        held = held.expand(len(starts), -1, -1)
        x, _ = descend(self.surface, starts, 2 * FIRST_STEPS, reach, held)
        x = x[[self._is_feasible(point) for point in x]]
        heights, deviations = self.model.differences(x, self.lowest)
        return x, heights - OPTIMISM * deviations

    @cached_property
    def _polished(self) -> Tensor:
        """The lowest calculation, relaxed on a weak spring.

        A long slide along a soft direction would gain nothing, and upset the stiff ones again.
        """
        best = self.lowest[None]

        def on_spring(x: Tensor) -> Tensor:
            return self.surface.energy(x) + SPRING * self.record.fmax * (x - best).square().sum(1)

        reach = self.surface.reach(best, self.host_reach)
        return descend(Surface(on_spring, self.space), best, LATER_STEPS, reach)[0]

    def _wishes(self) -> Iterator[Tensor]:
        """Points in order of urgency."""
        yield from self._urgent(self.record.tolerance or USUAL_TOLERANCE)
        yield from self.minima.points[self.minima.proofs < 0]

    def _first_points(self) -> Tensor:
        """The minima of a baseline, or else the space's starts."""
        if (cheap := self.record.baseline) is None:
            return self.space.starts
        surface = Surface(cheap.potential(), self.space)
        return self._relaxed(surface, cheap.train_inputs[0], HOST_REACH[0])

    def _safe(self, wishes: Iterable[Tensor]) -> Iterator[Tensor]:
        """In place of a point that has failed, one halfway back to a calculation; or none."""
        failed = self.record.told[~self.record.ok]
        for x in wishes:
            failures = int((self.space.distance(x[None], failed) < SAME_BASIN).sum())
            if failures == 1 and len(self.points):
                back = self.points[largest(self.points - x).argmin()] - x
                yield self.space.moved(x[None], shortened(back[None] / 2, SAME_MINIMUM))[0]
            elif not failures:
                yield x

    def _is_allowed(self, x: Tensor, pending: Tensor) -> bool:
        is_taken = (self.space.distance(x[None], pending) < SAME_BASIN).any()
        is_known = len(self.record.told) and largest(self.record.told - x).min() < SAME_POINT
        return not is_taken and not is_known and self._is_feasible(x)

    def _is_feasible(self, x: Tensor) -> bool:
        return self.record.feasible is None or bool(self.record.feasible(self.space.decode(x)))

    def _anywhere(self, pending: Tensor, seed: int) -> Tensor:
        """The start that is farthest from all that is taken."""
        trials = self.space.sample(2 * len(self.space.starts), seed)
        trials = trials[[self._is_feasible(x) for x in trials]]
        if not len(trials):
            raise RuntimeError("No start of the search is feasible. Loosen the feasibility test.")
        gaps = self.space.distance(trials, torch.cat([self.record.told, pending]))
        return trials[gaps.amin(1).argmax()] if gaps.numel() else trials[0]
