"""A smooth invariant function at very many points, from its values on a grid."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from invariant_gp.symmetry.group import CrystalGroup

POINTS_PER_ORBIT = 30  # so the grid costs a thirtieth of evaluating every point
MOST_NODES = 96**3
RINGING = 5  # nodes across which a spline feels a kink
KINK = 10  # a spline misses a kink by under its fourth difference over this, and all else by less


def interpolated(
    function: Callable[[Tensor], Tensor], x: Tensor, group: CrystalGroup, tolerance: float
) -> Tensor:
    """`function(x)`, `n x ...` at `n x d` points, to within so much of each output's spread.

    Cubic splines serve where the grid shows the function to be smooth enough. Points elsewhere,
    as at a nucleus, are evaluated.
    """
    shape = _grid_shape(group, min(len(x) * len(group.rotations) / POINTS_PER_ORBIT, MOST_NODES))
    nodes, labels = group.grid_orbits(shape)
    known = function(nodes)
    grids = known.flatten(1).T[:, labels].unflatten(1, shape).numpy(force=True)
    places = (x.numpy(force=True) % 1 * shape).T
    nearest = tuple(places.round().astype(int) % np.array(shape)[:, None])
    is_rough = np.any([_error_bound(grid) > tolerance * grid.std() for grid in grids], 0)[nearest]
    columns = [ndimage.map_coordinates(grid, places, mode="grid-wrap") for grid in grids]
    values = torch.tensor(np.stack(columns, 1)).to(known).view(len(x), *known.shape[1:])
    if is_rough.any():
        values[is_rough] = function(x[is_rough])
    return values


def _grid_shape(group: CrystalGroup, count: float) -> tuple[int, ...]:
    """About so many nodes, in multiples of 12, which most operations map onto each other."""
    lengths = group.cell.norm(dim=1)
    sizes = lengths * (count / lengths.prod()) ** (1 / group.dim)
    return tuple((12 * (sizes / 12).round().clamp(min=1)).long().tolist())


def _error_bound(grid: np.ndarray) -> np.ndarray:
    differences = (
        ndimage.correlate1d(grid, [1, -4, 6, -4, 1], axis, mode="wrap") for axis in range(grid.ndim)
    )
    return ndimage.maximum_filter(sum(map(np.abs, differences)), RINGING, mode="wrap") / KINK
