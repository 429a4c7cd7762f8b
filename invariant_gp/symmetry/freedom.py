"""The cell parameters and atomic coordinates that a space group leaves free."""

from typing import NamedTuple

import numpy as np

from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import PARAMETER_NAMES, cell_parameters
from invariant_gp.symmetry.letters import standard_setting
from invariant_gp.symmetry.operations import change_basis
from invariant_gp.symmetry.wyckoff import Position, position_through, site_projector


class LatticeFreedom(NamedTuple):
    """The cells that a group allows: their six lengths and angles are `origin + free @ axes`.

    The group's own cell is `combination @ cell`, for the cell with those parameters.
    """

    values: dict[str, float]  # the free parameters by name, as the group's cell has them
    origin: np.ndarray
    axes: np.ndarray
    combination: np.ndarray


def lattice_freedom(group: CrystalGroup) -> LatticeFreedom:
    """The free lengths and angles of the group's own cell.

    If symmetry does more than fix some and make others equal, the conventional cell's are used.
    """
    rotations = np.unique(group.rotations.numpy().round(9), axis=0)
    combination = np.eye(3)
    if (ties := _tied_parameters(rotations)) is None:
        combination = standard_setting(group)[1].T
        ties = _tied_parameters(change_basis(rotations, np.zeros(3), np.linalg.inv(combination))[0])
    assert ties is not None  # a conventional cell's parameters are only ever fixed or equal
    cell = np.linalg.solve(combination, group.cell.numpy())
    actual = np.array(list(cell_parameters(cell @ cell.T).values()))
    values = {PARAMETER_NAMES[3][i]: float(actual[i]) for i in ties.argmax(1)}
    return LatticeFreedom(values, actual * ~ties.any(0), ties.astype(float), combination)


def free_position(group: CrystalGroup, point: np.ndarray, pinned: bool = False) -> Position:
    """Where an atom can go with its symmetry kept; if `pinned`, not along a polar axis."""
    polar = group.rotations.numpy().mean(0)
    return position_through(group, point, site_projector(group, point) - pinned * polar)


def _tied_parameters(rotations: np.ndarray) -> np.ndarray | None:
    """A `k x 6` mask of the cell parameters that equal each of the `k` free ones.

    It is None if the rotations impose other constraints than equalities and fixed values.
    """
    cells = np.random.default_rng(0).normal(size=(8, 1, 3, 3))
    metrics = (rotations.mT @ (cells @ cells.mT) @ rotations).mean(1)
    samples = np.array([list(cell_parameters(metric).values()) for metric in metrics]).T
    equal = np.abs(samples[:, None] - samples).max(2) < 1e-5
    ties = np.unique(equal[np.ptp(samples, axis=1) > 1e-5], axis=0)[::-1]
    return ties if len(ties) == np.linalg.matrix_rank(metrics.reshape(8, 9), tol=1e-6) else None
