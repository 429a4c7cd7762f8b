"""What ASE's constraints leave free, whichever classes they are given as."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixConstraint, FixedLine, FixedPlane, FixScaled

PER_ATOM = FixAtoms, FixCartesian, FixScaled, FixedLine, FixedPlane
ZERO_TOLERANCE = 1e-6  # a smaller component of a unit move, or of a projector, counts as zero


def freedom(atoms: Atoms) -> np.ndarray:
    """For each atom, the projector `N x 3 x 3` onto the Cartesian moves that it may make."""
    forbidden = np.zeros((len(atoms), 3, 3))
    for constraint in atoms.constraints:
        if isinstance(constraint, PER_ATOM):
            moves = np.stack([_allowed_moves(atoms, constraint, step) for step in np.eye(3)], 2)
            forbidden += np.eye(3) - moves @ np.linalg.pinv(moves, ZERO_TOLERANCE)
    return _null_projectors(forbidden)


def collective(atoms: Atoms) -> list[FixConstraint]:
    """The constraints that tie atoms together or add forces, as `FixBondLength` and `Hookean`."""
    return [constraint for constraint in atoms.constraints if not isinstance(constraint, PER_ATOM)]


def sliding(atoms: Atoms) -> np.ndarray:
    """The projector `3 x 3` onto the moves that all atoms may make together."""
    return _null_projectors((np.eye(3) - freedom(atoms)).sum(0))


def constraint_kinds(atoms: Atoms) -> np.ndarray:
    """Integers that tell apart the atoms which are held differently."""
    ties = np.zeros((len(atoms), 1))
    for constraint in collective(atoms):
        tied = _tied_atoms(constraint)
        if len(tied) < len(atoms):
            ties[tied, 0] = 1 + np.asarray(tied)
    rows = np.hstack([freedom(atoms).reshape(-1, 9).round(4) + 0.0, ties])
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def as_flags(atoms: Atoms, axes: np.ndarray) -> np.ndarray | None:
    """Whether each atom is free along each of three axes; None if flags cannot express that."""
    free, units = freedom(atoms), axes / np.linalg.norm(axes, axis=1, keepdims=True)
    flags = np.linalg.norm(free @ units.T, axis=1) > 1 - ZERO_TOLERANCE
    return flags if (flags.sum(1) == free.trace(axis1=1, axis2=2).round()).all() else None


def from_flags(flags: np.ndarray, kind: Any) -> list[Any]:
    """`FixAtoms`, and `FixCartesian` or `FixScaled`, that leave free what `N x 3` flags say."""
    fixed = np.flatnonzero(~flags.any(1))
    partly = np.flatnonzero(flags.any(1) & ~flags.all(1))
    constraints = [kind(i, ~flags[i]) for i in partly.tolist()]
    return [FixAtoms(fixed), *constraints] if len(fixed) else constraints


class HoldCentre(FixConstraint):
    """Keeps the mean position of the first `count` atoms, along a `3 x 3` projector's range."""

    def __init__(self, count: int, projector: np.ndarray) -> None:
        self.count, self.projector = count, projector

    def adjust_positions(self, atoms: Atoms, new: np.ndarray) -> None:
        """Undo any shift of the mean position along the held directions."""
        new[: self.count] -= (new - atoms.positions)[: self.count].mean(0) @ self.projector

    def adjust_forces(self, atoms: Atoms, forces: np.ndarray) -> None:
        """Remove the mean force along the held directions."""
        forces[: self.count] -= forces[: self.count].mean(0) @ self.projector


def _allowed_moves(atoms: Atoms, constraint: Any, step: np.ndarray) -> np.ndarray:
    moved = atoms.positions + step
    constraint.adjust_positions(atoms, moved)
    moves = moved - atoms.positions
    return np.where(np.abs(moves) > ZERO_TOLERANCE, moves, 0)


def _null_projectors(forbidden: np.ndarray) -> np.ndarray:
    """The projectors onto the null spaces of `... x 3 x 3` sums of projectors."""
    weights, axes = np.linalg.eigh(forbidden)
    return (axes * (weights < ZERO_TOLERANCE)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def _tied_atoms(constraint: Any) -> list[int]:
    try:
        indices = constraint.get_indices()
    except (AttributeError, NotImplementedError):
        indices = getattr(constraint, "indices", [])
    return np.unique(indices).astype(int).tolist()
