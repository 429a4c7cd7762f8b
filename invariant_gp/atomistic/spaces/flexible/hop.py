"""A move between any two structures that the user gives."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible import matching
from invariant_gp.atomistic.spaces.flexible.limits import check_size
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.flexible.trials import SHELL_FACTOR
from invariant_gp.atomistic.spaces.hosts import bond_lengths, host_atoms
from invariant_gp.atomistic.spaces.template import STRUCTURE_TOLERANCE
from invariant_gp.structures.constraints import freedom
from invariant_gp.structures.poscar import with_columns_merged
from invariant_gp.structures.sites import StructureLike

MAX_NAMED_ATOMS = 6  # a message lists this many atoms, and only counts the rest
NONMETALS = [1, 5, 6, 7, 8, 9, 14, 15, 16, 17, 34, 35, 53]  # atomic numbers that form molecules
MAX_MOLECULE_ATOMS = 20  # atoms; a larger network of bonds is a host

logger = logging.getLogger("invariant_gp")


class Hop(FlexibleSpace):
    """The two ends of a move, as for a nudged elastic band: a hop, an exchange or a knock-on.

    A point is the `N x 3` positions of all atoms. `explore` gives the barrier from the first end.

    Args:
        initial: A path, `Atoms` or a `Structure`, relaxed or not. Its constraints hold.
        final: The same atoms in the same cell. They may be wrapped across it.
        reorder: Whether to match like atoms by least displacement. By default that is done, with a
            message, only where the given order is clearly not meant.
    """

    def __init__(
        self, initial: StructureLike, final: StructureLike, *, reorder: bool | None = None
    ) -> None:
        first, last = host_atoms(initial, 0), host_atoms(final, 0)
        check_size(first)
        _check_atoms(first, last)
        self._final = last
        order = matching.least_displacement(first, last)
        self._is_reordered = (
            matching.is_accidental(first, last, order) if reorder is None else reorder
        )
        if self._is_reordered:
            last = last[order]
            logger.warning(
                "The two ends list their atoms in different orders, so like atoms are matched by "
                "least displacement. If the given order is meant, use Hop(..., reorder=False)."
            )
        _check_order(first, last)
        self._moves = matching.moves_between(first, last)
        _check_moves(first, self._moves)
        super().__init__(first, len(first))
        self._announce()

    def __repr__(self) -> str:
        lengths = np.linalg.norm(self._moves, axis=1)
        movers = _named(self._template, lengths > lengths.max() / 2)
        formula = self._template.get_chemical_formula()
        return f"Hop({movers} in {formula}, by {lengths.max():.2f} angstrom)"

    @property
    def starts(self) -> Tensor:
        """Both ends, `2 x 3N`."""
        positions = self._template.positions
        return torch.tensor(np.array([positions, positions + self._moves])).flatten(1)

    def hops(self, minima: Tensor) -> Tensor:
        """The one hop's ends, `1 x 2 x 3N`."""
        return self.starts[None]

    @property
    def signature(self) -> dict[str, object]:
        """What a log must agree with to be resumed."""
        return super().signature | {"the final structure": self._moves.tolist()}

    def earlier_forms(self) -> Iterator[Any]:
        """The hop with its atoms in the order given, as an earlier release may have logged it."""
        if self._is_reordered:
            with suppress(ValueError):  # ends that are refused as given cannot be in an old log
                yield Hop(with_columns_merged(self._template), self._final, reorder=False)

    @cached_property
    def bonds(self) -> np.ndarray:  # type: ignore[override]
        """`k x 3`: the two atoms and the length of each bond that a molecule has in either end."""
        numbers = self._template.numbers
        lengths = np.minimum(*(self._at(end).get_all_distances(mic=True) for end in self.starts))
        is_nonmetal = np.isin(numbers, NONMETALS)
        is_bond = lengths < SHELL_FACTOR * bond_lengths(numbers[:, None], numbers) + 0.1
        is_bond &= np.outer(is_nonmetal, is_nonmetal)
        molecules = connected_components(is_bond)[1]
        is_small = np.bincount(molecules)[molecules] <= min(MAX_MOLECULE_ATOMS, len(numbers) / 2)
        pairs = np.argwhere(np.triu(is_bond & is_small, 1))
        return np.column_stack([pairs, lengths[tuple(pairs.T)]])

    def warn_about(self, best: object) -> None:
        """Give no warning, since a hop may be meant to break a bond."""

    def _host_places(self) -> np.ndarray:
        return self.starts.view(-1, 3).numpy()


def _check_atoms(first: Atoms, last: Atoms) -> None:
    if sorted(first.numbers) != sorted(last.numbers):
        if len(first) == len(last):
            _check_order(first, last)
        formulas = first.get_chemical_formula(), last.get_chemical_formula()
        raise ValueError("The two ends need the same atoms; they are {} and {}.".format(*formulas))
    if np.abs(first.cell - last.cell).max() > STRUCTURE_TOLERANCE:
        raise ValueError("The two ends have different cells. Give both the same one.")


def _check_order(first: Atoms, last: Atoms) -> None:
    if (differ := first.numbers != last.numbers).any():
        raise ValueError(
            f"The two ends differ in their elements: {_named(first, differ)} in the first, but "
            f"{_named(last, differ)} in the second. Give each atom one index in both."
        )


def _check_moves(first: Atoms, moves: np.ndarray) -> None:
    forbidden = moves - np.einsum("nij,nj->ni", freedom(first), moves)
    if (is_held := np.linalg.norm(forbidden, axis=1) > STRUCTURE_TOLERANCE).any():
        raise ValueError(
            f"The two ends differ in what the constraints hold: {_named(first, is_held)}. "
            "Free those atoms, or put them in the same places."
        )
    if np.linalg.norm(moves, axis=1).max() < matching.MIN_HOP_LENGTH:
        raise ValueError(
            f"No atom moves by even {matching.MIN_HOP_LENGTH} angstrom between the two ends."
        )
    if (collide := matching.colliding(first, moves)).any():
        raise ValueError(
            f"On the straight way between the ends, {_named(first, collide)} run into each other. "
            "If the second end lists them in another order, sort it as the first."
        )


def _named(atoms: Atoms, mask: np.ndarray) -> str:
    names = [f"atom {i} ({atoms.symbols[i]})" for i in np.flatnonzero(mask)]
    others = f" and {len(names) - MAX_NAMED_ATOMS} more" if len(names) > MAX_NAMED_ATOMS else ""
    return ", ".join(names[:MAX_NAMED_ATOMS]) + others
