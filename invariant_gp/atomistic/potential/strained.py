"""The features of a learned potential for a crystal whose cell is strained too."""

from typing import Any

import torch
from torch import Tensor

from invariant_gp.atomistic.potential.environments import Environments, Pairs
from invariant_gp.representations.pairs import image_shifts

SMALLEST_STRETCH = 0.7  # of the cell along any axis, down to which no neighbour is missed


class StrainedEnvironments(Environments):
    """`Environments` of points `... x 3 (N + 3)`: the unstrained positions, and then the strain.

    The last three rows are `L (F - I)`, and the atoms are at `positions @ F`, as in ASE's
    `UnitCellFilter`. The expected energy includes the work `p V` against any pressure.

    Args:
        *tables: As for `Environments`.
        strain_length: `L`, in angstroms.
        pressure: `p`, in eV/Å³.
    """

    # A k-mesh or a basis that is not converged breaks the symmetry and offsets the stress. Without
    # a bound, a small cell's few numbers would explain that by absurd potentials, and not as noise.
    largest_growth = 16.0

    def __init__(self, *tables: Any, strain_length: float, pressure: float) -> None:
        super().__init__(*tables)
        cell = self.cell.numpy()
        self.shifts = torch.tensor(image_shifts(cell, self.radial.cutoff / SMALLEST_STRETCH) @ cell)
        self._store(strain_length=self.cell.new_tensor(strain_length))
        self._store(pressure=self.cell.new_tensor(pressure))

    def slopes(self, x: Tensor, atoms: Tensor) -> Tensor:
        """The derivatives `3k x F` at one point by `k` of its rows, the strain's included."""
        slopes = super().slopes(x, atoms).unflatten(0, (-1, 3))
        is_atom = atoms < len(self.kinds)
        slopes[is_atom] = self._deformations(x[None]) @ slopes[is_atom]
        return slopes.flatten(0, 1)

    def _deformations(self, rows: Tensor) -> Tensor:
        """The deformation gradients `F`, `n x 3 x 3`."""
        strains = rows[:, 3 * len(self.kinds) :][:, :9].reshape(-1, 3, 3)
        return torch.eye(3).to(rows) + strains / self.strain_length  # type: ignore[operator]

    def _pairs(self, rows: Tensor) -> Pairs:
        deformations, cutoff = self._deformations(rows), self.radial.cutoff
        least = float(torch.linalg.svdvals(deformations.detach()).min().clamp(min=SMALLEST_STRETCH))
        pairs = self._pairs_within(rows[:, :-9], cutoff / least)
        own = deformations.index_select(0, pairs.first // len(self.kinds))
        vectors = (pairs.vectors[:, :, None] * own).sum(1)
        kept = (vectors.detach().norm(dim=1) < cutoff - 1e-6).nonzero()[:, 0]
        return Pairs(*(part.index_select(0, kept) for part in pairs._replace(vectors=vectors)))

    def _candidates(self, positions: Tensor) -> Tensor:
        return torch.triu_indices(len(self.kinds), len(self.kinds))

    def _explicit_energy(self, rows: Tensor) -> Tensor:
        return self.pressure * self.cell.det().abs() * self._deformations(rows).det()  # type: ignore[operator]

    def _rates(self, x: Tensor, pairs: Pairs, atoms: Tensor) -> Tensor:
        """A row of the strain moves every pair, in proportion to its unstrained vector."""
        rates, is_strain = super()._rates(x, pairs, atoms), atoms >= len(self.kinds)
        unstrained = pairs.vectors @ self._deformations(x[None])[0].inverse()
        rates[is_strain] = unstrained.T[atoms[is_strain] - len(self.kinds)] / self.strain_length  # type: ignore[operator]
        return rates
