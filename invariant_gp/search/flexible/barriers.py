"""Relaxed barriers: find the transition states on the model, and calculate those that matter."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from invariant_gp.landscapes.relaxed import SAME_BASIN
from invariant_gp.search.convergence import BARRIER_TOLERANCE, OPTIMISM
from invariant_gp.search.flexible.relaxation import Relaxation
from invariant_gp.support.arrays import Z_95

UNVISITED_DEVIATION = 0.05  # eV; the model is overconfident of a saddle that it has never been near


class TransitionState(Relaxation):
    """It ends when the start and the saddle of each hop that matters are confirmed."""

    tables: tuple[str, ...] = "minima", "barriers"

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV that suits barriers."""
        return BARRIER_TOLERANCE

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return super().is_met(tolerance, pending) and bool(self._limiting)

    def _open_questions(self, tolerance: float) -> Iterator[Tensor]:
        return self._open_hops(self._decisive_hops(tolerance), tolerance)

    def _candidates(self) -> Iterator[Tensor]:
        """The hops that matter, then the others, and then any better minima."""
        tolerance = self.record.tolerance or self.usual_tolerance
        yield from self._open_questions(tolerance)
        yield from self._open_hops(range(len(self.relaxations.saddles.points)), tolerance)
        yield from Relaxation._open_questions(self, tolerance)

    @cached_property
    def _limiting(self) -> list[int]:
        """The hops that limit diffusion in one, two and three dimensions."""
        hops = self.relaxations.saddles
        while True:  # a look at its Hessian may lower a saddle, and so change the route
            before = hops.values[:, 1].clone()
            rows = self.relaxations.limiting_hops(before.numpy())
            for row in rows:
                hops.order(row)
            if torch.allclose(before, hops.values[:, 1], rtol=0, atol=1e-6):
                return rows

    def _decisive_hops(self, tolerance: float) -> list[int]:
        """The limiting hops, and any that would be if they lay at their lower bounds."""
        if not (limiting := self._limiting):
            return []
        tops = self.relaxations.saddles.points[:, 1]
        heights, deviations = self.model.differences(tops, self.relaxations.lowest)
        is_unvisited = self.space.distance(tops, self.record.points).amin(1) > SAME_BASIN
        bounds = heights - OPTIMISM * deviations.maximum(UNVISITED_DEVIATION * is_unvisited)
        rivals = zip(self.relaxations.limiting_hops(bounds.numpy()), limiting, strict=True)
        may_be_lower = [row for row, known in rivals if bounds[row] < heights[known] - tolerance]
        return list(dict.fromkeys([*limiting, *may_be_lower]))

    def _open_hops(self, rows: Iterable[int], tolerance: float) -> Iterator[Tensor]:
        """The starts and the saddles of these hops that still need a calculation."""
        hops = self.relaxations.saddles
        for row in rows:
            is_first_order, (start, top, _) = hops.order(row) == 1, hops.points[row]
            has_start, has_top = self.confirming_calculations(torch.stack([start, top])) >= 0
            deviation = float(self.model.differences(top[None], start)[1])
            is_sharp = Z_95 * deviation <= max(tolerance, 3 * float(self.model.noise_std))
            if not has_start:
                yield start
            if not (has_top and is_first_order and is_sharp):
                yield top
            if has_start and has_top and not is_sharp:
                yield start

    def _first_points(self) -> Tensor:
        """The minima that are nearest to the hop's start come first."""
        points = super()._first_points()
        return points[self.space.distance(points, self.space.starts[:1])[:, 0].argsort()]


class Diffusion(TransitionState):
    """A guest's or a vacancy's lowest site, and then the saddles that limit its diffusion."""

    tables = "minima", "barriers", "travel"

    def _open_questions(self, tolerance: float) -> Iterator[Tensor]:
        yield from Relaxation._open_questions(self, self.space.resolution)
        yield from super()._open_questions(tolerance)

    def _first_points(self) -> Tensor:
        return Relaxation._first_points(self)
