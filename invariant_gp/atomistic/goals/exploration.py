"""Goals that explore a rigid landscape of atoms, reducing its uncertainty where that matters."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.optimize.goals.convergence import FAULT_TOLERANCE, LOWER_BOUND_DEVIATIONS
from invariant_gp.optimize.goals.exploration import Survey
from invariant_gp.optimize.goals.proposals import CANDIDATES, Proposals
from invariant_gp.optimize.landscapes.grids import SiteGrid, relaxed
from invariant_gp.optimize.landscapes.stationary import walk

FAULT_DESCENTS = 16  # at most this many grid points start a descent towards a stable fault
WALK_STEPS = 15  # steps in which a grid point is refined to a minimum or a saddle
# The standard deviations at stable and unstable faults count this many times as much as those on
# the grid. Fault energies are small differences, and are the purpose of exploring a stacking.
FAULT_WEIGHT = 4.0
LOW_SHARE = 0.25  # of a crystal's sampled structures; only this lowest share is worth exploring


class LowRegion(Survey):
    """A landscape of atoms, of which only the structures of low energy matter."""

    @cached_property
    def _targets(self) -> Tensor:
        x = self.space.sample(8 * CANDIDATES, self.seed)
        values = self.space.unless_colliding(self._mean, x)
        return x[values.argsort()[: max(int(LOW_SHARE * values.isfinite().sum()), 1)]]

    def _weights(self) -> Tensor | float:
        """The weights by which the targets' standard deviations are multiplied for ranking."""
        return 1.0

    def _choose(self, proposals: Proposals, model: InvariantGP, best: float) -> Tensor:
        urgency = self._weights() * model.predict(self._targets)[1]
        target = proposals.leading(self._targets[urgency.argsort(descending=True)], 1)
        return target[0] if len(target) else proposals.fill()


class Passes(LowRegion):
    """The lowest site, and the saddles that limit travel through the cell."""

    @cached_property
    def _grid(self) -> tuple[SiteGrid, Tensor]:
        """A grid of sites, and its points `k x D` at their best heights and orientations."""
        grid = SiteGrid.usual(self.space)
        return grid, relaxed(self._mean, self.space, grid.sites)

    @cached_property
    def _targets(self) -> Tensor:
        """The lowest site and the limiting saddles: by the mean, and by its lower bound."""
        space, (grid, x) = self.space, self._grid
        means, deviations = self.model.predict(x)
        means = means.masked_fill(space.clearance(x) < 0, torch.inf)
        bounds = means - LOWER_BOUND_DEVIATIONS * deviations
        found = [x[[int(bounds.argmin()), *grid.bottlenecks(bounds)]]]
        for rows, saddle in (([int(means.argmin())], False), (grid.bottlenecks(means), True)):
            if rows:
                walks = walk(self._mean, space, x[rows], saddle=saddle, steps=WALK_STEPS)
                found.append(torch.where(walks.arrived[:, None], walks.ends, x[rows]))
        return space.wrap(torch.cat(found))


class Percolation(Passes):
    """The exploration of a guest's diffusion through a rigid host."""

    tables = "minima", "barriers", "travel"
    _starts_at_baseline_optimum = True  # barriers are measured from the lowest site


class RigidFaults(Passes):
    """A whole stacking-fault surface, and above all its stable and unstable faults."""

    space: Any
    tables = ("faults",)

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV, for the whole slab, that suits fault energies."""
        return FAULT_TOLERANCE * self.space.fault_unit

    @cached_property
    def _targets(self) -> Tensor:
        x = self._grid[1]
        starts = x[:: 1 + len(x) // FAULT_DESCENTS]
        descents = walk(self._mean, self.space, starts, steps=WALK_STEPS)
        return torch.cat([x, super()._targets, self.space.wrap(descents.ends[descents.arrived])])

    def _weights(self) -> Tensor:
        return torch.where(torch.arange(len(self._targets)) < len(self._grid[1]), 1, FAULT_WEIGHT)
