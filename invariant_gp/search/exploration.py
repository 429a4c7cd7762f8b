"""Where a landscape must be certain."""

from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp.landscapes.grids import SiteGrid, relaxed
from invariant_gp.landscapes.stationary import walk
from invariant_gp.models.dense import InvariantGP
from invariant_gp.spaces.space import Space

OPTIMISM = 2.0  # deviations by which an unexplored route may be lower than it seems
SAMPLES, DESCENTS = 512, 16
FAULT_WEIGHT = 4.0  # fault energies are small differences, and are what a stacking is explored for
LOW_SHARE = 0.25  # of a crystal's parameters, only the lowest quarter of energies matters


class Targets(NamedTuple):
    """Encoded points `n x D`, and the factors on their deviations that rank them."""

    points: Tensor
    weights: Tensor

    @classmethod
    def of(cls, points: Tensor, weight: float = 1.0) -> "Targets":
        """Points that matter alike."""
        return cls(points, points.new_full((len(points),), weight))


@torch.no_grad()
def targets(model: InvariantGP, space: Space, seed: int) -> Targets:
    """Where `explore` wants to know the value."""

    def mean(x: Tensor) -> Tensor:
        return model.mean_at(x)[:, 0]

    if not space.builds_atoms:
        return Targets.of(space.sample(SAMPLES, seed))
    if not space.has_site:
        x = space.sample(8 * SAMPLES, seed)
        values = space.unless_colliding(mean, x)
        return Targets.of(x[values.argsort()[: max(int(LOW_SHARE * values.isfinite().sum()), 1)]])
    grid = SiteGrid.usual(space)
    x = relaxed(mean, space, grid.sites)
    passes = _sites_and_passes(model, grid, x)
    if space.diffuses:
        return Targets.of(passes)
    descents = walk(mean, space, x[:: 1 + len(x) // DESCENTS], steps=15)
    faults = torch.cat([passes, space.wrap(descents.ends[descents.arrived])])
    return Targets(
        *map(torch.cat, zip(Targets.of(x), Targets.of(faults, FAULT_WEIGHT), strict=True))
    )


def _sites_and_passes(model: InvariantGP, grid: SiteGrid, x: Tensor) -> Tensor:
    """The lowest site and the passes that limit travel: as expected, and as they might yet be."""
    space, (means, deviations) = grid.space, model.predict(x)
    means = means.masked_fill(space.clearance(x) < 0, torch.inf)
    hopeful = means - OPTIMISM * deviations
    found = [x[[int(hopeful.argmin()), *grid.bottlenecks(hopeful)]]]
    for rows, saddle in (([int(means.argmin())], False), (grid.bottlenecks(means), True)):
        if rows:
            walks = walk(lambda z: model.mean_at(z)[:, 0], space, x[rows], saddle=saddle, steps=15)
            found.append(torch.where(walks.arrived[:, None], walks.ends, x[rows]))
    return space.wrap(torch.cat(found))
