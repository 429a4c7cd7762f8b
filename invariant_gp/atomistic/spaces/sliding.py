"""The group that acts on the shift between two halves of a slab, which is not the slab's group.

If the lower half has `(R, t1)` and the upper `(R, t2)`, the energy is invariant under
`s -> R s + t1 - t2`. If `(R, t1)` turns the lower half over into the upper, and `(R, t2)` the upper
into the lower, the map is `s -> -R s + t2 - t1`. Either way the slab's origin drops out.
"""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from invariant_gp.atomistic.spaces.hosts import MOMENT_TOLERANCE, Operations, detect
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.detection import crystal_operations, plane_cell
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.operations import symmetrize_cell
from invariant_gp.symmetry.orbits import exact_positions


class Half(NamedTuple):
    """One half in the upright cell: its operations, and atoms that obey them exactly."""

    operations: Operations
    positions: np.ndarray  # fractional
    atoms: Atoms

    @classmethod
    def of(cls, atoms: Atoms, symprec: float, relax: bool) -> "Half":
        """Detect a half's symmetry."""
        found = detect(atoms, symprec, relax, upward=True)
        given = atoms.cell.scaled_positions(atoms.positions)
        return cls(found, exact_positions(found.group(), given, site_kinds(atoms)), atoms)

    def moved(self, rotation: np.ndarray, translation: np.ndarray) -> "Half":
        """The half's image under an operation."""
        own = self.operations
        rotations = rotation @ own.rotations @ np.linalg.inv(rotation)
        translations = own.translations @ rotation.T + translation - rotations @ translation
        operations = own._replace(rotations=rotations, translations=translations)
        return Half(operations, self.positions @ rotation.T + translation, self.atoms)


def sliding_group(
    lower: Half, upper: Half, symprec: float, may_turn: bool
) -> tuple[CrystalGroup, Half]:
    """The plane group of the shifts, and the upper half, adjusted to obey that group exactly."""
    turning = _turning_over(lower, upper, symprec) if may_turn else None
    if turning is not None and _exchange_action(lower.operations, *turning) is not None:
        upper = lower.moved(*turning)
    operations = [
        (rotation, first - second)
        for kind in ("keeps", "flips")  # moments must flip in both halves or in neither
        for rotation, first, second in _common_rotations(lower.operations, upper.operations, kind)
    ]
    shifts = _shift_translations(lower.operations, upper.operations)
    exchange = None if turning is None else _exchange_action(lower.operations, *turning)
    if exchange is not None:
        R, t = exchange
        operations += [(R @ rotation, R @ translation + t) for rotation, translation in operations]
    distinct = {
        _rotation_key(rotation): (rotation, translation) for rotation, translation in operations
    }
    rotations = np.array([rotation[:2, :2] for rotation, _ in distinct.values() for _ in shifts])
    translations = np.vstack(
        [translation[:2] + shifts[:, :2] for _, translation in distinct.values()]
    )
    cell = plane_cell(lower.atoms.cell.array)
    return CrystalGroup(rotations, translations, symmetrize_cell(cell, rotations)[0]), upper


def common_translations(lower: Operations, upper: Operations) -> np.ndarray:
    """The pure translations `k x 3` that both halves have."""
    first, second = (_pure_translations(half, half.keeps | half.flips) for half in (lower, upper))
    offsets = first[:, None] - second
    return first[(np.abs(offsets - offsets.round()).max(2) < 1e-6).any(1)]


def _rotation_key(rotation: np.ndarray) -> bytes:
    return (rotation[:2, :2].round(5) + 0.0).tobytes()


def _common_rotations(
    lower: Operations, upper: Operations, kind: str
) -> list[tuple[np.ndarray, ...]]:
    """Each rotation that both halves have, with one of its translations in each."""

    def by_rotation(half: Operations) -> dict[bytes, tuple[np.ndarray, np.ndarray]]:
        kept = half.where(getattr(half, kind))
        operations = zip(kept.rotations, kept.translations, strict=True)
        return {_rotation_key(R): (R, t) for R, t in operations}

    first, second = by_rotation(lower), by_rotation(upper)
    return [(*first[key], second[key][1]) for key in first if key in second]


