"""Fixed feature maps, and their concatenation into a model's input space."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from ase.neighborlist import neighbor_list
from torch import Tensor, nn

from invariant_gp.representations.fourier import FourierBasis, Tables
from invariant_gp.structures.sites import site_kinds
from invariant_gp.support.arrays import ArrayLike, as_points
from invariant_gp.symmetry.group import CrystalGroup

MAX_WAVES = 4000  # bounds the cost per point of `atom_map`, whose Gaussians are widened to fit


class FourierMap(Tables):
    """`basis(x) @ weights`, summed over `copies` exchangeable points in consecutive columns.

    `blocks` splits the outputs into runs that share a length scale.
    """

    basis: FourierBasis
    weights: Tensor
    blocks: list[int]
    copies: int

    def __init__(
        self, basis: FourierBasis, weights: Tensor, blocks: list[int] | None = None, copies: int = 1
    ) -> None:
        super().__init__()
        self._store(
            basis=basis, weights=weights, blocks=blocks or [weights.shape[1]], copies=copies
        )

    @property
    def input_dim(self) -> int:
        """The number of input columns."""
        return self.copies * self.basis.input_dim

    @property
    def spreads(self) -> list[float]:
        """Each block's root-mean-square distance from its mean."""
        blocks = self.weights[1:].split(self.blocks, dim=1)
        return [math.sqrt(self.copies) * float(block.norm()) for block in blocks]

    def forward(self, x: ArrayLike) -> Tensor:
        """Map fractional points `... x d` to `... x N`."""
        points = as_points(x, self.input_dim, like=self.weights)
        return self.basis(points.unflatten(-1, (self.copies, -1)), self.weights).sum(-2)


class Column(Tables):
    """One input without symmetry, passed on unchanged. It varies over about `width`."""

    input_dim = 1
    blocks = [1]

    def __init__(self, width: float) -> None:
        super().__init__()
        self.spreads = [width / 2]

    def forward(self, x: Tensor) -> Tensor:
        """Return `... x 1` inputs as they are."""
        return x


class JointEmbedding(nn.Module):
    """Several maps side by side, each reading the input columns from its own start.

    `group` is the crystal group if one acts on the first columns and nothing on the others.
    """

    def __init__(self, parts: Sequence[tuple[int, Any]], group: CrystalGroup | None = None) -> None:
        super().__init__()
        self.group = group
        self.starts = [start for start, _ in parts]
        self.parts = nn.ModuleList(part for _, part in parts)
        self.input_dim = max(start + part.input_dim for start, part in parts)
        self.blocks = [size for _, part in parts for size in part.blocks]
        self.spreads = [spread for _, part in parts for spread in part.spreads]

    def forward(self, x: Tensor) -> Tensor:
        """Map `... x D` to `... x sum(blocks)`."""
        parts: Iterable[tuple[int, Any]] = zip(self.starts, self.parts, strict=True)
        return torch.cat([part(x[..., i : i + part.input_dim]) for i, part in parts], dim=-1)


def gaussian_basis(group: CrystalGroup, width: float) -> tuple[FourierBasis, Tensor]:
    """A basis `e` and weights `s` with which a Gaussian's orbit sum is `e(x) @ (s * e(center))`.

    This is Poisson summation, up to a constant factor; weights below 1e-6 are left out.
    """
    cutoff = -2 * math.log(1e-6) / width**2
    basis = FourierBasis.up_to(group, cutoff)
    return basis, torch.exp(-basis.eigenvalues * width**2 / 2)


def atom_map(group: CrystalGroup) -> FourierMap | None:
    """For each species, a sum of Gaussians on its atoms; None if the group knows no atoms.

    Fields change fastest near nuclei, and nearly isotropically. A kernel that is
    stationary on the orbifold cannot know that without these features.
    """
    if group.atoms is None or group.dim != 3:
        return None
    atoms = group.atoms.copy()
    atoms.pbc = True  # a group repeats its cell, whatever the atoms say
    reach = 1.2 * (atoms.get_volume() / len(atoms)) ** (1 / 3)  # close packing needs a factor 1.12
    width = 0.4 * neighbor_list("d", atoms, reach).min()
    # A Gaussian of width w takes about 1.2 V / w^3 waves.
    basis, spectrum = gaussian_basis(
        group, max(width, (1.2 * group.lattice.volume / MAX_WAVES) ** (1 / 3))
    )
    species = nn.functional.one_hot(torch.tensor(site_kinds(atoms))).double()
    weights = spectrum[:, None] * (basis(atoms.get_scaled_positions()).T @ species)
    spreads = weights[1:].norm(dim=0)
    visible = spreads > 1e-6 * weights[0]
    if not visible.any():
        return None
    return FourierMap(basis, (weights / spreads)[:, visible], [1] * int(visible.sum()))


def harmonic_map(
    group: CrystalGroup, num_functions: int, copies: int = 1, decay: int = 1
) -> FourierMap:
    """The lowest basis functions, each divided by its relative eigenvalue to the power `decay`.

    It is used where an epsilon-net is impractical: in many dimensions, or for exchangeable copies.
    """
    basis = FourierBasis.whole_shells(group, num_functions + 1)
    damping = (basis.eigenvalues[1] / basis.eigenvalues[1:]) ** decay
    return FourierMap(basis, torch.diag(damping, -1)[:, :-1].clone(), copies=copies)
