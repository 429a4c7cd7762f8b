"""Atoms as exact orbits of a group, however imprecise their coordinates."""

from typing import NamedTuple

import numpy as np

from invariant_gp.symmetry.group import CrystalGroup

# In angstroms. Nearer positions count as one atom. It exceeds any usual `symprec`, and is less
# than half of any bond.
SAME_ATOM_DISTANCE = 0.25


class Orbits(NamedTuple):
    """The `A` atoms of a group's primitive cell."""

    positions: np.ndarray  # A x 3, fractional in that cell
    sources: np.ndarray  # A: the index of the given atom whose orbit each belongs to
    rotations: np.ndarray  # A x 3 x 3: the rotation from its orbit's first member to each atom

    @property
    def firsts(self) -> np.ndarray:
        """The index of each orbit's first member, which lies where the given atom does."""
        return np.sort(np.unique(self.sources, return_index=True)[1])


def primitive_orbits(
    group: CrystalGroup, positions: np.ndarray, kinds: np.ndarray, tolerance: float | None = None
) -> Orbits:
    """Put atoms, fractional in the group's own cell, on their exact sites, and complete orbits."""
    basis, rotations, translations = group.primitive
    tolerance = tolerance or SAME_ATOM_DISTANCE
    given = positions @ np.linalg.inv(basis)

    def near(offsets: np.ndarray, reach: float) -> np.ndarray:
        return np.linalg.norm((offsets - offsets.round()) @ group.lattice.cell, axis=-1) < reach

    identity_first = np.argsort(np.abs(rotations - np.eye(3)).sum((1, 2)), kind="stable")
    rotations, translations = rotations[identity_first], translations[identity_first]
    unplaced, parts = np.ones(len(given), dtype=bool), []
    while unplaced.any():
        source = int(unplaced.argmax())
        site = given[source]
        for _ in range(3):  # moving onto one symmetry element may bring another within reach
            offsets = rotations @ site + translations - site
            site = site + (offsets - offsets.round())[near(offsets, tolerance)].mean(0)
        images = rotations @ site + translations
        distinct = np.unique(near(images[:, None] - images, 1e-9).argmax(1))
        parts.append((images[distinct], np.full(len(distinct), source), rotations[distinct]))
        placed = near(given[:, None] - images[distinct], tolerance).any(1)
        unplaced &= ~(placed & (kinds == kinds[source]))
        unplaced[source] = False
    return Orbits(*map(np.concatenate, zip(*parts, strict=True)))


def nearest_members(
    group: CrystalGroup, orbits: Orbits, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each atom, the index of its member of `orbits`, and that member's nearest image."""
    basis = group.primitive.basis
    offsets = positions[:, None] @ np.linalg.inv(basis) - orbits.positions
    offsets -= offsets.round()
    members = np.linalg.norm(offsets @ group.lattice.cell, axis=-1).argmin(1)
    return members, positions - offsets[np.arange(len(positions)), members] @ basis


def exact_positions(group: CrystalGroup, positions: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Fractional positions, moved so that they have the group's symmetry exactly."""
    return nearest_members(group, primitive_orbits(group, positions, kinds), positions)[1]
