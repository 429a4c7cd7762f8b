"""A field on a grid, and what the readers of every format share."""

import logging
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from ase import Atoms
from scipy.spatial import KDTree
from torch import Tensor

from invariant_gp.structures.sites import check_finite
from invariant_gp.support.arrays import grid_nodes
from invariant_gp.support.files import PathLike
from invariant_gp.support.numbers import printed_step
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.invariance import grid_asymmetry

# The largest `Field.asymmetry` that still counts as symmetric. Converged DFT grids stay far below.
MAX_ASYMMETRY = 0.01
DUPLICATE_ATOM_DISTANCE = 0.02  # Å; atoms of one element that are closer are one atom listed twice

logger = logging.getLogger("invariant_gp")


@dataclass(frozen=True)
class Field:
    """A scalar field on a regular grid over one whole cell.

    Attributes:
        values: `n_1 x ... x n_d`, with no repeated end points.
        group: The group, with the cell (angstroms for crystals) and any atoms.
        origin: The fractional position of the first node.
        units: The units of the values; empty if unknown.
        components: The names of all grids in the file.
    """

    values: Tensor
    group: CrystalGroup
    origin: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64))
    units: str = ""
    components: tuple[str, ...] = ()

    @property
    def X(self) -> Tensor:
        """The nodes `n x d`, fractional."""
        return grid_nodes(tuple(self.values.shape)) + self.origin

    @property
    def Y(self) -> Tensor:
        """The `n` values at `X`."""
        return self.values.flatten()

    @property
    def asymmetry(self) -> float:
        """The RMS of the values' symmetry-breaking part, divided by their standard deviation."""
        return grid_asymmetry(self.values, self.group, self.origin.expand(self.group.dim))

    def nearest(self, x: Tensor) -> Tensor:
        """The values at the nodes nearest to fractional points `n x d`."""
        shape = torch.tensor(self.values.shape)
        return self.values[tuple((((x - self.origin) * shape).round().long() % shape).T)]


@dataclass
class Contents:
    """What a file holds: grids by name, the default first, on a cell that may have no atoms."""

    grids: dict[str, np.ndarray]
    atoms: Atoms
    origin: Any = (0.0, 0.0, 0.0)  # Cartesian
    units: str = ""
    group: CrystalGroup | None = None  # for formats whose symmetry does not follow from atoms
    step: float | None = None  # one unit in the last printed digit, if the grids were rescaled

    def __post_init__(self) -> None:
        check_finite(self.atoms + Atoms("X", [self.origin]))
        self.atoms = without_duplicate_atoms(self.atoms)

    def tolerance(self, name: str, share: float = MAX_ASYMMETRY) -> float:
        """The asymmetry allowed in a grid: `share`, or more if it was printed with few digits."""
        step = printed_step(self.grids[name]) if self.step is None else self.step
        return max(share, step / (self.grids[name].std() or 1))

    def field(self, name: str, group: CrystalGroup) -> Field:
        """The grid of this name as a `Field` with this group."""
        origin = torch.tensor(np.linalg.solve(self.atoms.cell.array.T, self.origin))
        values = torch.from_numpy(np.ascontiguousarray(self.grids[name], dtype=float))
        return Field(values, group, origin, self.units, tuple(self.grids))


def without_duplicate_atoms(atoms: Atoms) -> Atoms:
    """Drop duplicate atoms. Files for viewers list an atom on a cell's face on both sides."""
    if len(atoms) < 2:
        return atoms
    fractional = atoms.get_scaled_positions(wrap=False) % 1 % 1
    tree = KDTree(fractional, boxsize=1)
    radius = DUPLICATE_ATOM_DISTANCE / atoms.cell.lengths().max()
    pairs = tree.query_pairs(radius, output_type="ndarray")
    repeats = pairs[atoms.numbers[pairs[:, 0]] == atoms.numbers[pairs[:, 1]], 1]
    return atoms[np.setdiff1d(np.arange(len(atoms)), repeats)] if len(repeats) else atoms


def repeats_end_plane(grid: np.ndarray, axis: int) -> bool:
    """Whether the last plane equals the first, far more closely than the second does."""
    first, second, last = (grid.take(i, axis, mode="wrap") for i in (0, 1, -1))
    repeats = np.abs(last - first).max() <= 0.02 * np.abs(second - first).max()
    return repeats and grid.shape[axis] > 1


def without_end_planes(grids: dict[str, np.ndarray], axes: Any) -> dict[str, np.ndarray]:
    """Drop the last plane along the axes that are marked true."""
    kept = tuple(slice(-1 if drop else None) for drop in axes)
    return {name: grid[kept] for name, grid in grids.items()}


def general_grid(grids: dict[str, np.ndarray], path: PathLike) -> dict[str, np.ndarray]:
    """Drop the repeated end planes of an XSF or BXSF "general grid", if the file has them."""
    grid = max(grids.values(), key=np.ptp)
    noise = max(1e-4 * np.ptp(grid), 1.01 * printed_step(grid))
    if all(
        repeats_end_plane(grid, axis)
        or np.abs(grid.take(0, axis) - grid.take(-1, axis)).max() <= noise
        for axis in range(3)
    ):
        return without_end_planes(grids, np.array(grid.shape) > 1)
    logger.warning("%s: the end planes are not repeated, so the grid is read as periodic.", path)
    return grids


def units_note(units: str) -> str:
    """A one-line comment from which `noted_units` recovers the units."""
    return f"invariant-gp [{re.sub(r'[^ -Z^-~]', '?', units)}]"


def noted_units(comment: str) -> str | None:
    """The units in a comment that `units_note` wrote."""
    return found[1] if (found := re.search(r"invariant-gp \[(.*)\]", comment)) else None


def atoms_of(field: Field) -> Atoms:
    """The atoms to write with a field. If it has none, a dummy, since formats need one."""
    atoms = field.group.atoms
    atoms = atoms.copy() if atoms is not None and len(atoms) else Atoms("X", pbc=True)
    atoms.set_cell(field.group.cell.numpy(), scale_atoms=atoms.cell.rank == 3)
    return atoms
