"""Differentiable maps from a point to where atoms are: fractional positions, and their cell."""

import math

import numpy as np
import torch
from torch import Tensor

from invariant_gp.representations.fourier import Tables

# The surface that an adsorbate touches is a soft maximum of paraboloids, one on each atom.
CONTACT_SHARPNESS = 4.0  # per angstrom; a larger value rounds the creases between atoms less
# In bond lengths: a paraboloid drops by r^2 / width at a lateral distance r from its atom. With
# this width it follows a sphere of one bond length down to a hollow site.
CONTACT_WIDTH = 1.6


class Placement(Tables):
    """Positions `origin + x @ axes` in a fixed cell: points `n x D` to `n x A x 3`, and `3 x 3`."""

    origin: Tensor
    axes: Tensor
    cell: Tensor

    def __init__(
        self, origin: np.ndarray, axes: np.ndarray, cell: np.ndarray, **more: np.ndarray
    ) -> None:
        super().__init__()
        self._store(origin=origin, axes=axes, cell=cell, **more)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The positions and the cell, in angstroms."""
        return self.origin + torch.tensordot(x, self.axes, 1), self.cell


class StrainedPlacement(Placement):
    """A `Placement` whose cell, `n x 3 x 3`, varies as well.

    A standard cell has the lengths and angles `shape_origin + x @ shape_axes`. The rows of
    `combination` combine its vectors, and the rotation `cell` turns the result.
    """

    shape_origin: Tensor
    shape_axes: Tensor
    combination: Tensor

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The positions and the cells, in angstroms."""
        standard = standard_cell(self.shape_origin + x @ self.shape_axes)
        return super().forward(x)[0], self.combination @ standard @ self.cell


class SurfacePlacement(Tables):
    """A rigid body above a surface, whose `k` atoms come before the surface's `H`.

    A point is `(u, v, height)`, then any orientation. At height 0 the body touches the surface.

    Attributes:
        host: `H x 3` fractional positions in `cell`, which has much vacuum.
        frame: `3 x 3`: the vectors of `u` and `v`, and the unit normal.
        arms: `k x 3`, from the body's centre to its atoms. A linear body lies along z.
        bonds: `k x H` bond lengths.
        shifts: `S x 3`: the Cartesian lattice vectors of the images that count.
    """

    host: Tensor
    cell: Tensor
    frame: Tensor
    arms: Tensor
    bonds: Tensor
    shifts: Tensor

    def __init__(self, **tables: np.ndarray) -> None:
        super().__init__()
        self._store(**tables)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The positions `n x (k + H) x 3` and the cell, in angstroms."""
        body = self.body(x) @ self.cell.inverse()
        return torch.cat([body, self.host.expand(len(x), -1, -1)], 1), self.cell

    def body(self, x: Tensor) -> Tensor:
        """The body's Cartesian positions `n x k x 3`."""
        in_plane = (x[:, :2] @ self.frame[:2])[:, None] + turned(self.arms, x[:, 3:])
        return in_plane + (self._contact(in_plane) + x[:, 2])[:, None, None] * self.frame[2]

    def _contact(self, body: Tensor) -> Tensor:
        """How far to lift the body so that it just touches; never lower than the bottom layer."""
        normal, host = self.frame[2], self.host @ self.cell
        offsets = host - body[:, :, None]
        rises = offsets @ normal
        sideways = (offsets - rises[..., None] * normal) @ self.cell.inverse()
        squares = image_squares((sideways - sideways.round()) @ self.cell, self.shifts)
        lifts = (rises + self.bonds)[..., None] - squares / (CONTACT_WIDTH * self.bonds[..., None])
        floor = (host @ normal).min().expand(len(body), 1)
        lifts = torch.cat([lifts.flatten(1), floor], 1)
        return torch.logsumexp(CONTACT_SHARPNESS * lifts, 1) / CONTACT_SHARPNESS


