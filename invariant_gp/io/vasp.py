"""VASP's CHGCAR, AECCAR, LOCPOT and ELFCAR."""

import logging
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.io.vasp import write_vasp
from ase.units import Bohr

from invariant_gp.io.grid import Contents, Field, atoms_of, noted_units, units_note
from invariant_gp.io.source import Lines, check_cell, check_grid
from invariant_gp.structures.poscar import layout, parse_poscar
from invariant_gp.support.numbers import printed_step

UNITS = {"density": "e/Angstrom^3", "potential": "eV", "elf": ""}
# The patterns in a file's name that show which quantity it holds.
NAMES = {"density": "CHG|AECCAR", "potential": "POT", "elf": "ELF(CAR|$|[^A-Z])"}
GRID_SIZES = re.compile(r"[1-9]\d{0,8}(?:\s+[1-9]\d{0,8}){2}", re.ASCII)
# Only a structure or per-atom data lie between two grids. More lines must be surplus grid values.
MAX_LINES_BETWEEN_GRIDS = 200_000

logger = logging.getLogger("invariant_gp")


class _Frame(NamedTuple):
    head: list[str]
    atoms: Atoms
    blocks: list[np.ndarray]


def read(lines: Lines, quantity: str | None, frame: int | None) -> Contents:
    """Read one ionic step's grids. Only densities are stored times the volume."""
    frames, has_augmentation = _frames(lines)
    if frame is None and len(frames) > 1:
        message = "%s: reading the last of %d frames. Choose another with frame= or --frame."
        logger.warning(message, lines.path, len(frames))
    if frame is not None and not -len(frames) <= frame < len(frames):
        raise ValueError(f"{lines.path} has {len(frames)} frames, numbered from 0; got {frame}.")
    head, atoms, blocks = frames[-1 if frame is None else frame]
    if len(blocks) not in (1, 2, 4) or len(blocks) != len(frames[0].blocks):
        raise lines.error(
            f"a frame has {len(blocks)} grids, so some are missing. The file is truncated."
        )

    noted = noted_units(head[0])
    if quantity is None and (has_augmentation or noted is not None):
        quantity = "density" if has_augmentation or "times volume" in head[0] else "potential"
    quantity = quantity or _quantity_from_name(Path(lines.path))
    quantity = quantity or _guess_quantity(blocks[0], lines)
    check_cell(atoms.cell.array, lines)
    scale = atoms.get_volume() if quantity == "density" else 1
    grids = [block / scale for block in blocks]
    names = ["total", "mx", "my", "mz"]
    if len(grids) == 2 and quantity == "density":
        names = ["total", "magnetization", "up", "down"]
        grids += [(grids[0] + grids[1]) / 2, (grids[0] - grids[1]) / 2]
    elif len(grids) == 2:
        names = ["up", "down"]
    units = UNITS[quantity] if noted is None else noted
    step = max(map(printed_step, blocks)) / scale
    return Contents(dict(zip(names, grids, strict=False)), atoms, units=units, step=step)


def _frames(lines: Lines) -> tuple[list[_Frame], bool]:
    """Every frame, and whether there are augmentation data. A new structure starts a new frame."""
    frames, text, has_augmentation = list[_Frame](), list[str](), False
    for line in lines:
        if frames and line.startswith("augmentation"):
            has_augmentation, count = True, re.search(r"\d+ +(\d+)$|\d(\d{4})$", line)
            if count is None:
                raise lines.error("the augmentation header is cut short. The file is truncated.")
            lines.numbers(int(count[1] or count[2]))
            continue
        if not GRID_SIZES.fullmatch(line):
            text.append(line)
            if len(text) > MAX_LINES_BETWEEN_GRIDS:
                raise lines.error("there are far more values than the header declares.")
            continue
        shape = check_grid(line.split(), lines.place)
        if head := _whole_structure(text, frames):
            frames.append(_Frame(head, _atoms(head, lines), []))
        elif not frames or _has_words(text) or shape != frames[-1].blocks[0].shape:
            text.append(line)  # not grid sizes, but three species counts or integer coordinates
            continue
        frames[-1].blocks.append(lines.numbers(math.prod(shape)).reshape(shape, order="F"))
        text = []
    if not frames or _has_words(text):
        raise lines.error("a structure has no grid after it. The file is truncated or damaged.")
    return frames, has_augmentation


def _has_words(text: list[str]) -> bool:
    return any(line[:1].isalpha() for line in text)


def _whole_structure(text: list[str], frames: list[_Frame]) -> list[str]:
    """The lines of the complete structure with which this text ends; empty if there is none."""
    modes = [i for i, line in enumerate(text) if line.lower().startswith("direct config")]
    if frames and modes and not any(layout(text[i:]) for i in range(modes[0])):
        first = layout(frames[0].head)  # molecular dynamics repeats the positions only
        text = frames[0].head[: first.mode if first else 0] + text[modes[0] :]
    for start in range(len(text)):
        if (found := layout(text[start : start + 60])) and start + found.end <= len(text):
            return text[start:]
    return []


def _atoms(head: list[str], lines: Lines) -> Atoms:
    try:
        return parse_poscar("\n".join(head))
    except Exception as error:  # ASE raises whatever its parsing runs into
        raise lines.error(f"cannot read the structure above: {error}.") from error


def _quantity_from_name(path: Path) -> str | None:
    found = [kind for kind, pattern in NAMES.items() if re.search(pattern, path.name.upper())]
    return found[0] if len(found) == 1 else None


def _guess_quantity(values: np.ndarray, lines: Lines) -> str:
    """Guess the quantity from the values.

    A density's stored mean is its number of electrons. A potential's mean is zero or negative.
    """
    if values.min() >= 0 and values.max() <= 1:
        quantity = "elf"
    else:
        quantity = (
            "density" if values.mean() > 0.5 and values.min() > -values.max() / 4 else "potential"
        )
    logger.warning(
        "%s: judging by its values, reading it as %s. If that is wrong, give the quantity.",
        lines.path,
        quantity,
    )
    return quantity


def write(field: Field, path: Path, name: str) -> None:
    """Write a CHGCAR; or values as they are, if the file's `name` says LOCPOT or ELFCAR."""
    atoms, values, units = atoms_of(field), field.values.numpy(force=True), field.units
    atoms.translate(-field.group.to_cartesian(field.origin.expand(3)).numpy())
    title = units_note(units)
    if _quantity_from_name(Path(name)) in ("density", None):
        if units == "e/bohr^3":
            logger.warning("%s: converting from e/bohr^3 to VASP's e/Angstrom^3.", name)
            values, units = values / Bohr**3, UNITS["density"]
        values, title = values * atoms.get_volume(), f"{units_note(units)} times volume"
    with path.open("w") as file:
        write_vasp(file, atoms, direct=True, ignore_constraints=True)
    structure = path.read_text().split("\n")[1:]
    flat = values.ravel(order="F")
    with path.open("w") as file:
        # ASE takes the elements from the title when it can, so it must not start with a symbol.
        file.write("\n".join([title, *structure, " ".join(f"{n:4d}" for n in values.shape), ""]))
        for rows in np.split(flat, [len(flat) // 5 * 5]):
            if len(rows):
                np.savetxt(file, rows.reshape(-1, min(5, len(rows))), fmt=" %17.10E", delimiter="")
