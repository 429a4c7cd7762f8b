"""The lattices that pw.x builds from `ibrav` or `space_group`, as its manual INPUT_PW has them."""

import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import gemmi
import numpy as np
from ase.geometry import cellpar_to_cell

from invariant_gp.support.numbers import arithmetic

# The primitive vectors of each centred `ibrav`, in halves of the conventional ones.
CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
# The fields of `Shape` that each `ibrav` uses, each with its index in `celldm` and its own keyword.
B = {"b": (2, "B")}
C = {"c": (3, "C")}
GAMMA = {"gamma": (4, "cosAB")}
BETA = {"beta": (5, "cosAC")}
PARAMETERS = {
    (1, 2, 3, -3): {},
    (4, 6, 7): C,
    (5, -5): GAMMA,
    (8, 9, -9, 91, 10, 11): B | C,
    (12, 13): B | C | GAMMA,
    (-12, -13): B | C | BETA,
    (14,): B | C | BETA | {"alpha": (4, "cosBC"), "gamma": (6, "cosAB")},
}
IBRAV_BY_CENTRING = {
    "triclinic": {"P": 14},
    "monoclinic": {"P": 12, "B": 13, "C": 13},
    "orthorhombic": {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    "tetragonal": {"P": 6, "I": 7},
    "trigonal": {"P": 4, "R": 5},
    "hexagonal": {"P": 4},
    "cubic": {"P": 1, "F": 2, "I": 3},
}
# Rhombohedral vectors in hexagonal ones, in the obverse setting.
OBVERSE = np.array([[2, 1, 1], [-1, 1, 1], [-1, -2, 1]]) / 3
POSITION_TOLERANCE = 1e-4  # fractional; allows for thirds that were typed with five digits


class Shape(NamedTuple):
    """A conventional cell: the ratios b/a and c/a, and the cosines of its angles."""

    b: float = 1.0
    c: float = 1.0
    alpha: float = 0.0
    beta: float = 0.0
    gamma: float = 0.0

    def cell(self) -> np.ndarray:
        """The cell's `3 x 3` vectors, in units of a."""
        return cellpar_to_cell([1, self.b, self.c, *np.degrees(np.arccos(self[2:]))])


def parameters_of(ibrav: int) -> dict[str, tuple[int, str]]:
    """The fields of `Shape` that a lattice uses, each with its `celldm` index and its keyword."""
    for lattices, parameters in PARAMETERS.items():
        if ibrav in lattices:
            return parameters
    raise ValueError(f"pw.x has no ibrav = {ibrav}")


def bravais(ibrav: int, shape: Shape) -> np.ndarray:
    """The `3 x 3` primitive vectors, in units of a."""
    if abs(ibrav) == 5:
        x, y, z = np.sqrt([(1 - shape.gamma) / 2, (1 - shape.gamma) / 6, (1 + 2 * shape.gamma) / 3])
        if ibrav == 5:  # the threefold axis is z
            return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
        return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)  # the axis is <111>
    conventional = (shape._replace(gamma=-0.5) if ibrav == 4 else shape).cell()
    return np.array(CENTRED.get(ibrav, 2 * np.eye(3))) / 2 @ conventional


def setting(number: int, unique_b: bool, origin: int, rhombohedral: bool) -> gemmi.SpaceGroup:
    """The setting of a space group that pw.x takes with these options."""
    settings = [entry for entry in gemmi.spacegroup_table() if entry.number == number]
    if not settings:
        raise ValueError(f"there is no space_group = {number}")
    if settings[0].crystal_system_str() == "monoclinic" and not unique_b:
        on_c = [s for s in settings if s.monoclinic_unique_axis() == "c" and s.hm[0] in "PB"]
        return next((entry for entry in on_c if entry.hm.endswith("b")), on_c[0])  # glide along b
    wanted = ("R" if rhombohedral else "H", str(origin))
    return next((entry for entry in settings if entry.ext in wanted), settings[0])


def ibrav_of(group: gemmi.SpaceGroup) -> int:
    """The lattice on which pw.x puts a space group."""
    ibrav = IBRAV_BY_CENTRING[group.crystal_system_str()][group.hm[0]]
    return -ibrav if group.monoclinic_unique_axis() == "b" else ibrav


def cells_of(group: gemmi.SpaceGroup, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The primitive cell, and the one that the group's coordinates refer to, in units of a."""
    ibrav = ibrav_of(group)
    cell = bravais(ibrav, shape)
    if group.ext == "H":  # the lattice is rhombohedral all the same, and the atoms are inverted
        return cell, -np.linalg.solve(OBVERSE, cell)
    if ibrav == 91:  # pw.x builds these polar crystals upside down
        return cell, shape.cell() * [1, 1, -1]
    return cell, shape.cell() if ibrav in CENTRED else cell


def site_of(group: gemmi.SpaceGroup, words: list[str]) -> tuple[np.ndarray, list[str]]:
    """The fractional position in a row such as `0.47 0 2/3` or `3a 0.47`, and what follows it."""
    coordinates = "x,y,z"
    if re.fullmatch(r"\d+[a-zA]", words[0]):
        label, *words = words
        coordinates = _special_positions().get(group.xhm(), {}).get(label, coordinates)
    names = sorted(set(coordinates) & set("xyz"))
    if len(words) - len(names) not in (0, 3):
        raise ValueError(f"the position {coordinates} of {group.xhm()} cannot take {words}")
    values = dict(zip(names, map(arithmetic, words), strict=False))
    site = [arithmetic(part, **values) for part in coordinates.split(",")]
    return np.array(site), words[len(names) :]


def orbit(
    group: gemmi.SpaceGroup, site: np.ndarray, conventional: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """The distinct Cartesian images `k x 3`, within a primitive `cell`, of a conventional site."""
    images = np.array([op.apply_to_xyz(site.tolist()) for op in group.operations()])
    fractions = images @ conventional @ np.linalg.inv(cell)
    offsets = fractions[:, None] - fractions
    is_same = np.abs(offsets - offsets.round()).max(2) < POSITION_TOLERANCE
    return fractions[np.unique(is_same.argmax(1))] % 1 @ cell


@cache
def _special_positions() -> dict[str, dict[str, str]]:
    """By setting and label, a Wyckoff position in terms of the numbers that follow that label."""
    lines = files(__package__).joinpath("espresso_wyckoff.txt").read_text().splitlines()
    rows = [line.split("|") for line in lines if not line.startswith("#")]
    return {name: dict(entry.split("=") for entry in row.split()) for name, row in rows}
