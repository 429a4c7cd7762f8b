"""What a model over all atoms says of the hops between its minima."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.landscapes import saddles
from invariant_gp.landscapes.descents import Surface, descend, largest
from invariant_gp.landscapes.hops import Hop, HopNetwork

END_STEPS = 50
END_REACH, SIDE_REACH = 1.0, 3.0  # angstrom, for the host: at a hop's end, and down from its top
PUSH = 0.25  # angstrom, from a saddle towards either side
SAME_SADDLE, SHORTEST_HOP = 0.25, 0.5  # angstrom


class RelaxedHops:
    """The distinct hops between `m x 3N` minima, lowest saddle first.

    Args:
        surface: The model's mean.
        minima: Lowest first.
        reach: How far the host is trusted to relax in one go, in angstroms.

    Attributes:
        points: `h x 3 x 3N`: each hop's start, saddle and end. In a network, the start is lower.
        values: Their `h x 3` energies.
    """

    space: Any

    def __init__(self, surface: Surface, minima: Tensor, reach: float) -> None:
        self.surface, self._reach = surface, reach
        self.space = surface.space
        self.points, self.values = minima.new_zeros(0, 3, minima.shape[1]), minima.new_zeros(0, 3)
        self._modes, self._orders = minima[:0], dict[int, int]()
        if len(ends := self.space.hops(minima)):
            self._find(self._settled(ends.flatten(0, 1)).view_as(ends))

    def _settled(self, x: Tensor) -> Tensor:
        """Relaxed with any guest held on its site. On a flat route it would slide away."""
        held = self.space.site_axes.expand(len(x), -1, -1)
        return descend(self.surface, x, END_STEPS, self.surface.reach(x, END_REACH), held)[0]

    def _find(self, ends: Tensor) -> None:
        tops, modes, strayed = saddles.saddles_between(self.surface, ends, self._reach)
        if self.space.diffuses and strayed.any():
            ends[strayed] = self._sides(tops[strayed], modes[strayed])
        points = torch.stack([ends[:, 0], tops, ends[:, 1]], 1)
        with torch.no_grad():
            values = self.surface.energy(points.flatten(0, 1)).view(-1, 3)
        is_reversed = (values[:, 0] > values[:, 2]) & self.space.diffuses
        points[is_reversed], values[is_reversed] = (
            points[is_reversed].flip(1),
            values[is_reversed].flip(1),
        )
        kept: list[int] = []
        for row in values[:, 1].argsort().tolist():
            is_known = (self.space.distance(tops[row][None], tops[kept]) < SAME_SADDLE).any()
            is_loop = strayed[row] and largest(ends[row].diff(dim=0)) < SHORTEST_HOP
            kept += [row] * (not is_known and not is_loop)
        self.points, self.values, self._modes = points[kept], values[kept], modes[kept]

    def _sides(self, tops: Tensor, modes: Tensor) -> Tensor:
        """The minima `h x 2 x 3N` on either side of saddles."""
        pushes = PUSH * modes / largest(modes)[:, None]
        sides = torch.stack([self.space.moved(tops, sign * pushes) for sign in (-1, 1)], 1)
        x = sides.flatten(0, 1)
        return descend(self.surface, x, END_STEPS, self.surface.reach(x, SIDE_REACH))[0].view_as(
            sides
        )

    def order(self, row: int) -> int:
        """How many ways lead down from a hop's top. Asking moves one with two off its ridge."""
        if row not in self._orders:
            top, self._modes[row], self._orders[row] = saddles.off_ridges(
                self.surface, self.points[row, 1], self._modes[row], self._reach
            )
            with torch.no_grad():
                self.points[row, 1], self.values[row, 1] = top, self.surface.energy(top[None])[0]
        return self._orders[row]

    def limiting(self, heights: Tensor) -> list[int]:
        """The hops that limit travel in 1, 2, ... dimensions, were their saddles this high."""
        if not self.space.diffuses or not len(self.points):
            return list(range(len(self.points)))
        return self._network.limiting_hops(heights.numpy())

    @cached_property
    def _network(self) -> HopNetwork:
        routes = map(self.space.route, self.points)
        return HopNetwork(self.space.sites, list(map(Hop, routes, self.values)))

    def displacement(self, row: int) -> tuple[float, ...]:
        """From a hop's first site to its last, in fractions of the cell."""
        if not self.space.diffuses:
            return ()
        first, _, last = self.space.route(self.points[row]).numpy()
        return tuple((np.round(last - first, 4) + 0.0).tolist())

    def path(self, row: int) -> Tensor:
        """`9 x 3N`, with the saddle in the middle."""
        return saddles.path_through(self.surface, self.points[row])
