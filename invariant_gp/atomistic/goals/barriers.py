"""Relaxed barriers: find the transition states on the model, and calculate those that matter."""

import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from invariant_gp.atomistic.goals.relaxation import SOFT_MODE_DEVIATIONS, Relaxation
from invariant_gp.atomistic.landscapes.relaxed import BASIN_RADIUS, MINIMUM_RADIUS
from invariant_gp.atomistic.spaces.flexible.hop import Hop
from invariant_gp.optimize.goals.convergence import (
    BARRIER_TOLERANCE,
    LOWER_BOUND_DEVIATIONS,
    SITE_TOLERANCE,
)
from invariant_gp.support.arrays import Z_95

MIN_UNVISITED_STD = 0.05  # eV; the model is overconfident of a saddle with no calculation nearby
# An image of the path with a larger standard deviation, in eV, is calculated before the saddle,
# since the saddle of so uncertain a path means little.
MAX_IMAGE_STD = 0.2
UNPHYSICAL_HEIGHT = 8.0  # eV above the lowest calculation; atoms then probably overlap
UNPHYSICAL_PATIENCE = 6  # consecutive calculations above that height, after which a search stops
NO_ROUTE = (
    "No route through the crystal was found, so the search cannot converge. Raise the budget, try "
    "another seed, or give the two ends of a move to Hop."
)


class TransitionState(Relaxation):
    """A search for barriers, which ends once each limiting hop's start and saddle are confirmed."""

    tables: tuple[str, ...] = "minima", "barriers"

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV that suits barriers."""
        return BARRIER_TOLERANCE

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return super().is_met(tolerance, pending) and bool(self._limiting_rows)

    def _required_points(self, tolerance: float) -> Iterator[Tensor]:
        return self._points_needed_by_hops(self._possibly_limiting_hops(tolerance), tolerance)

    def _candidates(self) -> Iterator[Tensor]:
        """Points for the hops that may limit diffusion, then for other hops, then lower minima."""
        tolerance = self.tolerance
        yield from self._required_points(tolerance)
        all_hops = range(len(self.relaxations.saddles.points))
        yield from self._points_needed_by_hops(all_hops, tolerance)
        yield from self._points_needed_by_minimum(tolerance)

    @cached_property
    def _limiting_rows(self) -> list[int]:
        """The hops that limit diffusion in one, two and three dimensions."""
        hops = self.relaxations.saddles
        while True:  # checking a saddle's Hessian may lower it, and so change the route
            before = hops.values[:, 1].clone()
            rows = self.relaxations.limiting_hops(before.numpy())
            for row in rows:
                hops.settle(row)
            if torch.allclose(before, hops.values[:, 1], rtol=0, atol=1e-6):
                return rows

    def _possibly_limiting_hops(self, tolerance: float) -> list[int]:
        """The limiting hops, and those that would replace them with saddles at the lower bounds."""
        if not (limiting := self._limiting_rows):
            return []
        tops = self.relaxations.saddles.points[:, 1]
        heights, deviations = self.model.differences(tops, self.relaxations.lowest)
        is_unvisited = self.space.distance(tops, self.record.points).amin(1) > BASIN_RADIUS
        deviations = deviations.maximum(MIN_UNVISITED_STD * is_unvisited)
        bounds = heights - LOWER_BOUND_DEVIATIONS * deviations
        rivals = zip(self.relaxations.limiting_hops(bounds.numpy()), limiting, strict=True)
        may_be_lower = [row for row, known in rivals if bounds[row] < heights[known] - tolerance]
        return list(dict.fromkeys([*limiting, *may_be_lower]))

    def _points_needed_by_hops(self, rows: Iterable[int], tolerance: float) -> Iterator[Tensor]:
        """The starts and the saddles of these hops that still need a calculation."""
        hops = self.relaxations.saddles
        for row in rows:
            has_final_order, (start, top, _) = self._has_final_order(row), hops.points[row]
            has_start, has_top = self.confirming_calculations(torch.stack([start, top])) >= 0
            deviation = float(self.model.differences(top[None], start)[1])
            is_precise = Z_95 * deviation <= max(tolerance, 3 * float(self.model.noise_std))
            if not has_start:
                yield start
            if not (has_top and has_final_order and is_precise):
                yield top
            if has_start and has_top and not is_precise:
                yield start
            if has_top:
                yield from self._steps_that_may_descend(row)

    def _steps_that_may_descend(self, row: int) -> Tensor:
        """Steps `n x 3N` across a hop that may lead down from its saddle; none once one is tried.

        If all calculations lie on a mirror plane, none of them tests the curvature across it.
        """
        top = self.relaxations.saddles.points[row, 1]
        if self._has_probed(top):
            return top[None][:0]
        steps = self.relaxations.steps_across(row)
        heights, deviations = self.model.differences(steps, top)
        bounds = heights - SOFT_MODE_DEVIATIONS * deviations
        return self._ranked(steps, bounds, bounds < 0)

    def _has_final_order(self, row: int) -> bool:
        """Whether the order of a hop's saddle gives no reason to calculate the saddle again."""
        return self.relaxations.saddles.settle(row) == 1

    @property
    def checks(self) -> list[str]:
        """What has been tested of the limiting transition states."""
        if not (rows := sorted(set(self._limiting_rows))):
            return [NO_ROUTE]
        count = int(self.barriers["confirmed"][rows].sum())
        return [
            f"{count} of {len(rows)} limiting transition states have forces under fmax, and no "
            "lower way past them by the model's Hessian."
        ]


