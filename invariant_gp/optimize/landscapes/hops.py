"""The hops between a landscape's minima, and the network that they form through the crystal."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from invariant_gp.optimize.space import SAME_POINT_DISTANCE, Space
from invariant_gp.symmetry.percolation import Network

IMAGES_PER_SIDE = 4  # points of a path on each side of its saddle, counting the minimum; 9 in all


class Hop(NamedTuple):
    """Points `k x D` from one minimum to another, not wrapped, with the saddle in the middle."""

    path: Tensor
    values: Tensor

    @property
    def saddle(self) -> Tensor:
        """The transition state, `D`."""
        return self.path[len(self.path) // 2]


class Finder(ABC):
    """A method of finding a model's minima and hops, from which a `Landscape` makes its tables."""

    space: Space
    _same_basin = 2 * SAME_POINT_DISTANCE  # the distance within which a point belongs to a minimum

    @property
    @abstractmethod
    def minimum_points(self) -> Tensor:
        """The distinct minima `m x D`, lowest first."""

    @property
    @abstractmethod
    def hops(self) -> list[Hop]:
        """The distinct hops, lowest saddle first."""

    @abstractmethod
    def limiting_hops(self, saddle_values: np.ndarray) -> list[int]:
        """The hops that limit diffusion in 1, 2, ... dimensions, given these saddle values."""

    def row_of(self, x: Tensor) -> int | None:
        """The row of `minimum_points` that an encoded point belongs to, if any."""
        gaps = self.space.distance(x[None], self.minimum_points)[0]
        return int(gaps.argmin()) if (gaps < self._same_basin).any() else None

    @property
    def sites(self) -> Any:
        """The space of the site that diffuses, or None."""
        return None

    def route(self, path: Tensor) -> Tensor:
        """The fractional sites `n x d` along a path, not wrapped."""
        return path[:, :0]

    def path(self, hop: Hop) -> Tensor:
        """Nine points `9 x D` of a hop's minimum-energy path, with the saddle in the middle."""
        return hop.path


def distinct(
    space: Space, x: Tensor, values: Tensor, gap: float, most: int | None = None
) -> list[int]:
    """The rows of up to `most` of `n x D` points, lowest first, and at least `gap` apart."""
    kept: list[int] = []
    for row in values.argsort().tolist():
        if len(kept) != most and not (space.distance(x[row][None], x[kept]) < gap).any():
            kept.append(row)
    return kept


def evenly_spaced(path: Tensor, steps: Tensor, count: int) -> Tensor:
    """`count x D` points at equal distances along a `k x D` path, whose `k - 1` steps are given."""
    lengths = np.append(0, steps.norm(dim=1).cumsum(0).numpy())
    wanted = np.linspace(0, lengths[-1], count)
    return torch.tensor(np.column_stack([np.interp(wanted, lengths, c) for c in path.numpy().T]))


class HopNetwork:
    """All symmetry images of some hops, in the primitive cell.

    Attributes:
        hop_of_edge: The index of each edge's hop.
    """

    def __init__(self, space: Space, hops: list[Hop]) -> None:
        group = space.site_group
        ends = torch.stack([space.images(hop.path[[0, -1]]) for hop in hops]).transpose(1, 2)
        points = ends.flatten(0, 2)  # hop, operation, side
        nodes = (space.separation(points, points) < SAME_POINT_DISTANCE).byte().argmax(1)
        sites = points[:, : group.dim] @ torch.tensor(group.primitive.basis).inverse()
        cells = (sites - sites[nodes]).round().long().view(-1, 2, group.dim)
        self._network = Network(nodes.view(-1, 2).numpy(), (cells[:, 1] - cells[:, 0]).numpy())
        self.hop_of_edge = np.arange(len(hops)).repeat(ends.shape[1])
        lowest = min(range(len(hops)), key=lambda i: hops[i].values[0])
        self._source = int(nodes.view(len(hops), -1)[lowest, 0])

    def limiting_hops(self, saddle_values: np.ndarray) -> list[int]:
        """The hops that limit travel from the lowest minimum in 1, 2, ... dimensions."""
        edges = self._network.bottlenecks(saddle_values[self.hop_of_edge], self._source)
        return self.hop_of_edge[edges].tolist()
