"""Gaussian cube files."""

import itertools
import logging
import math
import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr

from invariant_gp.io.grid import (
    Contents,
    Field,
    atoms_of,
    noted_units,
    repeats_end_plane,
    units_note,
    without_end_planes,
)
from invariant_gp.io.source import Lines, check_cell, check_grid
from invariant_gp.symmetry.detection import crystal_operations
from invariant_gp.symmetry.group import CrystalGroup

MAX_COMPONENTS = 10_000  # values at each grid point; it bounds what a damaged header can ask for

logger = logging.getLogger("invariant_gp")


def read(lines: Lines, symprec: float) -> Contents:
    """Read every orbital or component, with values as stored and lengths in angstroms."""
    comment = f"{lines.line()} {lines.line()}"
    count, *origin = lines.row(4)
    axes = np.array([lines.row(4)[:4] for _ in range(3)])
    unit = 1.0 if axes[0, 0] < 0 else Bohr
    shape = check_grid(np.abs(axes[:, 0]), lines.place)
    check_cell(axes[:, 1:] * np.array(shape)[:, None], lines)
    rows = np.array([lines.row(5)[:5] for _ in range(abs(int(count)))]).reshape(-1, 5)
    if not np.isin(rows[:, 0], range(len(chemical_symbols))).all():
        raise lines.error("an atom's line does not start with an atomic number.")
    labels = _labels(lines, shape, origin[3:4] or [1], lists_orbitals=count < 0)
    values = _values(lines, shape, len(labels), comment)
    grids = {str(label): values[..., i] for i, label in enumerate(labels)}
    units = noted_units(comment)
    if units is None:
        units = "e/bohr^3" if "e/bohr^3" in comment.lower() else "a.u."

    def contents_without(dropped: tuple[bool, ...]) -> Contents:
        cell = axes[:, 1:] * unit * (np.array(shape) - dropped)[:, None]
        atoms = Atoms(rows[:, 0].astype(int), rows[:, 2:] * unit, cell=cell, pbc=True)
        trimmed = without_end_planes(grids, dropped)
        return Contents(trimmed, atoms, np.array(origin[:3]) * unit, units)

    def misfit(dropped: tuple[bool, ...]) -> tuple[bool, int, float]:
        contents = contents_without(dropped)
        group = CrystalGroup(*crystal_operations(contents.atoms, symprec)[:3])
        name = next(iter(grids))
        asymmetry = contents.field(name, group).asymmetry
        return asymmetry > contents.tolerance(name), -len(group.rotations), round(asymmetry, 3)

    # Some programs repeat the first plane at the end. But vacuum or a mirror plane can also make
    # those two planes equal, so choose the cell in which the atoms and values are most symmetric.
    is_own_file = comment.startswith("invariant-gp")
    options = [
        [False] if is_own_file else _repeat_options(values[..., 0], axis) for axis in range(3)
    ]
    choices = list(itertools.product(*options))
    dropped = min(choices, key=misfit) if len(choices) > 1 and len(rows) else choices[0]
    if any(dropped):
        names = " and ".join(itertools.compress("abc", dropped))
        logger.warning("%s: dropping the repeated end planes along %s.", lines.path, names)
    return contents_without(dropped)


def _labels(lines: Lines, shape: tuple[int, ...], depths: list, lists_orbitals: bool) -> list[int]:
    """The label of each grid: the orbital numbers listed after the atoms, or else 0, 1, 2..."""
    depth = check_grid([*shape, *depths], lines.place)[3]
    labels = list(range(min(depth, MAX_COMPONENTS)))
    if lists_orbitals:
        depth, *labels = lines.row(2).astype(int).tolist()
        check_grid([*shape, depth], lines.place)
        labels += lines.numbers(depth - len(labels)).astype(int).tolist()
    if len(labels) != depth:
        raise lines.error(f"the header declares {depth} grids, and names {len(labels)}.")
    return labels


def _values(lines: Lines, shape: tuple[int, ...], depth: int, comment: str) -> np.ndarray:
    size = math.prod(shape) * depth
    values = lines.numbers(size)
    if any(lines):
        raise lines.error(f"there are more than the {size} values that the header declares.")
    order = ["XYZ".index(axis) for axis in re.findall(r"LOOP:\s*([XYZ])", comment.upper())[:3]]
    if sorted(order) != [0, 1, 2]:  # CASTEP and others say so if x is not the outer loop
        order = [0, 1, 2]
    return values.reshape(*np.array(shape)[order], depth).transpose(*np.argsort(order), 3)


def _repeat_options(grid: np.ndarray, axis: int) -> list[bool]:
    """Whether the last plane along an axis is a repeat: the possible answers, likeliest first."""
    if not repeats_end_plane(grid, axis):
        return [False]
    varies = np.ptp(grid.take([0, 1], axis, mode="clip"), axis).max() > 1e-6 * np.ptp(grid)
    return [varies, not varies]


def write(field: Field, path: Path) -> None:
    """Write values as they are. ASE's writer would round them, and the cell, to six digits."""
    atoms, values = atoms_of(field), field.values.numpy(force=True)
    origin = field.group.to_cartesian(field.origin.expand(3)).numpy()
    rows = [(len(atoms), origin / Bohr)]
    rows += [(n, vector / n / Bohr) for n, vector in zip(values.shape, atoms.cell, strict=True)]
    rows += [(atom.number, [0, *atom.position / Bohr]) for atom in atoms]
    with path.open("w") as file:
        print(units_note(field.units), file=file)
        print("OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z", file=file)
        for number, reals in rows:
            print(f"{number:5d}", *(f"{x:15.10f}" for x in reals), file=file)
        depth = values.shape[2]
        layout = "".join(
            " %17.10E" + "\n" * (i % 6 == 0 and i < depth) for i in range(1, depth + 1)
        )
        np.savetxt(file, values.reshape(-1, depth), fmt=layout)
