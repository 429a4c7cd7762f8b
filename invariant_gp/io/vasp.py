"""VASP's CHGCAR, AECCAR, LOCPOT and ELFCAR."""

import logging
import math
import re
from pathlib import Path

import numpy as np
from ase.io.vasp import write_vasp
from ase.units import Bohr

from invariant_gp.io.grid import Contents, Field, atoms_of, noted_units, units_note
from invariant_gp.io.source import Lines, check_grid
from invariant_gp.symmetry.structures import parse_poscar

UNITS = {"density": "e/Angstrom^3", "potential": "eV", "elf": ""}
NAMES = {"density": "CHG|AECCAR", "potential": "POT", "elf": "ELF(CAR|$|[^A-Z])"}

logger = logging.getLogger("invariant_gp")


def read(lines: Lines, quantity: str | None) -> Contents:
    """Read every grid. Densities are stored times the cell's volume, and the others as they are."""
    head = [lines.line() for _ in range(7)]
    while line := lines.line():
        head.append(line)
    try:
        atoms = parse_poscar("\n".join(head))
    except Exception as error:  # ASE raises whatever its parsing runs into
        raise lines.error(f"cannot read the structure above ({error!r}).") from error
    shape = check_grid(lines.row(3), lines.place)
    blocks, augmented = [lines.numbers(math.prod(shape))], False
    for line in lines:
        if line.startswith("augmentation"):
            augmented, count = True, re.search(r"\d+ +(\d+)$|\d(\d{4})$", line)
            if count is None:
                raise lines.error("the augmentation header is cut short. The file is truncated.")
            lines.numbers(int(count[1] or count[2]))
        elif line.split() == [str(size) for size in shape]:
            blocks.append(lines.numbers(math.prod(shape)))
    if len(blocks) not in (1, 2, 4):
        raise lines.error(f"there are {len(blocks)} grids, not 1, 2 or 4. The file is truncated.")

    noted = noted_units(head[0])
    if quantity is None and (augmented or noted is not None):
        quantity = "density" if augmented or "times volume" in head[0] else "potential"
    quantity = quantity or _named(Path(lines.path)) or _guess(blocks[0], lines)
    scale = atoms.get_volume() if quantity == "density" else 1
    grids = [block.reshape(shape, order="F") / scale for block in blocks]
    names = ["total", "mx", "my", "mz"]
    if len(grids) == 2 and quantity == "density":
        names = ["total", "magnetization", "up", "down"]
        grids += [(grids[0] + grids[1]) / 2, (grids[0] - grids[1]) / 2]
    elif len(grids) == 2:
        names = ["up", "down"]
    units = UNITS[quantity] if noted is None else noted
    return Contents(dict(zip(names, grids, strict=False)), atoms, units=units)


def _named(path: Path) -> str | None:
    found = [kind for kind, pattern in NAMES.items() if re.search(pattern, path.name.upper())]
    return found[0] if len(found) == 1 else None


def _guess(values: np.ndarray, lines: Lines) -> str:
    """A density's stored mean is its number of electrons. A potential's is zero or negative."""
    if values.min() >= 0 and values.max() <= 1:
        quantity = "elf"
    else:
        quantity = (
            "density" if values.mean() > 0.5 and values.min() > -values.max() / 4 else "potential"
        )
    logger.warning(
        "%s: judging by its values, reading it as %s. If not, give the quantity.",
        lines.path,
        quantity,
    )
    return quantity


def write(field: Field, path: Path, name: str) -> None:
    """Write a CHGCAR; or values as they are, if the file's `name` says LOCPOT or ELFCAR."""
    atoms, values, units = atoms_of(field), field.values.numpy(force=True), field.units
    atoms.translate(-field.group.to_cartesian(field.origin.expand(3)).numpy())
    title = units_note(units)
    if _named(Path(name)) in ("density", None):
        if units == "e/bohr^3":
            logger.warning("%s: converting from e/bohr^3 to VASP's e/Angstrom^3.", name)
            values, units = values / Bohr**3, UNITS["density"]
        values, title = values * atoms.get_volume(), f"{units_note(units)} times volume"
    with path.open("w") as file:
        write_vasp(file, atoms, direct=True, ignore_constraints=True)
    structure = path.read_text().split("\n")[1:]
    flat = values.ravel(order="F")
    with path.open("w") as file:
        # ASE takes the elements from the title when it can, so that must start with no symbol.
        file.write("\n".join([title, *structure, " ".join(f"{n:4d}" for n in values.shape), ""]))
        for rows in np.split(flat, [len(flat) // 5 * 5]):
            if len(rows):
                np.savetxt(file, rows.reshape(-1, min(5, len(rows))), fmt=" %17.10E", delimiter="")
