"""Wyckoff letters. spglib lists no positions, so it is asked to name a point on each of them."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import spglib

from invariant_gp.errors import SymmetryError
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.detection import call_spglib
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.operations import symmetrize_cell
from invariant_gp.symmetry.orbits import exact_positions
from invariant_gp.symmetry.symbols import operation_set
from invariant_gp.symmetry.wyckoff import Position, position_through, site_projector

LETTER = re.compile(r"\s*(\d*)\s*([a-zA])\s*")
GRID_DIVISIONS = 24  # per cell edge; every special position passes through a node of this grid
# Arbitrary fractional points on the general position. Their orbits make a crystal with no more
# symmetry than the group's.
GENERAL_POINTS = np.array(
    [[0.1372, 0.2958, 0.4291], [0.7713, 0.0547, 0.3182], [0.4486, 0.8269, 0.1035]]
)


class Lettered(NamedTuple):
    """A Wyckoff position: its label, as in `4f`, and a point on it that has no further symmetry."""

    label: str
    point: np.ndarray


def wyckoff_positions(group: CrystalGroup) -> dict[str, Lettered]:
    """A space group's positions by letter, on its own axes.

    The multiplicities in the labels are those of the standard cell.
    """
    if group.dim != 3:
        raise SymmetryError("Wyckoff letters need a space group. Give coordinates, as in 'x, 0'.")
    hall, matrix, shift = standard_setting(group)
    return {
        letter: Lettered(label, np.linalg.solve(matrix, point - shift))
        for letter, (label, point) in _standard_positions(hall).items()
    }


def lettered_position(group: CrystalGroup, text: str) -> Position:
    """The position that `"4f"` or `"f"` names."""
    positions, found = wyckoff_positions(group), LETTER.fullmatch(text)
    entry = positions.get(found[2]) if found else None
    if found is None or entry is None or found[1] not in ("", entry.label[:-1]):
        labels = ", ".join(entry.label for entry in positions.values())
        raise SymmetryError(f"{group.name} has no position {text!r}. It has {labels}.")
    return position_through(group, entry.point, site_projector(group, entry.point))


def label_of(group: CrystalGroup, point: np.ndarray) -> str:
    """The label, as in `4f`, of the position that an exact fractional point lies on."""
    hall, matrix, shift = standard_setting(group)
    standard, positions = standard_group_of(hall), _standard_positions(hall)
    images = standard.orbit(matrix @ point + shift).numpy()
    cells = np.indices([5] * 3).reshape(3, -1).T - 2
    for label, known in positions.values():
        offsets = (images[:, None] + cells - known).reshape(-1, 3)
        sideways = offsets - offsets @ site_projector(standard, known).T
        if int(label[:-1]) == len(images) and (np.abs(sideways).max(1) < 1e-4).any():
            return label
    return ""


def standard_setting(group: CrystalGroup) -> tuple[int, np.ndarray, np.ndarray]:
    """The Hall number of a tabulated setting, and `P`, `p` that give its coordinates `P x + p`."""
    own = operation_set(group.rotations.numpy(), group.translations.numpy())
    for hall in hall_numbers()[group.number]:
        table = call_spglib(spglib.get_symmetry_from_database, hall)
        if operation_set(table["rotations"], table["translations"]) == own:
            return hall, np.eye(3), np.zeros(3)
    found = _dataset_of_atoms(group) or _dataset_of_orbits(group, GENERAL_POINTS)[0]
    return found.hall_number, found.transformation_matrix, found.origin_shift


def _dataset_of_atoms(group: CrystalGroup) -> Any:
    """spglib's dataset for the group's atoms; None without atoms, or if their group is another.

    Letters differ between equivalent origins. This origin gives those that other programs print.
    """
    if group.atoms is None:
        return None
    positions = exact_positions(group, group.atoms.get_scaled_positions(), site_kinds(group.atoms))
    crystal = group.cell.numpy(), positions, site_kinds(group.atoms)
    found = call_spglib(spglib.get_symmetry_dataset, crystal, symprec=1e-6)
    return found if found.number == group.number else None


@cache
def hall_numbers() -> dict[int | None, list[int]]:
    """The tabulated settings of each space group, by its number."""
    halls: dict[int | None, list[int]] = {}
    for hall in range(1, 531):
        halls.setdefault(call_spglib(spglib.get_spacegroup_type, hall).number, []).append(hall)
    return halls


@cache
def standard_group_of(hall: int) -> CrystalGroup:
    """The group of a Hall number, on a generic cell."""
    table = call_spglib(spglib.get_symmetry_from_database, hall)
    generic = np.array([[10, 0, 0], [-0.9, 11.3, 0], [-1.3, -1.7, 12.9]])
    cell = symmetrize_cell(generic, table["rotations"])[0]
    return CrystalGroup(table["rotations"], table["translations"], cell)


@cache
def _standard_positions(hall: int) -> dict[str, Lettered]:
    group = standard_group_of(hall)
    points = np.vstack([GENERAL_POINTS, *special_points(group)])
    found, firsts = _dataset_of_orbits(group, points, hall)
    # spglib may have moved to an equivalent origin, and its letters hold there.
    moved = points @ found.transformation_matrix.T + found.origin_shift
    positions = {}
    for first, point in zip(firsts, moved, strict=True):
        letter = found.wyckoffs[first]
        positions[letter] = Lettered(f"{len(group.orbit(point))}{letter}", point % 1)
    return dict(sorted(positions.items(), key=lambda item: item[0].swapcase()))


def special_points(group: CrystalGroup) -> list[np.ndarray]:
    """A point on each line, plane or point of symmetry, at least once for each class of them."""
    nodes = group.grid_orbits((GRID_DIVISIONS,) * 3)[0].numpy()
    offsets = np.einsum("gij,nj->ngi", group.rotations.numpy(), nodes) + group.translations.numpy()
    offsets -= nodes[:, None]
    fixes = np.abs(offsets - offsets.round()).max(2) < 1e-7
    keys = np.where(fixes[..., None], offsets.round() + 0.0, 99).reshape(len(nodes), -1)
    firsts = np.unique(keys, axis=0, return_index=True)[1]
    random = np.random.default_rng(0)
    return [
        node + site_projector(group, node) @ random.uniform(0.01, 0.03, 3)
        for node in nodes[firsts[fixes[firsts].sum(1) > 1]]
    ]


def _dataset_of_orbits(
    group: CrystalGroup, points: np.ndarray, hall: int = 0
) -> tuple[Any, np.ndarray]:
    """spglib's dataset with a different species on each point's orbit; each orbit's first atom."""
    orbits = [group.orbit(point).numpy() for point in points]
    sizes = [len(orbit) for orbit in orbits]
    crystal = group.cell.numpy(), np.vstack(orbits), np.arange(len(points)).repeat(sizes)
    symprec = 1e-6 * group.lattice.shortest
    found = call_spglib(spglib.get_symmetry_dataset, crystal, symprec=symprec, hall_number=hall)
    return found, np.cumsum([0, *sizes[:-1]])
