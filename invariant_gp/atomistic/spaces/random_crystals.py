"""Random crystals: of a space group, as in AIRSS and PyXtal, or derived from a known one."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import spglib
from ase import Atoms
from ase.build import make_supercell

from invariant_gp.atomistic.spaces.hosts import usual_volume
from invariant_gp.symmetry.detection import call_spglib
from invariant_gp.symmetry.letters import (
    GENERAL_POINTS,
    hall_numbers,
    special_points,
    standard_group_of,
)

# The standard deviation of a random cell's logarithmic strain. One cell in ten is then a needle or
# a plate.
LOG_STRAIN_STD = 0.45
MAX_CHANGED_ATOMS = 2  # replaced or removed in a derivative; with more it is unlike its parent

Orbit = tuple[np.ndarray, np.ndarray]  # the `m x 3` fractional atoms at `origins + maps @ free`
Kind = tuple[int, bool]  # a position's multiplicity, and whether it is a fixed point


class Unplaced(NamedTuple):
    """The `counts` of each element's atoms that lack a position, and the fixed points `taken`."""

    counts: tuple[int, ...]
    taken: tuple[Kind, ...] = ()

    def after(self, kind: Kind) -> "Unplaced":
        """The atoms left once the first element has filled a position of this kind."""
        multiplicity, is_fixed = kind
        counts = self.counts[0] - multiplicity, *self.counts[1:]
        taken = tuple(sorted([*self.taken, kind])) if is_fixed else self.taken
        return Unplaced(tuple(filter(None, counts)), taken)


