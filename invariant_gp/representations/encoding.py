"""An invariant layer of fixed width, for batches that mix space groups and cells."""

import math
import warnings
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from invariant_gp.errors import SymmetryWarning
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import ArrayLike, as_points, as_tensor
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.symbols import standard_group

# Atoms of one group that share a matrix product. Larger tiles copy fewer tables but pad more rows.
TILE_SIZE = 8
# A warning is given if averaging over the group changes a cell's reciprocal metric by more than
# this share, since the cell then does not have its group's shape.
MAX_METRIC_MISFIT = 0.1


class Stars(NamedTuple):
    """One group's first `W` invariant functions, each a sum over a star of up to `K` waves."""

    waves: Tensor  # 4 x K W: 2 pi times the indices, and then the phases
    amplitudes: Tensor  # W
    forms: Tensor  # 9 x W: these weigh the reciprocal metric to give each eigenvalue
    averaging: Tensor  # 9 x 9: averages the reciprocal metric over the group


class GroupEncoding(nn.Module):
    """`(positions, numbers, cells)` to `n x width` features, exactly invariant for each atom.

    Feature `j` is the group's `j`-th invariant sum of plane waves, in an order no cell changes,
    times `1 / (1 + eigenvalue * lengthscale^2)` with that sum's eigenvalue in the given cell. So it
    is smooth and differentiable in both the positions and the cell. It has no parameters.

    A number means the setting of `space_group(number)`: the conventional cell, with unique axis b,
    hexagonal axes for rhombohedral groups, and origin choice 1.

    Args:
        width: The number of features.
        lengthscale: In the cells' units. Much shorter waves than `2 pi` times this are damped.
    """

    def __init__(self, width: int, lengthscale: float = 0.5) -> None:
        super().__init__()
        if width < 1 or not 0 <= lengthscale < math.inf:
            raise ValueError(
                f"Give a positive width, and a finite lengthscale that is not negative; "
                f"got {width} and {lengthscale}."
            )
        self.width, self.lengthscale = int(width), lengthscale

    def forward(self, positions: ArrayLike, numbers: ArrayLike, cells: ArrayLike) -> Tensor:
        """Encode `n x 3` fractional positions, given `n` space groups and `n x 3 x 3` cells.

        The rows of a cell are its vectors. The result has the positions' dtype and device.
        """
        is_real = isinstance(positions, Tensor) and positions.is_floating_point()
        x = as_points(positions, 3, "positions", positions if is_real else None)
        cells, numbers = as_tensor(cells, "cells", x), torch.as_tensor(numbers).cpu()
        _check(x, numbers, cells)
        if not len(x):
            return x.new_zeros(0, self.width)
        points, metrics = nn.functional.pad(x % 1, (0, 1), value=1), _reciprocal_metrics(cells)
        tables = {number: _stars(number, self.width) for number in numbers.unique().tolist()}
        sizes = torch.tensor([stars.waves.shape[1] for stars in tables.values()])
        groups, parts, order = numbers.unique(return_inverse=True)[1], [], []
        for size in sizes.unique():  # groups with equally many waves are encoded together
            members = (sizes[groups] == size).nonzero()[:, 0]
            present, owners = numbers[members].unique(return_inverse=True)
            fields = zip(*(tables[n] for n in present.tolist()), strict=True)
            alike = Stars._make(torch.stack(field).to(x) for field in fields)
            parts.append(self._encode(points[members], metrics[members], owners, alike))
            order.append(members)
        return torch.cat(parts).index_select(0, torch.cat(order).argsort().to(x.device))

    def _encode(self, points: Tensor, metrics: Tensor, owners: Tensor, tables: Stars) -> Tensor:
        """Encode atoms by one batched product, over tiles that each hold atoms of one group."""
        slots, tile_owners = (part.to(points.device) for part in _tiles(owners))
        waves, amplitudes, forms, averaging = (table[tile_owners] for table in tables)

        def tiled(rows: Tensor) -> Tensor:
            empty = rows.new_zeros(len(tile_owners) * TILE_SIZE, rows.shape[1])
            return empty.index_copy(0, slots, rows).view(len(tile_owners), TILE_SIZE, -1)

        metrics = tiled(metrics)
        _warn_of_strain(metrics, metrics @ averaging)
        sums = (tiled(points) @ waves).cos().unflatten(2, (-1, self.width)).sum(2)
        features = sums * amplitudes[:, None] / (1 + metrics @ forms * self.lengthscale**2)
        return features.flatten(0, 1).index_select(0, slots)


def _check(x: Tensor, numbers: Tensor, cells: Tensor) -> None:
    if x.ndim != 2 or numbers.shape != (len(x),) or cells.shape != (len(x), 3, 3):
        shapes = ", ".join(str(tuple(part.shape)) for part in (x, numbers, cells))
        raise ValueError(
            f"Give `n x 3` positions, `n` numbers and `n x 3 x 3` cells; got {shapes}."
        )
    if numbers.is_floating_point() or ((numbers < 1) | (numbers > 230)).any():
        raise ValueError("Space groups are numbered by integers from 1 to 230.")


def _reciprocal_metrics(cells: Tensor) -> Tensor:
    """The reciprocal metrics `n x 9`. For `3 x 3`, cross products are faster than inversion."""
    normals = torch.linalg.cross(cells.roll(-1, 1), cells.roll(-2, 1))
    volumes = (normals[:, 0] * cells[:, 0]).sum(1)
    if not cells.is_meta and not volumes.all():
        raise ValueError("A cell has no volume. Give linearly independent lattice vectors.")
    return (normals[:, :, None] * normals[:, None]).sum(3).flatten(1) / volumes[:, None] ** 2


def _tiles(owners: Tensor) -> tuple[Tensor, Tensor]:
    """Each atom's slot, and each tile's group."""
    counts = owners.bincount()
    tiles = (counts + TILE_SIZE - 1) // TILE_SIZE
    ranks = owners.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[owners]
    return TILE_SIZE * (tiles.cumsum(0) - tiles)[owners] + ranks, torch.repeat_interleave(tiles)


@torch.no_grad()
def _warn_of_strain(metrics: Tensor, averaged: Tensor) -> None:
    is_strained = (metrics - averaged).norm(dim=2) > MAX_METRIC_MISFIT * metrics.norm(dim=2)
    if not metrics.is_meta and is_strained.any():
        warnings.warn(
            "A cell does not have its group's shape. Give the conventional cell of "
            "`space_group(number)`, and positions in it.",
            SymmetryWarning,
            stacklevel=6,
        )


@cache
@with_autograd()
def _stars(number: int, width: int) -> Stars:
    group = standard_group(number)
    basis = FourierBasis(group, width + 1)
    waves, phases = basis.padded()
    rows = torch.cat([2 * math.pi * waves, phases[None]]).view(4, -1, width + 1)[..., 1:]
    squares = (basis.waves[:, :, None] * basis.waves[:, None]).flatten(1) * 4 * math.pi**2
    sums = squares.new_zeros(width + 1, 9).index_add_(0, basis.owners, squares)
    averaging = torch.einsum("gij,gkl->jlik", group.rotations, group.rotations).reshape(9, 9)
    forms = (sums / basis.owners.bincount()[:, None])[1:].T
    return Stars(rows.flatten(1), basis.amplitudes[1:], forms, averaging / len(group.rotations))
