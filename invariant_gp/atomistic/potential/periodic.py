"""One learned potential for all crystals of a composition, whatever their cells and sizes."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.atomistic.potential.environments import Pairs
from invariant_gp.atomistic.potential.kernel import feature_slopes
from invariant_gp.atomistic.potential.model import AtomicGP
from invariant_gp.atomistic.potential.strained import StrainedEnvironments
from invariant_gp.kernels.base import Slopes

EXTRA_ROWS = 7  # of a point, after its atoms: the strain, the cell, and the formula units
ENERGY_WINDOW = 0.1  # eV an atom: a structure this far above the best has twice the forces' noise
FORBIDDEN = 1e-6  # of the largest squared slope of the features: symmetry forbids a slower move
MOST_SLOPES = 1200  # that the model conditions on, as many as a flexible search's


class PeriodicEnvironments(StrainedEnvironments):
    """The mean over the atoms of their features, for points `... x 3 (N + 7)`.

    A point's rows are the unstrained positions in `N` slots, the strain as in
    `StrainedEnvironments`, the unstrained cell, and `(z, 0, 0)`. Only the slots of the first `z`
    formula units hold atoms. The last four rows are labels, along which there is no derivative.

    Args:
        *tables: As for `Environments`.
        units: `N`: the formula unit that each slot belongs to, from 0.
        **options: As for `StrainedEnvironments`.
    """

    units: Tensor
    empty: Tensor
    remainder_length = 1.0  # about the distance between two unlike phases' mean features

    def __init__(self, *tables: Any, units: np.ndarray, **options: float) -> None:
        super().__init__(*tables, **options)
        self._store(units=units)
        nothing = torch.zeros(len(units) + EXTRA_ROWS, 3).double()
        nothing[-4:-1] = self.cell
        empty = super().forward(nothing.flatten())
        empty[0] = 0.0  # the pressure's work is no part of the slots
        self._store(empty=empty)

    def forward(self, x: Tensor) -> Tensor:
        """The features `... x F`, less what empty slots would have, for one atom."""
        return (super().forward(x) - self.empty) / self.sizes_of(x)[..., None]

    def filled(self, x: Tensor) -> Tensor:
        """Whether each slot `... x N` of points holds an atom."""
        return self.units < x[..., -3, None] - 0.5

    def sizes_of(self, x: Tensor) -> Tensor:
        """The numbers `...` of atoms."""
        return self.filled(x).sum(-1)

    def geometry(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The positions `n x N x 3` and the cells `n x 3 x 3` of `n` points, in angstroms."""
        parts, deformations = rows.view(len(rows), -1, 3), self._deformations(rows)
        return parts[:, :-EXTRA_ROWS] @ deformations, parts[:, -4:-1].detach() @ deformations

    def slopes(self, x: Tensor, atoms: Tensor) -> Tensor:
        """The derivatives `3k x F` at one point by `k` of its rows."""
        slopes, moves = x.new_zeros(len(atoms), 3, self.size), atoms < len(self.kinds) + 3
        slopes[moves] = super().slopes(x, atoms[moves]).unflatten(0, (-1, 3))
        return slopes.flatten(0, 1) / self.sizes_of(x)

    def fingerprints(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each of `n` points' radial distributions, and its shortest pair in bond lengths."""
        pairs, channels = self._pairs(rows), len(self.roots)
        distances, owners = pairs.vectors.norm(dim=1), pairs.first // len(self.kinds)
        weights = (1 - (distances / self.radial.cutoff) ** 2) / distances
        slots = owners * channels + pairs.channels
        sums = self.radial.summed(distances, weights, slots, len(rows) * channels)
        stretches = distances / self.radial.bonds[pairs.channels]
        shortest = rows.new_full((len(rows),), torch.inf).scatter_reduce(
            0, owners, stretches, "amin"
        )
        return sums.reshape(len(rows), -1) / self.sizes_of(rows)[:, None], shortest

    def _pairs(self, rows: Tensor) -> Pairs:
        positions, cells = self.geometry(rows)
        count, tables = len(self.kinds), []
        crystals = (part.numpy(force=True) for part in (positions, cells, self.filled(rows)))
        for row, (places, cell, filled) in enumerate(zip(*crystals, strict=True)):
            table = neighbours(places[filled], cell, self.radial.cutoff)
            table[:, :2] = row * count + np.flatnonzero(filled)[table[:, :2]]
            tables.append(table)
        listed = torch.from_numpy(np.vstack(tables))
        first, second, flat = listed[:, 0], listed[:, 1], positions.flatten(0, 1)
        translations = (listed[:, 2:, None] * cells.index_select(0, first // count)).sum(1)
        vectors = flat.index_select(0, second) - flat.index_select(0, first) + translations
        channels = self.channels[self.kinds[first % count], self.kinds[second % count]]
        return Pairs(first, second, vectors, channels)

    def _explicit_energy(self, rows: Tensor) -> Tensor:
        return self.pressure * self.geometry(rows)[1].det().abs()  # type: ignore[operator]


class PeriodicGP(AtomicGP):
    """An `AtomicGP` of the enthalpy for one atom, on `PeriodicEnvironments`."""

    def _observed_slopes(self, X: Tensor, gradients: Tensor) -> tuple[Slopes, Tensor]:
        """The gradients along the moves that symmetry allows, of the lowest structures first.

        Invariant features have no slope along any other move, so their Jacobian spans just these.
        A shorter direction is a noisier observation, which is how high structures count for less.
        """
        heights = self.train_targets - self.train_targets.min()
        weights = self.features.sizes_of(X) / (1 + heights / ENERGY_WINDOW)  # type: ignore[operator]
        directions, owners = [X[:0]], list[int]()
        for row in heights.argsort().tolist():
            known = torch.eye(X.shape[1]).to(X)[~gradients[row].isnan()]
            if len(known) and len(owners) < MOST_SLOPES:
                along = Slopes(X[row, None], known, torch.zeros(len(known), dtype=torch.long))
                jacobian = feature_slopes(self.features, along)[:, 1:]
                squares, axes = torch.linalg.eigh(jacobian @ jacobian.T)
                allowed = axes.T[squares > FORBIDDEN * squares.max()] @ known
                directions.append(weights[row] * allowed)
                owners += [row] * len(allowed)
        slopes = Slopes(X, torch.cat(directions), torch.tensor(owners, dtype=torch.long))
        return slopes, (slopes.directions * gradients[owners].nan_to_num()).sum(1)


def neighbours(positions: np.ndarray, cell: np.ndarray, cutoff: float) -> np.ndarray:
    """`P x 5`: each pair within the cutoff once, as its two atoms and the second's cell.

    It takes a twentieth of the time of ASE's `neighbor_list` on cells this small.
    """
    inverse, (first, second) = np.linalg.inv(cell), _atom_pairs(len(positions))
    offsets = (positions[second] - positions[first]) @ inverse
    wraps = offsets.round()
    shifts = _shifts(*(cutoff * np.linalg.norm(inverse, axis=0) + 0.5).astype(int).tolist())
    near, far = (offsets - wraps) @ cell, shifts @ cell
    squares = (near**2).sum(1)[:, None] + 2 * near @ far.T + (far**2).sum(1)
    is_near = squares < cutoff**2 - 1e-6
    is_near[first == second, : len(shifts) // 2 + 1] = False  # half of an atom's own images
    pair, image = is_near.nonzero()
    return np.column_stack([first[pair], second[pair], shifts[image] - wraps[pair].astype(int)])


_atom_pairs = cache(np.triu_indices)


@cache
def _shifts(*reach: int) -> np.ndarray:
    return np.indices([2 * cells + 1 for cells in reach]).reshape(3, -1).T - reach
