"""A landscape on a grid of sites, at the best height and orientation for each."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from invariant_gp.optimize.landscapes.stationary import walk
from invariant_gp.optimize.space import Space
from invariant_gp.support.arrays import grid_nodes
from invariant_gp.symmetry.percolation import Network

MIN_GRID_SPACING = 0.2  # in the space's `strides`, which are angstroms where it builds atoms
RELAXING_STEPS = 8  # Newton steps for the height and orientation at a site; few, as sites are many
# About the most nodes of a grid, by the site's dimension. A grid gets a quarter as many if a
# molecule's orientation must be relaxed at each node too.
GRID_NODES = {1: 60, 2: 600, 3: 6000}


class SiteGrid:
    """A regular grid over the primitive cell of a space's site, of at most about `most` nodes.

    Attributes:
        shape: The number of nodes along each axis.
        sites: `k x d`, one for each orbit of nodes, in the space's own fractional coordinates.
        labels: Each node's row in `sites`, in C order.
    """

    def __init__(self, space: Space, most: int, spacing: float = MIN_GRID_SPACING) -> None:
        group = space.site_group
        self.space, basis = space, torch.tensor(group.primitive.basis)
        lengths = (basis @ space.strides[: group.dim, : group.dim].inverse()).norm(dim=1)
        spacing = max(spacing, float(lengths.prod() / most) ** (1 / group.dim))
        # Multiples of 6 let most operations map nodes to nodes.
        self.shape = tuple((6 * (lengths / spacing / 6).round().clamp(min=1)).long().tolist())
        nodes = grid_nodes(self.shape) @ basis
        self.labels = group.orbit_labels(nodes)
        self.sites = nodes[np.unique(self.labels.numpy(), return_index=True)[1]]

    @classmethod
    def usual(cls, space: Space) -> "SiteGrid":
        """A grid that is fine enough to show the saddle points."""
        dim = space.site_group.dim
        return cls(space, GRID_NODES[dim] // (4 if space.dim > dim + 1 else 1))

    def bottlenecks(self, values: Tensor) -> list[int]:
        """The rows of `sites` at the saddles that limit diffusion in 1, 2, ... dimensions."""
        levels, network = values[self.labels].numpy(), self._network()
        edges = network.bottlenecks(levels[network.ends].max(1), int(levels.argmin()))
        return [int(self.labels[max(network.ends[edge], key=levels.__getitem__)]) for edge in edges]

    def _network(self) -> Network:
        nodes = np.indices(self.shape).reshape(len(self.shape), -1).T
        steps = np.eye(len(self.shape), dtype=int)[:, None]
        neighbours = (nodes + steps).reshape(-1, nodes.shape[1])
        cells, inside = np.divmod(neighbours, self.shape)
        starts = np.tile(np.arange(len(nodes)), len(self.shape))
        return Network(np.column_stack([starts, np.ravel_multi_index(inside.T, self.shape)]), cells)


def relaxed(function: Callable[[Tensor], Tensor], space: Space, sites: Tensor) -> Tensor:
    """Complete sites `n x d` to the points `n x D` at which a function is least."""
    dim = sites.shape[1]
    if space.dim == dim:
        return sites
    others = space.sample(8 * (space.dim - dim), seed=0)[:, dim:]
    trials = torch.cat(
        [sites[:, None].expand(-1, len(others), -1), others.expand(len(sites), -1, -1)], 2
    )
    with torch.no_grad():
        values = space.unless_colliding(function, trials.flatten(0, 1)).view(len(sites), -1)
        starts = trials[torch.arange(len(sites)), values.argmin(1)]
        ends = walk(function, space, starts, steps=RELAXING_STEPS, fixed=dim).ends
        improved = space.unless_colliding(function, ends) < values.amin(1)
    return torch.where(improved[:, None], ends, starts)
