"""A smooth invariant function at very many points, from its values on a grid."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from invariant_gp.symmetry.group import CrystalGroup

POINTS_PER_ORBIT = 30  # query points per orbit of grid nodes, so the grid costs 1/30 as much
MAX_NODES = 96**3  # in the grid, which bounds its memory
RINGING_WIDTH = 5  # the width, in grid nodes, of the region in which a kink disturbs a spline
# A spline's error at a kink is below the grid's fourth difference divided by this number.
# Elsewhere it is smaller still.
KINK_ERROR_DIVISOR = 10


def interpolated(
    function: Callable[[Tensor], Tensor], x: Tensor, group: CrystalGroup, tolerance: float
) -> Tensor:
    """`function(x)`, `n x ...` at `n x d` points, to within `tolerance` times each output's spread.

    Cubic splines are used where the grid shows the function to be smooth enough. Other points,
    such as those at a nucleus, are evaluated directly.
    """
    shape = _grid_shape(group, min(len(x) * len(group.rotations) / POINTS_PER_ORBIT, MAX_NODES))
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
    """A grid of about `count` nodes. Sizes are multiples of 12, so most operations preserve it."""
    lengths = group.cell.norm(dim=1)
    sizes = lengths * (count / lengths.prod()) ** (1 / group.dim)
    return tuple((12 * (sizes / 12).round().clamp(min=1)).long().tolist())


def _error_bound(grid: np.ndarray) -> np.ndarray:
    differences = (
        ndimage.correlate1d(grid, [1, -4, 6, -4, 1], axis, mode="wrap") for axis in range(grid.ndim)
    )
    roughness = sum(map(np.abs, differences))
    return ndimage.maximum_filter(roughness, RINGING_WIDTH, mode="wrap") / KINK_ERROR_DIVISOR
