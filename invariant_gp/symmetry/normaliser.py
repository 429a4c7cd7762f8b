"""A space group's normaliser: changes of origin, handedness and axes that keep the group."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from invariant_gp.symmetry.lattice import cell_matrix
from invariant_gp.symmetry.letters import GRID_DIVISIONS, standard_group_of

HEXAGONAL_CELL = 1, 1, 2, 90, 90, 120  # a, b, c and angles in degrees; only its symmetry matters


class Normaliser(NamedTuple):
    """The maps `x -> P x + p` of a tabulated setting's coordinates that keep its group.

    Attributes:
        rotations: `n x 3 x 3`.
        translations: `n x 3`. Along polar axes only the group's own are listed.
        polar: The `3 x 3` projector onto those axes, along which any translation keeps the group.
    """

    rotations: np.ndarray
    translations: np.ndarray
    polar: np.ndarray


@cache
def normaliser(hall: int) -> Normaliser:
    """The Euclidean normaliser for the most symmetric cell (International Tables A, chapter 3.5).

    So it also exchanges the axes of an orthorhombic cell, where the symbol allows that.
    """
    group = standard_group_of(hall)
    R, t = group.rotations.numpy(), group.translations.numpy()
    polar = R.mean(0)
    cells = np.indices((3, 3, 3)).reshape(3, -1).T
    along_polar = _distinct(((t[:, None] + cells) @ polar.T).reshape(-1, 3))
    rotations, translations = [], []
    for P in _one_of_each_coset(_axis_changes(R), R):
        origins = _origins(P, R, t)
        across_polar = _distinct(origins - origins @ polar.T)
        for p in _distinct((across_polar[:, None] + along_polar).reshape(-1, 3)):
            rotations.append(P)
            translations.append(p)
    return Normaliser(np.array(rotations), np.array(translations), polar)


def _axis_changes(rotations: np.ndarray) -> np.ndarray:
    """The 48 point operations of a cubic lattice; on hexagonal axes, the 24 of a hexagonal one."""
    is_hexagonal = np.abs(rotations).sum(2).max() > 1
    cell = cell_matrix(HEXAGONAL_CELL, 3) if is_hexagonal else np.eye(3)
    trials = np.array(list(itertools.product([1.0, 0.0, -1.0], repeat=9))).reshape(-1, 3, 3)
    metric = cell @ cell.T
    return trials[np.abs(trials.mT @ metric @ trials - metric).max((1, 2)) < 1e-9]


def _one_of_each_coset(changes: np.ndarray, rotations: np.ndarray) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for P in changes:
        if not any((rotations @ known == P).all((1, 2)).any() for known in kept):
            kept.append(P)
    return kept


def _origins(P: np.ndarray, R: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The `k x 3` shifts `p` for which `(P, p)` conjugates each `(R, t)` into another."""
    shifts = np.indices((GRID_DIVISIONS,) * 3).reshape(3, -1).T / GRID_DIVISIONS
    for rotation, translation in zip(P @ R @ np.linalg.inv(P).round(), t @ P.T, strict=True):
        partners = t[(rotation == R).all((1, 2))]
        misfits = (translation + shifts - shifts @ rotation.T)[:, None] - partners
        shifts = shifts[(np.abs(misfits - misfits.round()).max(2) < 1e-6).any(1)]
    return shifts


def _distinct(shifts: np.ndarray) -> np.ndarray:
    return shifts[np.unique((shifts.round(9) % 1).round(6) % 1, axis=0, return_index=True)[1]]