class Moments(Tables):
    """Features of a molecule's pose that are invariant under its symmetry and the surface's.

    For each species they are the means, over its atoms, of `waves` at `(u, v)`, of the height above
    the centre, and of that height squared. Points `... x D` go to `... x sum(blocks)`.
    """

    arms: Tensor
    to_frame: Tensor
    shares: Tensor

    def __init__(self, placement: SurfacePlacement, species: np.ndarray, waves: Tables) -> None:
        super().__init__()
        members = np.unique(species)[:, None] == species
        radius, count = float(placement.arms.norm(dim=1).max()), len(members)
        self._store(
            arms=placement.arms.clone(),
            to_frame=placement.frame.inverse(),
            shares=members / members.sum(1, keepdims=True),
            waves=waves,
            input_dim=3 + orientation_size(placement.arms),
            blocks=[count * sum(waves.blocks), 2 * count],  # type: ignore[arg-type]
            spreads=[math.sqrt(count) * waves.spreads[0], radius],  # type: ignore[index]
        )

    def forward(self, x: Tensor) -> Tensor:
        """The moments of the molecule's atoms, at `... x D` points."""
        offsets = turned(self.arms, x[..., 3:]) @ self.to_frame
        waves = self.waves(x[..., None, :2] + offsets[..., :2])  # type: ignore[operator]
        heights = torch.stack([offsets[..., 2], offsets[..., 2] ** 2 / self.spreads[1]], -1)  # type: ignore[index]
        return torch.cat([(self.shares @ part).flatten(-2) for part in (waves, heights)], -1)


def orientation_size(arms: Tensor) -> int:
    """0 for an atom; 3 for a linear body, which an axis orients; else 4, for a quaternion."""
    return 0 if len(arms) == 1 else 4 if arms[:, :2].any() else 3


def turned(arms: Tensor, orientation: Tensor) -> Tensor:
    """Rotate `k x 3` vectors by unnormalised orientations `... x (0, 3 or 4)`: `... x k x 3`."""
    if not orientation.shape[-1]:
        return arms.expand(*orientation.shape[:-1], -1, -1)
    unit = (orientation / orientation.norm(dim=-1, keepdim=True))[..., None, :]
    if unit.shape[-1] == 3:
        return arms[:, 2:] * unit
    axis, arms = torch.broadcast_tensors(unit[..., :3], arms)
    twice = 2 * torch.linalg.cross(axis, arms)
    return arms + unit[..., 3:] * twice + torch.linalg.cross(axis, twice)


def image_squares(vectors: Tensor, shifts: Tensor) -> Tensor:
    """`|vector + shift|^2`, `... x P x S`, for `... x P x 3` vectors and `... x S x 3` shifts."""
    ones = torch.ones_like(vectors[..., :1])
    left = torch.cat([2 * vectors, vectors.square().sum(-1, keepdim=True), ones], -1)
    lengths = shifts.square().sum(-1, keepdim=True)
    return left @ torch.cat([shifts, torch.ones_like(lengths), lengths], -1).mT


def standard_cell(shape: Tensor) -> Tensor:
    """The lower triangular cells `n x 3 x 3` of `n x 6` lengths and angles in degrees."""
    a, b, c = shape[:, :3].T
    cos_alpha, cos_beta, cos_gamma = torch.deg2rad(shape[:, 3:]).cos().T
    sin_gamma, zero = (1 - cos_gamma**2).sqrt(), torch.zeros_like(a)
    sideways = (cos_alpha - cos_beta * cos_gamma) / sin_gamma
    upwards = (1 - cos_beta**2 - sideways**2).clamp(min=1e-4).sqrt()  # for impossible angles
    first, second = [a, zero, zero], [b * cos_gamma, b * sin_gamma, zero]
    rows = [*first, *second, c * cos_beta, c * sideways, c * upwards]
    return torch.stack(rows, 1).view(-1, 3, 3)
