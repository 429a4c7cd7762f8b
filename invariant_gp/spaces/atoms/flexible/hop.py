"""Any move between two structures of the user's."""

from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic
from torch import Tensor

from invariant_gp.spaces.atoms.flexible.limits import check_size
from invariant_gp.spaces.atoms.flexible.space import FlexibleSpace
from invariant_gp.spaces.atoms.hosts import bond_lengths, host_atoms
from invariant_gp.spaces.atoms.space import SAME_STRUCTURE
from invariant_gp.structures.constraints import freedom

SHORTEST_HOP = 0.3  # angstrom
COLLISION = 0.3  # bond lengths: atoms whose straight paths come this near were probably swapped
NAMED = 6  # atoms that a message lists


class Hop(FlexibleSpace):
    """The two ends of a move, as for a nudged elastic band: a hop, an exchange or a knock-on.

    A point is the `N x 3` positions of all atoms. `explore` gives the barrier from the first end.

    Args:
        initial: A path, `Atoms` or a `Structure`, relaxed or not. Its constraints hold.
        final: The same atoms in the same order and cell. They may be wrapped across the cell.
    """

    def __init__(self, initial: Any, final: Any) -> None:
        first, last = host_atoms(initial, 0), host_atoms(final, 0)
        check_size(first)
        _check_atoms(first, last)
        moves = last.positions - first.positions
        shortest, lengths = find_mic(moves, first.cell, first.pbc)
        is_half_a_cell = np.linalg.norm(moves, axis=1) < lengths + SHORTEST_HOP
        self._moves = np.where(is_half_a_cell[:, None], moves, shortest)  # then either way is short
        _check_moves(first, self._moves)
        super().__init__(first, len(first))
        self._announce()

    def _summary(self) -> str:
        lengths = np.linalg.norm(self._moves, axis=1)
        movers = _named(self._template, lengths > lengths.max() / 2)
        return (
            f"{movers} in {self._template.get_chemical_formula()}, by {lengths.max():.2f} angstrom"
        )

    @property
    def starts(self) -> Tensor:
        """Both ends, `2 x 3N`."""
        positions = self._template.positions
        return torch.tensor(np.array([positions, positions + self._moves])).flatten(1)

    def hops(self, minima: Tensor) -> Tensor:
        """The one hop's ends, `1 x 2 x 3N`."""
        return self.starts[None]

    @property
    def signature(self) -> dict[str, Any]:
        """What a log must agree with to be resumed."""
        return super().signature | {"the final structure": self._moves.tolist()}

    def _host_places(self) -> np.ndarray:
        return self.starts.view(-1, 3).numpy()


def _check_atoms(first: Atoms, last: Atoms) -> None:
    if len(first) != len(last):
        formulas = first.get_chemical_formula(), last.get_chemical_formula()
        raise ValueError("The two ends need the same atoms; they are {} and {}.".format(*formulas))
    if (differ := first.numbers != last.numbers).any():
        raise ValueError(
            f"The two ends list their atoms in different orders: {_named(first, differ)} in the "
            f"first, but {_named(last, differ)} in the second. Give each atom one index in both."
        )
    if np.abs(first.cell - last.cell).max() > SAME_STRUCTURE:
        raise ValueError("The two ends have different cells. Give both the same one.")


def _check_moves(first: Atoms, moves: np.ndarray) -> None:
    forbidden = moves - np.einsum("nij,nj->ni", freedom(first), moves)
    if (is_held := np.linalg.norm(forbidden, axis=1) > SAME_STRUCTURE).any():
        raise ValueError(
            f"The two ends differ in what the constraints hold: {_named(first, is_held)}. "
            "Free those atoms, or put them in the same places."
        )
    if np.linalg.norm(moves, axis=1).max() < SHORTEST_HOP:
        raise ValueError(f"No atom moves by even {SHORTEST_HOP} angstrom between the two ends.")
    halfway = Atoms(first.numbers, first.positions + moves / 2, cell=first.cell, pbc=first.pbc)
    room = halfway.get_all_distances(mic=True) / bond_lengths(first.numbers[:, None], first.numbers)
    if (collide := (room + np.eye(len(first)) < COLLISION).any(1)).any():
        raise ValueError(
            f"On the straight way between the ends, {_named(first, collide)} run into each other. "
            "If the second end lists them in another order, sort it as the first."
        )


def _named(atoms: Atoms, mask: np.ndarray) -> str:
    names = [f"atom {i} ({atoms.symbols[i]})" for i in np.flatnonzero(mask)]
    return ", ".join(names[:NAMED]) + f" and {len(names) - NAMED} more" * (len(names) > NAMED)
