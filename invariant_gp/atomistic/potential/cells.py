"""The differentiable maps from a space's points `n x D` to `Crystals`.

A point is a flattened array of rows of three numbers: first the atoms, and then any cell.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp.representations.fourier import Tables
from invariant_gp.structures.batch import Crystals


class Moves(NamedTuple):
    """How a crystal changes when a small vector `u` is added to one of `k` rows of its point.

    Attributes:
        atoms: The `k` atoms that move, by `u @ axes`; or -1 where none does.
        strains: `k x 3`: every vector `r` between two atoms also gains `(r . strain) u @ axes`.
        axes: `k x 3 x 3`: they turn `u` into a Cartesian displacement.
    """

    atoms: Tensor
    strains: Tensor
    axes: Tensor


class FixedCell(Tables):
    """A point holds the Cartesian positions of `N` atoms, in angstroms.

    Attributes:
        elements: The `S` species, as for `Environments`.
        kinds: For each of the `N` atoms, its index among the `elements`.
        cell: `3 x 3`, as for `Crystals`.
    """

    elements: Tensor
    kinds: Tensor
    cell: Tensor
    largest_growth = math.inf  # the most by which training may multiply a term's prior variance
    share_count = 0  # the number of features that give the composition; 0 if that is fixed

    def forward(self, x: Tensor) -> Crystals:
        """The crystals at `n x D` points."""
        positions, cells = self.geometry(x)
        is_filled = self.filled(x)
        owner, slots = is_filled.nonzero(as_tuple=True)
        return Crystals(self.elements[self.kinds[slots]], positions[is_filled], cells, owner)

    def geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The positions `n x N x 3` and the cells `n x 3 x 3`, in angstroms."""
        return x.unflatten(1, (-1, 3)), self.cell.expand(len(x), 3, 3)

    def filled(self, x: Tensor) -> Tensor:
        """Whether each of the `n x N` positions holds an atom."""
        return torch.ones(len(x), len(self.kinds), dtype=torch.bool)

    def moves(self, x: Tensor, rows: Tensor) -> Moves:
        """How the crystal at one point `D` changes with each of `k` of the point's rows."""
        return Moves(rows, x.new_zeros(len(rows), 3), torch.eye(3).to(x).repeat(len(rows), 1, 1))


class StrainedCell(FixedCell):
    """A point holds the `N` unstrained positions, and then three rows `L (F - I)`.

    The atoms are at `positions @ F` in the cell `cell @ F`, as in ASE's `UnitCellFilter`.

    Attributes:
        strain_length: `L`, in angstroms.
    """

    strain_length: Tensor
    # A k-mesh or a basis that is not converged breaks the symmetry and offsets the stress. A small
    # cell gives few data, so without a limit the fit would take such errors for real interactions.
    largest_growth = 16.0

    def geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The positions `n x N x 3` and the cells `n x 3 x 3`, in angstroms."""
        rows, deformations = x.unflatten(1, (-1, 3)), self._deformations(x)
        return rows[:, : len(self.kinds)] @ deformations, self._unstrained(rows) @ deformations

    def moves(self, x: Tensor, rows: Tensor) -> Moves:
        """How the crystal at one point `D` changes with each of `k` of the point's rows."""
        (deformation,), (is_filled,) = self._deformations(x[None]), self.filled(x[None])
        count, moves = len(self.kinds), super().moves(x, torch.arange(len(x) // 3))
        moves.atoms[:count] = torch.where(is_filled, is_filled.cumsum(0) - 1, -1)
        moves.atoms[count:] = -1
        moves.axes[:count] = deformation
        moves.strains[count : count + 3] = deformation.inverse().T / self.strain_length
        return Moves._make(part[rows] for part in moves)

    def _deformations(self, x: Tensor) -> Tensor:
        """The deformation gradients `F`, `n x 3 x 3`."""
        strains = x.unflatten(1, (-1, 3))[:, len(self.kinds) :][:, :3]
        return torch.eye(3).to(x) + strains / self.strain_length

    def _unstrained(self, rows: Tensor) -> Tensor:
        return self.cell


class AnyCell(StrainedCell):
    """A point holds a crystal of any cell, with up to `N` atoms of one formula.

    After the rows of a `StrainedCell` come the three of the unstrained cell, and `(z, 0, 0)`. Only
    the positions of the first `z` formula units hold atoms. These four rows have no derivative.

    Attributes:
        units: For each of the `N` positions, the formula unit that it belongs to, from 0.
    """

    units: Tensor

    def filled(self, x: Tensor) -> Tensor:
        """Whether each of the `n x N` positions holds an atom."""
        return self.units < x[:, -3, None] - 0.5

    def shares(self, x: Tensor) -> Tensor:
        """The share `n x M` of each crystal's atoms that each of the `M` end members supplies."""
        return x.new_ones(len(x), 1)

    @property
    def extra_pressures(self) -> Tensor:
        """The pressures that are searched, less the model's own, in eV/Å³."""
        return self.cell.new_zeros(1)

    def _unstrained(self, rows: Tensor) -> Tensor:
        return rows[:, -4:-1].detach()


class AnyComposition(AnyCell):
    """An `AnyCell` for up to three end members, whose numbers of formula units fill the last row.

    Attributes:
        members: For each of the `N` positions, the end member that it belongs to, from 0.
        sizes: The `M` numbers of atoms in their formula units.
        pressures: The pressures that are searched, in eV/Å³. The model's own is the first.
    """

    members: Tensor
    sizes: Tensor
    pressures: Tensor

    @property
    def share_count(self) -> int:  # type: ignore[override]
        """The number `M` of end members."""
        return len(self.sizes)

    def filled(self, x: Tensor) -> Tensor:
        """Whether each of the `n x N` positions holds an atom."""
        return self.units < x[:, -3:][:, self.members] - 0.5

    def shares(self, x: Tensor) -> Tensor:
        """The share `n x M` of each crystal's atoms that each of the `M` end members supplies."""
        atoms = x[:, -3:][:, : len(self.sizes)].detach().round() * self.sizes
        return atoms / atoms.sum(1, keepdim=True)

    @property
    def extra_pressures(self) -> Tensor:
        """The pressures that are searched, less the model's own, in eV/Å³."""
        return self.pressures - self.pressures[0]
