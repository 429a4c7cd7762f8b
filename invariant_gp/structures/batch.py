"""Any number of crystals of any sizes as tensors, and the search for their atoms' neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import vesin
from ase import Atoms
from ase.geometry import minkowski_reduce
from torch import Tensor

# The length in angstroms of a cell vector that is not periodic. It is far beyond any cutoff, so
# that no images along it are neighbours.
OPEN_AXIS_LENGTH = 1e3
CUTOFF_MARGIN = 1e-6  # angstrom; a pair exactly at the cutoff is left out, despite rounding


class Pairs(NamedTuple):
    """`P` pairs of atoms, each listed once, by the atoms' rows in their batch."""

    first: Tensor
    second: Tensor
    vectors: Tensor  # P x 3, from the first atom to the second, in angstroms


class Crystals(NamedTuple):
    """A batch of `n` crystals with `A` atoms in all, which are listed crystal by crystal.

    Attributes:
        numbers: The `A` atomic numbers.
        positions: `A x 3` Cartesian positions in angstroms. They need not lie within the cells.
        cells: `n x 3 x 3`, with the lattice vectors as rows. An axis that is not periodic, such as
            a slab's normal, has the length `OPEN_AXIS_LENGTH`.
        owner: For each of the `A` atoms, the index of its crystal.
    """

    numbers: Tensor
    positions: Tensor
    cells: Tensor
    owner: Tensor

    @classmethod
    def of(cls, structures: Sequence[Atoms]) -> "Crystals":
        """The batch of one or more of ASE's structures."""
        numbers = np.concatenate([atoms.numbers for atoms in structures])
        positions = np.concatenate([atoms.positions for atoms in structures])
        cells = torch.stack([reduced_cell(atoms) for atoms in structures])
        owner = torch.repeat_interleave(torch.tensor([len(atoms) for atoms in structures]))
        return cls(torch.tensor(numbers), torch.tensor(positions), cells, owner)

    @property
    def sizes(self) -> Tensor:
        """The `n` numbers of atoms."""
        return self.owner.bincount(minlength=len(self.cells))

    @property
    def volumes(self) -> Tensor:
        """The `n` volumes of the cells, in Å³."""
        return self.cells.det().abs()

    def neighbours(self, cutoff: float) -> Pairs:
        """All pairs within `cutoff` angstroms, with periodic images, in the order of the crystals.

        Their vectors can be differentiated by the positions and by the cells.
        """
        if not (self.positions.isfinite().all() and self.cells.isfinite().all()):
            raise ValueError("A structure has coordinates that are not finite.")
        # More threads would list the pairs in another order each time.
        search = vesin.NeighborList(cutoff=cutoff - CUTOFF_MARGIN, full_list=False, n_threads=1)
        positions, cells = self.positions.numpy(force=True), self.cells.numpy(force=True)
        starts = np.append(0, self.sizes.cumsum(0))
        ends, shifts = [], []
        for row, (start, stop) in enumerate(zip(starts, starts[1:], strict=False)):
            pairs, images = search.compute(positions[start:stop], cells[row], True, "PS")
            ends.append(pairs + start)
            shifts.append(torch.from_numpy(images).to(self.cells))
        first, second = torch.from_numpy(np.concatenate(ends).T.copy())
        translations = torch.cat([s @ cell for s, cell in zip(shifts, self.cells, strict=True)])
        offsets = self.positions.index_select(0, second) - self.positions.index_select(0, first)
        return Pairs(first, second, offsets + translations)


def open_axes(atoms: Atoms) -> Tensor:
    """`3 x 3`: a perpendicular vector of `OPEN_AXIS_LENGTH` for each open axis; else zeros."""
    periodic = Atoms(cell=atoms.cell * atoms.pbc[:, None]).cell
    return torch.tensor(OPEN_AXIS_LENGTH * ~atoms.pbc[:, None] * periodic.complete().array)


def reduced_cell(atoms: Atoms) -> Tensor:
    """The shortest vectors `3 x 3` of a structure's lattice, with its `open_axes`."""
    cell = atoms.cell * atoms.pbc[:, None] + open_axes(atoms).numpy()
    return torch.tensor(np.array(minkowski_reduce(cell, atoms.pbc)[0]))