class Prototypes:
    """A space group's Wyckoff positions, in its primitive cell."""

    def __init__(self, number: int) -> None:
        group = standard_group_of(hall_numbers()[number][0])
        basis, self._rotations, self._translations = group.primitive
        self._cell = basis @ group.cell.numpy()
        self._turns = self._cell.T @ self._rotations @ np.linalg.inv(self._cell.T)
        self._orbits: dict[Kind, list[Orbit]] = {}
        for point in [GENERAL_POINTS[0], *special_points(group)]:
            origins, maps = self._orbit(point @ np.linalg.inv(basis))
            kind = len(origins), bool(np.abs(maps).max() < 1e-9)
            self._orbits.setdefault(kind, []).append((origins, maps))
        self._can_place = cache(self._has_room)

    def holds(self, counts: Sequence[int]) -> bool:
        """Whether some choice of positions has these numbers of atoms of each element."""
        return self._can_place(Unplaced(tuple(counts)))

    def draw(
        self, counts: Sequence[int], volume: float, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Cartesian positions, by element, and a reduced cell; None if they do not fit."""
        if not self.holds(counts):
            return None
        kinds = list(self._random_kinds(Unplaced(tuple(counts)), random))
        shuffled = {kind: list(random.permutation(len(self._orbits[kind]))) for kind in kinds}
        fractions = []
        for kind in kinds:
            index = shuffled[kind].pop() if kind[1] else random.choice(shuffled[kind])
            origins, maps = self._orbits[kind][index]
            fractions.append(origins + maps @ random.random(3))
        cell = self._cell @ self._deformation(random)
        cell *= (volume / abs(np.linalg.det(cell))) ** (1 / 3)
        return np.vstack(fractions) @ cell, _reduced(cell)

    def _orbit(self, point: np.ndarray) -> Orbit:
        images = self._rotations @ point + self._translations
        offsets = images[:, None] - images
        is_same = np.abs(offsets - offsets.round()).max(2) < 1e-6
        offsets = images - point
        projector = self._rotations[np.abs(offsets - offsets.round()).max(1) < 1e-6].mean(0)
        distinct = np.unique(is_same.argmax(1))
        # Twice the projector reaches all of a line whose period is longer than the cell's.
        return images[distinct], self._rotations[distinct] @ (2 * projector)

    def _random_kinds(self, unplaced: Unplaced, random: np.random.Generator) -> Iterator[Kind]:
        """Positions that add up to each count, drawn in proportion to their multiplicity."""
        while unplaced.counts:
            kinds = [k for k in self._fitting(unplaced) if self._can_place(unplaced.after(k))]
            kind = min(kinds, key=lambda kind: random.exponential() / kind[0])
            yield kind
            unplaced = unplaced.after(kind)

    def _has_room(self, unplaced: Unplaced) -> bool:
        """Whether the positions that are still free add up to each count."""
        rests = map(unplaced.after, self._fitting(unplaced))
        return not unplaced.counts or any(map(self._can_place, rests))

    def _fitting(self, unplaced: Unplaced) -> Iterator[Kind]:
        """The kinds of free position that the first element has enough atoms to fill."""
        for kind, orbits in self._orbits.items():
            if kind[0] <= unplaced.counts[0] and unplaced.taken.count(kind) < len(orbits):
                yield kind

    def _deformation(self, random: np.random.Generator) -> np.ndarray:
        """The exponential of a random strain, once that is averaged over the point group."""
        noise = random.normal(0, LOG_STRAIN_STD, (3, 3))
        strain = (self._turns @ (noise + noise.T) / 2 @ self._turns.transpose(0, 2, 1)).mean(0)
        logarithms, axes = np.linalg.eigh(strain)
        return axes * np.exp(logarithms) @ axes.T


prototypes = cache(Prototypes)


def derivative(
    parent: Atoms, elements: np.ndarray, all_counts: np.ndarray, random: np.random.Generator
) -> Atoms | None:
    """A random supercell with a few atoms replaced, removed or swapped; None if none is allowed.

    Most ordered alloys are such derivative structures of a simple lattice (Hart and Forcade, Phys.
    Rev. B 77, 224115, 2008), and a random space group rarely gives them.

    Args:
        parent: A primitive cell.
        elements: The `S` atomic numbers.
        all_counts: `C x S`: the numbers of their atoms that a cell may hold.
        random: The source of randomness.
    """
    sizes, counts = all_counts.sum(1), (parent.numbers == elements[:, None]).sum(1)
    cells = np.arange(1, (sizes.max() + 1) // len(parent) + 1)
    gains = all_counts - cells[:, None, None] * counts
    is_near = ((-gains).clip(min=0).sum(2) <= MAX_CHANGED_ATOMS) & np.isin(gains.sum(2), [-1, 0])
    if not is_near.any():
        return None
    row, column = random.choice(np.argwhere(is_near))
    child = make_supercell(parent, _hermite_matrix(cells[row], random))
    child = child[random.permutation(len(child))]
    before, gain = usual_volume(child.numbers), gains[row, column]
    losses = zip(elements, (-gain).clip(min=0), strict=True)
    leaving = [row for z, lost in losses for row in np.flatnonzero(child.numbers == z)[:lost]]
    arriving = elements.repeat(gain.clip(min=0))
    child.numbers[leaving[: len(arriving)]] = arriving
    if not leaving:
        pair = [0, (child.numbers != child.numbers[0]).argmax()]
        child.numbers[pair] = child.numbers[pair[::-1]]
    growth = usual_volume(child.numbers) / before
    del child[leaving[len(arriving) :]]
    child.set_cell(child.cell * growth ** (1 / 3), scale_atoms=True)
    child.cell = _reduced(child.cell.array)
    return child


def _reduced(cell: np.ndarray) -> np.ndarray:
    """Short vectors of the same lattice. ASE's `minkowski_reduce` takes 40 times as long."""
    return call_spglib(spglib.delaunay_reduce, cell)


def _hermite_matrix(cells: int, random: np.random.Generator) -> np.ndarray:
    """A random supercell matrix of that determinant, in Hermite normal form."""
    divisors = [n for n in range(1, cells + 1) if not cells % n]
    diagonals = [d for d in itertools.product(divisors, repeat=3) if math.prod(d) == cells]
    choices = np.array([b * c**2 for _, b, c in diagonals])  # how many matrices have each diagonal
    a, b, c = random.choice(diagonals, p=choices / choices.sum())
    return np.array([[a, *random.integers([b, c])], [0, b, random.integers(c)], [0, 0, c]])
