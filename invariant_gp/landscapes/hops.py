"""The hops between a landscape's minima, and the network that they form through the crystal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invariant_gp.landscapes.grids import SiteGrid, relaxed
from invariant_gp.landscapes.percolation import Network
from invariant_gp.landscapes.stationary import walk
from invariant_gp.spaces.space import Space

SAME_POINT = 0.05  # in the units of `Space.distance`
STARTS_PER_COORDINATE = 32
PATH_REACH, PATH_STEPS = 0.08, 150  # strides; short steps keep a descent on the valley's floor
IMAGES_PER_SIDE = 4


class Hop(NamedTuple):
    """A path `9 x D`, not wrapped, from the lower minimum over the saddle, which is its middle."""

    path: Tensor
    values: Tensor

    @property
    def saddle(self) -> Tensor:
        """`D`."""
        return self.path[IMAGES_PER_SIDE]


def distinct(space: Space, x: Tensor, values: Tensor) -> Tensor:
    """One of each class of equivalent points `n x D`, lowest value first."""
    kept = x[:0]
    for point in x[values.argsort()]:
        if not (space.distance(point[None], kept) < SAME_POINT).any():
            kept = torch.cat([kept, point[None]])
    return kept


def low_sample(function: Callable[[Tensor], Tensor], space: Space, share: int) -> Tensor:
    """Starts for walks: the lowest of every `share` random points."""
    x = space.clear_sample(share * STARTS_PER_COORDINATE * space.dim, seed=0)
    return x[function(x).argsort()[: STARTS_PER_COORDINATE * space.dim]]


@torch.no_grad()
def find_hops(function: Callable[[Tensor], Tensor], space: Space) -> list[Hop]:
    """Every distinct saddle that walks reach, with its paths down, lowest saddle first."""
    walks = walk(function, space, _saddle_starts(function, space), saddle=True, steps=40)
    found = space.wrap(walks.ends[walks.arrived & (space.clearance(walks.ends) >= 0)])
    if not len(found):
        return []
    saddles = distinct(space, found, function(found))
    forward = PATH_REACH / 2 * walk(function, space, saddles, saddle=True, steps=1).softest
    # On a mirror, a descent would end on another saddle, were it not for this nudge.
    nudge = 0.002 * torch.arange(1.0, space.dim + 1).double().exp().sin() @ space.strides
    starts = torch.cat([saddles - forward, saddles + forward]) + nudge
    descents = walk(function, space, starts, reach=PATH_REACH, steps=PATH_STEPS)
    trails, arrived = descents.trails.unflatten(1, (2, -1)), descents.arrived.view(2, -1).all(0)
    hops = []
    for i in arrived.nonzero()[:, 0].tolist():
        back, ahead = (_evenly(space, saddles[i], trails[:, side, i]) for side in (0, 1))
        path = torch.cat([back.flip(0), ahead[1:]])
        values = function(path)
        hops.append(
            Hop(path, values) if values[0] <= values[-1] else Hop(path.flip(0), values.flip(0))
        )
    return hops


def _saddle_starts(function: Callable[[Tensor], Tensor], space: Space) -> Tensor:
    """Low points, the passes that a grid shows, and sites all over at their best heights."""
    starts = low_sample(function, space, 4)
    if not space.has_site:
        return starts
    dim = space.site_group.dim
    grid = SiteGrid.usual(space)
    x = relaxed(function, space, grid.sites)
    values = space.unless_colliding(function, x)
    spread = x[values.isfinite()][
        :: max(1, int(values.isfinite().sum()) // STARTS_PER_COORDINATE // dim)
    ]
    return torch.cat([starts, x[grid.bottlenecks(values)], spread])


def _evenly(space: Space, saddle: Tensor, trail: Tensor) -> Tensor:
    """Evenly spaced points from a saddle to the end of a trail."""
    points = torch.cat([saddle[None], trail])
    lengths = np.append(
        0, (points.diff(dim=0) @ space.strides.inverse()).norm(dim=1).cumsum(0).numpy()
    )
    wanted = np.linspace(0, lengths[-1], IMAGES_PER_SIDE + 1)
    return torch.tensor(np.column_stack([np.interp(wanted, lengths, c) for c in points.numpy().T]))


class HopNetwork:
    """All symmetry images of some hops, in the primitive cell.

    Attributes:
        hop_of_edge: The index of each edge's hop.
        lowest: The index of the hop that starts at the lowest minimum.
    """

    def __init__(self, space: Space, hops: list[Hop]) -> None:
        group = space.site_group
        ends = torch.stack([space.images(hop.path[[0, -1]]) for hop in hops]).transpose(1, 2)
        points = ends.flatten(0, 2)  # hop, operation, side
        nodes = (space.separation(points, points) < SAME_POINT).byte().argmax(1)
        sites = points[:, : group.dim] @ torch.tensor(group.primitive.basis).inverse()
        cells = (sites - sites[nodes]).round().long().view(-1, 2, group.dim)
        self._network = Network(nodes.view(-1, 2).numpy(), (cells[:, 1] - cells[:, 0]).numpy())
        self.hop_of_edge = np.arange(len(hops)).repeat(ends.shape[1])
        self.lowest = min(range(len(hops)), key=lambda i: hops[i].values[0])
        self._source = int(nodes.view(len(hops), -1)[self.lowest, 0])

    def limiting_hops(self, saddle_values: np.ndarray) -> list[int]:
        """The hops that limit travel from the lowest minimum in 1, 2, ... dimensions."""
        edges = self._network.bottlenecks(saddle_values[self.hop_of_edge], self._source)
        return self.hop_of_edge[edges].tolist()
