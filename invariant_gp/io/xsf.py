"""XCrySDen's XSF files."""

import math
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np
from ase import Atoms
from ase.build import make_supercell
from ase.data import atomic_numbers
from ase.io.xsf import write_xsf

from invariant_gp.io.grid import Contents, Field, atoms_of, general_grid, noted_units, units_note
from invariant_gp.io.source import Lines, check_cell, check_grid
from invariant_gp.structures.sites import check_finite
from invariant_gp.support.numbers import floats

MAX_CELLS = 1000  # that one grid may span; the atoms are copied into each of these cells

Site: TypeAlias = tuple[int, list[float]]


def read(lines: Lines) -> Contents:
    """Read every three-dimensional grid, with values as stored."""
    cell, units, frames, sites, in_atom_list = np.zeros((3, 3)), "", [], list[Site](), False
    grids: dict[str, np.ndarray] = {}
    for line in filter(None, lines):
        keyword = line.upper()
        in_atom_list = in_atom_list and (line.startswith("#") or len(line.split()) >= 4)
        if line.startswith("#"):
            units = noted_units(line) or units
        elif in_atom_list:
            sites.append(_site(line, lines))
        elif keyword.startswith("PRIMVEC"):
            check_cell(cell := lines.numbers(9).reshape(3, 3), lines)
        elif keyword.startswith("PRIMCOORD"):
            sites = [_site(lines.line(), lines) for _ in range(int(lines.row(1)[0]))]
        elif keyword.startswith("ATOMS") and not (sites and cell.any()):  # a list without a count
            sites, in_atom_list = [], True
        elif found := re.match(r"(?:BEGIN_)?DATAGRID_3D[_#]?(.*)", line, re.I):
            shape = check_grid(lines.row(3)[:3], lines.place)
            frames.append(np.vstack([shape, lines.numbers(12).reshape(4, 3)]))
            name = found[1] if found[1] and found[1] not in grids else str(len(grids))
            grids[name] = lines.numbers(math.prod(shape)).reshape(shape, order="F")
            if not next(filter(None, lines), "").upper().startswith("END"):
                raise lines.error("END_DATAGRID_3D is missing. The file is truncated or damaged.")
    if not grids or not all(np.allclose(frame, frames[0]) for frame in frames):
        raise lines.error("expected one or more 3D data grids, all on the same points.")
    counts, origin, spans = frames[0][0, :, None], frames[0][1], frames[0][2:]
    check_cell(spans, lines)
    atoms = Atoms(
        [z for z, _ in sites], np.reshape([r for _, r in sites], (-1, 3)), cell=cell, pbc=True
    )
    if not cell.any():
        atoms.cell = spans
        return Contents(general_grid(grids, lines.path), atoms, origin, units)
    # By the standard the vectors span whole cells. Some programs stop one step short of that,
    # and ASE by default writes them one step too long.
    for steps, may_repeat in ((counts, True), (counts - 1, False), (counts + 1, True)):
        multiples = spans * counts / np.maximum(steps, 1) @ np.linalg.inv(atoms.cell.array)
        is_whole = np.abs(multiples - multiples.round()).max() < 1e-3
        if is_whole and 1 <= round(abs(np.linalg.det(multiples))) <= MAX_CELLS:
            check_finite(atoms)
            atoms = make_supercell(atoms, multiples.round(), wrap=False)
            grids = general_grid(grids, lines.path) if may_repeat else grids
            return Contents(grids, atoms, origin, units)
    raise lines.error("the grid does not cover whole cells. Write the field over one cell.")


def _site(line: str, lines: Lines) -> Site:
    element, *rest = line.split() or [""]
    symbol = re.sub(r"[^A-Za-z].*", "", element).capitalize()
    number = int(element) if re.fullmatch("[0-9]{1,3}", element) else atomic_numbers.get(symbol, -1)
    position = floats(" ".join(rest[:3]).encode())
    if position is None or len(position) < 3 or not 0 <= number < len(atomic_numbers):
        raise lines.error(f"expected an element and its position; got {line[:60]!r}.")
    return number, position[:3].tolist()


def write(field: Field, path: Path) -> None:
    """Write values as they are, with the end planes repeated as the format requires."""
    values = np.pad(field.values.numpy(force=True), (0, 1), mode="wrap")
    atoms = atoms_of(field)
    origin = field.group.to_cartesian(field.origin.expand(3)).numpy()
    with path.open("w") as file:
        print("#", units_note(field.units), file=file)
        write_xsf(file, [atoms])
        # ASE would write the grid with six decimals, which turns small values into zeros.
        print("BEGIN_BLOCK_DATAGRID_3D\n data\n BEGIN_DATAGRID_3Dgrid", file=file)
        print(*values.shape, file=file)
        np.savetxt(file, [origin, *atoms.cell.array], fmt="%.12f")
        np.savetxt(file, values.T.reshape(-1, len(values)), fmt="%.10E")
        print(" END_DATAGRID_3D\nEND_BLOCK_DATAGRID_3D", file=file)
