"""Relaxed barriers: find the saddles on the model, and calculate those that limit travel."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invariant_gp.landscapes.descents import descend
from invariant_gp.search.convergence import Z_95
from invariant_gp.search.flexible.relaxation import (
    OPTIMISM,
    SAME_BASIN,
    USUAL_TOLERANCE,
    Relaxation,
)
from invariant_gp.search.flexible.result import FaultResult
from invariant_gp.spaces.evaluations import require_a_value

UNVISITED_DOUBT = 0.05  # eV; the model is overconfident of a saddle that it has never been near
BARRIER_TOLERANCE = 0.01  # eV, if none is given
FAULT_STEPS, FAULT_REACH = 25, 1.0  # angstrom; moves along the normal alone are safe
FEWEST_SHIFTS = 6


class Saddles(Relaxation):
    """It ends when the lowest minimum and the saddles that limit travel are confirmed."""

    explores = True

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        if not self.record.successes or not self.is_relaxed.any() or len(self._minima_wanted()):
            return False
        return bool(self._limiting) and not len(
            self._hops_wanted(self._doubtful(tolerance), tolerance)
        )

    def _wishes(self) -> Iterator[Tensor]:
        """Minima first, since hops start from them. Then the hops that matter, then the rest."""
        tolerance = self.record.tolerance or BARRIER_TOLERANCE
        yield from self._minima_wanted()
        yield from self._hops_wanted(self._doubtful(tolerance), tolerance)
        yield from self._hops_wanted(range(len(self.hops.points)), tolerance)
        yield from super()._wishes()

    def _minima_wanted(self) -> Tensor:
        if not self.space.diffuses:  # then the hop's own start is the only one that counts
            return self.points[:0]
        return self._urgent(USUAL_TOLERANCE)

    @cached_property
    def _limiting(self) -> list[int]:
        while True:  # a look at its Hessian may lower a saddle, and so change the route
            before = self.hops.values[:, 1].clone()
            rows = self.hops.limiting(before)
            for row in rows:
                self.hops.order(row)
            if torch.allclose(before, self.hops.values[:, 1], rtol=0, atol=1e-6):
                return rows

    def _doubtful(self, tolerance: float) -> list[int]:
        """The hops that limit travel, and any that would if they were as low as they may be."""
        limiting, tops = self._limiting, self.hops.points[:, 1]
        if not limiting:
            return []
        heights, deviations = self.model.differences(tops, self.lowest)
        is_unvisited = self.space.distance(tops, self.points).amin(1) > SAME_BASIN
        hopes = heights - OPTIMISM * deviations.maximum(UNVISITED_DOUBT * is_unvisited)
        rivals = zip(self.hops.limiting(hopes), limiting, strict=True)
        may_be_lower = [row for row, known in rivals if hopes[row] < heights[known] - tolerance]
        return list(dict.fromkeys([*limiting, *may_be_lower]))

    def _hops_wanted(self, rows: Iterable[int], tolerance: float) -> list[Tensor]:
        """The starts and the saddles of these hops that still need a calculation."""
        wanted = []
        for row in rows:
            is_saddle, (start, top, _) = self.hops.order(row) == 1, self.hops.points[row]
            proofs = self.proofs(torch.stack([start, top]))
            deviation = float(self.model.differences(top[None], start)[1])
            is_sharp = Z_95 * deviation <= max(tolerance, 3 * float(self.model.noise_std))
            if proofs[0] < 0:
                wanted.append(start)
            if proofs[1] < 0 or not is_saddle or not is_sharp:
                wanted.append(top)
            if proofs.min() >= 0 and not is_sharp:
                wanted.append(start)
        return wanted

    def _first_points(self) -> Tensor:
        points = super()._first_points()
        if self.space.diffuses or self.record.baseline is None:
            return points
        return points[self.space.distance(points, self.space.starts[:1])[:, 0].argsort()]


class Faults(Relaxation):
    """A relaxed fault surface, which is calculated wherever it is least certain."""

    space: Any

    @cached_property
    def outline(self) -> tuple[Tensor, Tensor, Tensor]:
        """The relaxed points `n x 3N` at the space's shifts, their energies and deviations."""
        points, values = self.relaxed(self.space.starts)
        deviations = self.model.differences(points, self.lowest)[1]
        return points, values, deviations

    def relaxed(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """`n x 3N` points relaxed on the model, and their energies."""
        reach = FAULT_REACH if len(self.points) > 2 else self.host_reach
        return descend(self.surface, starts, FAULT_STEPS, self.surface.reach(starts, reach))

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        if len(self.record.successes) < FEWEST_SHIFTS:
            return False
        return Z_95 * float(self.outline[2].max()) <= tolerance

    def result(self, converged: bool) -> Any:
        """What has been found."""
        require_a_value(self.record.evaluations)
        return FaultResult(self, converged)

    def _wishes(self) -> Iterator[Tensor]:
        points, _, deviations = self.outline
        yield from points[deviations.argsort(descending=True)]

    def _first_points(self) -> Tensor:
        return self.space.starts