class GivenHop(TransitionState):
    """The barrier between two given ends. The path is explored before the saddle is refined."""

    space: Hop

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search has converged. That requires a saddle of first order."""
        return super().is_met(tolerance, pending) and self.relaxations.saddles.settle(0) == 1

    @property
    def is_hopeless(self) -> bool:
        """Whether to stop without having converged."""
        return self._is_unphysical or self._is_on_a_ridge

    @cached_property
    def _is_on_a_ridge(self) -> bool:
        """Whether nothing is left to calculate, yet the path's top is a saddle of higher order."""
        if not self.record.successes or self.relaxations.saddles.settle(0) <= 1:
            return False
        return next(self._required_points(self.tolerance), None) is None

    @property
    def _is_unphysical(self) -> bool:
        """Whether the last few calculations were all far too high, and far from stationary."""
        values, recent = self.record.values, slice(-UNPHYSICAL_PATIENCE, None)
        if len(values) <= UNPHYSICAL_PATIENCE:
            return False
        gradients = self.space.gradients(self.record.successes[recent])
        forces = self.space.largest_force(self.record.points[recent], gradients)
        return bool(
            (values[recent] - values.min() > UNPHYSICAL_HEIGHT).all() and (forces > 1).all()
        )

    def warn(self) -> None:
        """Give the usual warnings, and one if the path stays absurdly high or on a ridge."""
        super().warn()
        if self._is_on_a_ridge:
            hops = self.relaxations.saddles
            gain = float(hops.values[0, 1] - self.relaxations.energies(hops.bypass[None]))
            warnings.warn(
                f"The barrier is an upper bound: the path's top is a saddle of order "
                f"{hops.settle(0)}, on which a climbing band would stop too. The model puts a path "
                f"beside it {gain:.2f} eV lower, with no transition state nearby. To follow it, "
                "turn or shift the moving atoms in one end.",
                stacklevel=5,
            )
        if self._is_unphysical:
            warnings.warn(
                f"The search has stopped: its last {UNPHYSICAL_PATIENCE} structures were over "
                f"{UNPHYSICAL_HEIGHT:g} eV high, with large forces. Atoms are probably forced "
                "through each other. Check that each has the same index in both ends, or split "
                "the hop at an intermediate.",
                stacklevel=5,
            )

    def _required_points(self, tolerance: float) -> Iterator[Tensor]:
        if self.space.changes_bonds:  # the model knows nothing of the other end's bonds
            final = self.space.starts[1:]
            if self.space.distance(final, self.record.told).min() > BASIN_RADIUS:
                yield final[0]
        hops = self.relaxations.saddles
        start, _, end = hops.points[0]
        points = torch.cat([end[None], hops.images])
        heights, deviations = self.model.differences(points, start)
        barrier = hops.values[0, 1] - hops.values[0, 0]
        excess = heights + LOWER_BOUND_DEVIATIONS * deviations - barrier
        if (may_matter := (deviations > MAX_IMAGE_STD) & (excess > 0)).any():
            yield points[deviations.where(may_matter, 0).argmax()]
        if hops.settle(0) > 1:
            gaps = self.space.distance(hops.bypass[None], self.record.told)
            if gaps.min() > BASIN_RADIUS:
                yield hops.bypass
        yield from super()._required_points(tolerance)
        # A confirmed saddle gives the barrier only if no other part of the path can be higher.
        is_unvisited = self.space.distance(points, self.record.told).amin(1) > MINIMUM_RADIUS
        yield from self._ranked(points, -excess, is_unvisited & (excess > SITE_TOLERANCE))

    def _has_final_order(self, row: int) -> bool:
        return self.relaxations.saddles.settle(row) >= 1  # a higher order stops the search

    def _first_points(self) -> Tensor:
        """The minima that are nearest to the hop's start come first."""
        points = super()._first_points()
        return points[self.space.distance(points, self.space.starts[:1])[:, 0].argsort()]


class Diffusion(TransitionState):
    """A guest's or a vacancy's lowest site, and then the saddles that limit its diffusion."""

    tables = "minima", "barriers", "travel"

    def _required_points(self, tolerance: float) -> Iterator[Tensor]:
        yield from self._points_needed_by_minimum(self.space.resolution)
        yield from super()._required_points(tolerance)

    @property
    def checks(self) -> list[str]:
        """What has been tested of the lowest site, and of the limiting transition states."""
        return [*self._checks_of_minimum(), *super().checks]
