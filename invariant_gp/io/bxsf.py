"""XCrySDen's BXSF files of bands over the reciprocal cell."""

import math
import re

import numpy as np
import torch
from ase import Atoms

from invariant_gp.errors import SymmetryError
from invariant_gp.io.grid import MAX_ASYMMETRY, Contents, general_grid
from invariant_gp.io.source import Lines, check_cell, check_grid
from invariant_gp.symmetry.detection import crystal_operations
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.invariance import operation_asymmetries


def read(lines: Lines, symprec: float) -> Contents:
    """Read every band, by its label. The cell and the energies keep the file's own units."""
    if not any(re.match(r"(BEGIN_)?BANDGRID_3D", line, re.I) for line in lines):
        raise lines.error("there is no BANDGRID_3D. The file is truncated.")
    count, shape = int(lines.row(1)[0]), check_grid(lines.row(3)[:3], lines.place)
    check_grid([count, *shape], lines.place)
    origin, *cell = lines.numbers(12).reshape(4, 3)
    check_cell(np.array(cell), lines)
    grids: dict[str, np.ndarray] = {}
    for index in range(count + 1):
        line = next(filter(None, lines), "")
        if not line.upper().startswith("BAND:" if index < count else "END"):
            raise lines.error(
                f"expected {count} bands and an END. The file is truncated or damaged."
            )
        if index < count:
            label = line[5:].strip()
            while label in grids:  # two spins may share their labels
                label += "'"
            grids[label] = lines.numbers(math.prod(shape)).reshape(shape)
    contents = Contents(general_grid(grids, lines.path), Atoms(cell=cell, pbc=True), origin)
    contents.group = _group(contents, symprec)
    return contents


def _group(contents: Contents, symprec: float) -> CrystalGroup:
    """The group of the lattice's rotations that all bands obey, since the file has no atoms."""
    cell = contents.atoms.cell.array
    length = contents.atoms.cell.lengths().min()
    found = crystal_operations(Atoms("X", cell=cell / length, pbc=True), symprec)
    lattice = CrystalGroup(*found[:2], found[2] * length)
    rotations, translations, cell = lattice.rotations, lattice.translations, lattice.cell
    fields = [contents.field(name, lattice) for name in contents.grids]
    operations = list(zip(rotations, translations, strict=True))
    errors = torch.tensor([operation_asymmetries(f.values, operations, f.origin) for f in fields])
    # If the rotations within the tolerance do not form a group, try a stricter tolerance.
    for tolerance in (MAX_ASYMMETRY, MAX_ASYMMETRY / 100):
        allowed = torch.tensor([[contents.tolerance(name, tolerance)] for name in contents.grids])
        kept = (errors <= allowed).all(0)
        try:
            return CrystalGroup(rotations[kept], translations[kept], cell)
        except SymmetryError:
            continue
    return CrystalGroup(np.eye(3)[None], np.zeros((1, 3)), cell)


def as_text(grids: np.ndarray, cell: np.ndarray, fermi_level: float) -> str:
    """The BXSF text of energies `bands x n_1 x n_2 x n_3`, with the end planes repeated."""
    padded = np.pad(grids, [(0, 0), (0, 1), (0, 1), (0, 1)], mode="wrap")
    lines = [
        "BEGIN_INFO",
        f"Fermi Energy: {fermi_level:.6f}",
        "END_INFO",
        "BEGIN_BLOCK_BANDGRID_3D",
    ]
    lines += ["band_energies", "BEGIN_BANDGRID_3D_bands", str(len(grids))]
    lines += ["{} {} {}".format(*padded.shape[1:]), "0.0 0.0 0.0"]
    lines += ["{:.10f} {:.10f} {:.10f}".format(*vector) for vector in cell]
    for number, grid in enumerate(padded, 1):
        lines += [
            f"BAND: {number}",
            *(" ".join(map("{:.5f}".format, row)) for row in grid.reshape(-1, grid.shape[2])),
        ]
    return "\n".join([*lines, "END_BANDGRID_3D", "END_BLOCK_BANDGRID_3D", ""])