def _pure_translations(half: Operations, mask: np.ndarray) -> np.ndarray:
    return half.translations[mask & (np.abs(half.rotations - np.eye(3)).max((1, 2)) < 1e-6)]


def _shift_translations(lower: Operations, upper: Operations) -> np.ndarray:
    """The shifts that preserve the energy: sums of a lattice translation of each half."""
    kept = _pure_translations(lower, lower.keeps)[:, None] - _pure_translations(upper, upper.keeps)
    lower_flips = _pure_translations(lower, lower.flips)
    flipped = lower_flips[:, None] - _pure_translations(upper, upper.flips)
    sums = np.vstack([kept.reshape(-1, 3), flipped.reshape(-1, 3)])
    return sums[np.unique((sums % 1).round(6) % 1, axis=0, return_index=True)[1]]


def _turning_over(lower: Half, upper: Half, symprec: float) -> tuple[np.ndarray, np.ndarray] | None:
    """An operation that turns the lower half over into the upper, if there is one."""
    if sorted(lower.atoms.numbers) != sorted(upper.atoms.numbers):
        return None
    own, target = lower.operations.where(lower.operations.keeps).group(), upper.operations
    target_group = target.where(target.keeps).group()
    if len(own.rotations) != len(target_group.rotations):
        return None
    basis, heights = target_group.primitive.basis, lower.positions[:, 2]
    level = heights.mean() + upper.positions[:, 2].mean()
    alike = _alike(lower.atoms, upper.atoms)
    top = int(heights.argmax())
    misfits = np.abs(upper.positions[:, 2] + heights[top] - level) * own.cell[2, :].norm().item()
    partners = alike[top] & (misfits < 2 * symprec)
    for rotation in _flips_of_lattices(own, symprec):
        mapped = own.primitive.basis @ rotation.T @ np.linalg.inv(basis)
        if np.abs(mapped - mapped.round()).max() > 1e-6:
            continue
        turned = lower.positions @ rotation.T
        for partner in upper.positions[partners]:
            placed = turned + partner - turned[top]
            offsets = (upper.positions - placed[:, None]) @ np.linalg.inv(basis)
            gaps = np.linalg.norm((offsets - offsets.round()) @ target_group.lattice.cell, axis=-1)
            if ((gaps < 2 * symprec) & alike).any(1).all():
                return rotation, partner - turned[top]
    return None


def _alike(first: Atoms, second: Atoms) -> np.ndarray:
    """Which pairs of atoms match in element and moment; none, if the moments are vectors."""
    moments = [atoms.get_initial_magnetic_moments() for atoms in (first, second)]
    if max(part.ndim for part in moments) > 1:
        return np.zeros((len(first), len(second)), dtype=bool)
    same_moment = np.abs(moments[0][:, None] - moments[1]) < MOMENT_TOLERANCE
    return (first.numbers[:, None] == second.numbers) & same_moment


def _flips_of_lattices(group: CrystalGroup, symprec: float) -> list[np.ndarray]:
    """The rotations that turn over a half's own lattice, or the cell, as twisted layers need."""
    flips = []
    for basis in (group.primitive.basis, np.eye(3)):
        lattice = Atoms("X", cell=basis @ group.cell.numpy(), pbc=True)
        rotations = basis.T @ crystal_operations(lattice, symprec)[0] @ np.linalg.inv(basis).T
        flips += [rotation for rotation in rotations if rotation[2, 2] < 0]
    return flips


def _exchange_action(
    lower: Operations, rotation: np.ndarray, translation: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The action on shifts of one operation that exchanges the halves, if any does."""
    own = lower.where(lower.keeps)
    upwards = {
        _rotation_key(rotation @ R): (rotation @ R, rotation @ t + translation)
        for R, t in zip(own.rotations, own.translations, strict=True)
    }
    for R, t in upwards.values():
        if _rotation_key(inverse := np.linalg.inv(R)) in upwards:
            return -inverse, -inverse @ t - upwards[_rotation_key(inverse)][1]
    return None
