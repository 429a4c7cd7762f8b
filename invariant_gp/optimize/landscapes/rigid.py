"""The minima and the hops of a model of a few coordinates, by Newton's method from many starts."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.optimize.landscapes.grids import SiteGrid, relaxed
from invariant_gp.optimize.landscapes.hops import (
    IMAGES_PER_SIDE,
    Finder,
    Hop,
    HopNetwork,
    distinct,
    evenly_spaced,
)
from invariant_gp.optimize.landscapes.stationary import walk
from invariant_gp.optimize.space import SAME_POINT_DISTANCE, Point, Space

STARTS_PER_COORDINATE = 32  # for Newton's method; more take longer, and miss fewer minima and hops
PATH_STEP = 0.08  # the longest step, in strides; short ones keep a descent on the valley floor
MAX_PATH_STEPS = 150  # of a descent from a saddle; a hop is dropped if no minimum is reached


class RigidFinder(Finder):
    """Finds the stationary points of `energy`, a function from `n x D` points to `n` values.

    The search for minima starts from the lowest `known` points as well as from random ones.
    """

    def __init__(
        self,
        energy: Callable[[Tensor], Tensor],
        space: Space,
        known: Tensor,
        feasible: Callable[[Point], bool] | None,
    ) -> None:
        self.space, self._energy, self._known, self._feasible = space, energy, known, feasible

    @property
    def sites(self) -> Any:
        """The space itself, if its first parameter is a site."""
        return self.space if self.space.has_site else None

    def route(self, path: Tensor) -> Tensor:
        """The fractional sites `n x d` along a path, not wrapped."""
        return path[:, : self.space.site_group.dim]

    @cached_property
    @torch.no_grad()
    def minimum_points(self) -> Tensor:
        """The distinct minima `m x D`, lowest first."""
        space, known, starts = self.space, self._known, self._low_sample(2)
        if len(known):  # a point on a mirror could not leave it without a nudge
            nudges = 1e-3 * (space.sample(len(known), seed=1) - space.sample(len(known), seed=2))
            lowest = self._energy(known).argsort()[:STARTS_PER_COORDINATE]
            starts = torch.cat([(known + nudges)[lowest], starts])
        walks = walk(self._energy, space, space.clamp(starts), steps=80)
        found = space.wrap(walks.ends[walks.arrived])
        found = found[[self._allows(x) for x in found]]
        return self._distinct(torch.cat([found, self._held_by_feasibility()]))

    def _held_by_feasibility(self) -> Tensor:
        """The lowest feasible known point `1 x D`, if its descent ends infeasible; or `0 x D`."""
        space, known = self.space, self._known[self.space.contains(self._known)]
        if self._feasible is None or not len(known):
            return known[:0]
        ranked = space.wrap(known[self._energy(known).argsort()])
        lowest = next(filter(self._allows, ranked), None)
        if lowest is None:
            return known[:0]
        end = space.wrap(walk(self._energy, space, lowest[None]).ends[0])
        return known[:0] if self._feasible(space.decode(end)) else lowest[None]

    @cached_property
    @torch.no_grad()
    def hops(self) -> list[Hop]:
        """Every distinct first-order saddle and its paths of steepest descent, lowest first."""
        space = self.space
        walks = walk(self._energy, space, self._saddle_starts(), saddle=True, steps=40)
        saddles = self._distinct(
            space.wrap(walks.ends[walks.arrived & (space.clearance(walks.ends) >= 0)])
        )
        if not len(saddles):
            return []
        forward = PATH_STEP / 2 * walk(self._energy, space, saddles, saddle=True, steps=1).softest
        # Without this nudge, a descent along a mirror would end on another saddle.
        nudge = 0.002 * torch.arange(1.0, space.dim + 1).double().exp().sin() @ space.strides
        starts = torch.cat([saddles - forward, saddles + forward]) + nudge
        descents = walk(self._energy, space, starts, reach=PATH_STEP, steps=MAX_PATH_STEPS)
        trails, arrived = descents.trails.unflatten(1, (2, -1)), descents.arrived.view(2, -1).all(0)
        hops = [self._hop(saddles[i], trails[:, :, i]) for i in arrived.nonzero()[:, 0].tolist()]
        return [hop for hop in hops if all(map(self._allows, space.wrap(hop.path)))]

    def limiting_hops(self, saddle_values: np.ndarray) -> list[int]:
        """The hops that limit diffusion in 1, 2, ... dimensions, given these saddle values."""
        return self._network.limiting_hops(saddle_values)

    @cached_property
    def _network(self) -> HopNetwork:
        return HopNetwork(self.space, self.hops)

    def _distinct(self, x: Tensor) -> Tensor:
        return x[distinct(self.space, x, self._energy(x), SAME_POINT_DISTANCE)] if len(x) else x

    def _allows(self, x: Tensor) -> bool:
        if self.space.clearance(x[None]) < 0:
            return False
        return self._feasible is None or bool(self._feasible(self.space.decode(x)))

    def _low_sample(self, oversampling: int) -> Tensor:
        """The lowest points of a quasi-random sample that is `oversampling` times as large."""
        count = STARTS_PER_COORDINATE * self.space.dim
        x = self.space.clear_sample(oversampling * count, seed=0)
        return x[self._energy(x).argsort()[:count]]

    def _saddle_starts(self) -> Tensor:
        """Low points, a grid's bottlenecks, and sites all over at their best heights."""
        space, starts = self.space, self._low_sample(4)
        if not space.has_site:
            return starts
        grid = SiteGrid.usual(space)
        x = relaxed(self._energy, space, grid.sites)
        values = space.unless_colliding(self._energy, x)
        clear = x[values.isfinite()]
        stride = max(1, len(clear) // STARTS_PER_COORDINATE // space.site_group.dim)
        return torch.cat([starts, x[grid.bottlenecks(values)], clear[::stride]])

    def _hop(self, saddle: Tensor, trails: Tensor) -> Hop:
        """The hop from the lower end, given the `steps x 2 x D` trails down from its saddle."""
        back, ahead = (self._evenly(torch.cat([saddle[None], trail])) for trail in trails.unbind(1))
        path = torch.cat([back.flip(0), ahead[1:]])
        values = self._energy(path)
        return Hop(path, values) if values[0] <= values[-1] else Hop(path.flip(0), values.flip(0))

    def _evenly(self, points: Tensor) -> Tensor:
        """Five evenly spaced points along the polyline through `points`."""
        steps = points.diff(dim=0) @ self.space.strides.inverse()
        return evenly_spaced(points, steps, IMAGES_PER_SIDE + 1)
