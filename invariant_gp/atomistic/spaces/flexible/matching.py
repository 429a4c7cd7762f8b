"""Matching the atoms of a hop's first end with those of its second."""

import numpy as np
from ase import Atoms
from ase.geometry import find_mic, get_distances
from scipy.optimize import linear_sum_assignment

from invariant_gp.atomistic.spaces.hosts import bond_lengths

MIN_HOP_LENGTH = 0.3  # angstrom; ends between which no atom moves this far count as one structure
SITE_RADIUS = 1.0  # angstrom; an atom that goes farther has left its site
MAX_MOVERS = 4  # atoms in a deliberate exchange or ring; more suggest a mistake in the order
# Reordering is considered only if it cuts the sum of squared displacements to this share or less.
MAX_DISPLACEMENT_RATIO = 0.7
COLLISION_DISTANCE = 0.3  # bond lengths; atoms that pass this near each other were probably swapped
SITE_NEIGHBOURS = 12  # a close-packed shell; the distances to this many atoms describe a site
LIKE_SITE_TOLERANCE = 0.5  # angstrom; relaxation around a vacancy changes those distances by less


def moves_between(first: Atoms, last: Atoms) -> np.ndarray:
    """Each atom's shortest move `N x 3`. Across half a cell, it goes the way that was given."""
    moves = last.positions - first.positions
    shortest, lengths = find_mic(moves, first.cell, first.pbc)
    is_half_a_cell = np.linalg.norm(moves, axis=1) < lengths + MIN_HOP_LENGTH
    return np.where(is_half_a_cell[:, None], moves, shortest)


def least_displacement(first: Atoms, last: Atoms) -> np.ndarray:
    """The order of the last end's atoms that minimises the sum of like atoms' squared moves."""
    lengths = get_distances(first.positions, last.positions, first.cell, first.pbc)[1]
    costs = np.where(first.numbers[:, None] == last.numbers, lengths**2, np.inf)
    return linear_sum_assignment(costs)[1]


def is_accidental(first: Atoms, last: Atoms, order: np.ndarray) -> bool:
    """Whether the given order is clearly a mistake, compared with the least-displacement `order`.

    That needs much shorter moves, and one sign of an accident: indices shifted along like sites, as
    after deleting a different atom from each end; very many moving atoms; or atoms that collide.
    """
    if (first.numbers != last.numbers).any():
        return True
    given, matched = moves_between(first, last), moves_between(first, last[order])
    # A pure exchange has identical ends, so it is no hop.
    is_hop = np.linalg.norm(matched, axis=1).max() > SITE_RADIUS
    if not is_hop or (matched**2).sum() > MAX_DISPLACEMENT_RATIO * (given**2).sum():
        return False
    movers = np.flatnonzero(np.linalg.norm(given, axis=1) > SITE_RADIUS)
    is_shifted = len(movers) > 1 and np.ptp(movers) == len(movers) - 1
    if is_shifted and not _is_exchange(first, matched, movers):
        return True
    return bool(len(movers) > MAX_MOVERS or colliding(first, given).any())


def _is_exchange(first: Atoms, matched: np.ndarray, movers: np.ndarray) -> bool:
    """Whether a site whose atom is replaced differs from both the emptied and the filled site.

    An adatom or an interstitial that takes a host atom's place does that. Its indices may look just
    like those of a vacancy's two ends, whose sites all belong to one lattice.
    """
    hopper = np.linalg.norm(matched, axis=1).argmax()
    sites = np.vstack([first.positions, first.positions[hopper] + matched[hopper]])
    distances = get_distances(sites[[hopper, -1, *movers]], sites, first.cell, first.pbc)[1]
    shells = np.sort(distances, axis=1)[:, 1 : SITE_NEIGHBOURS + 1]
    differences = np.abs(shells[2:, None] - shells[:2]).max(2)
    return bool((differences.min(1) > LIKE_SITE_TOLERANCE).any())


def colliding(first: Atoms, moves: np.ndarray) -> np.ndarray:
    """Whether each atom runs into another halfway along its straight move."""
    halfway = Atoms(first.numbers, first.positions + moves / 2, cell=first.cell, pbc=first.pbc)
    room = halfway.get_all_distances(mic=True) / bond_lengths(first.numbers[:, None], first.numbers)
    return (room + np.eye(len(first)) < COLLISION_DISTANCE).any(1)
