"""Fields in any format: finding the format, the component and the group."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np

from invariant_gp.errors import FileFormatError, SymmetryError, SymmetryWarning
from invariant_gp.io import bxsf, ccp4, cube, vasp, xsf
from invariant_gp.io.grid import Contents, Field
from invariant_gp.io.source import Lines, opened
from invariant_gp.structures.poscar import layout
from invariant_gp.support.files import PathLike, as_file_error, replacing
from invariant_gp.support.numbers import floats
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.symbols import space_group

HEAD_BYTES = 2**20  # read to detect the format; a long list of atoms may come before the grid

logger = logging.getLogger("invariant_gp")


def field_format(path: PathLike) -> str | None:
    """The format of a field file, judged by its content; None for anything else."""
    with opened(path) as stream:
        head = stream.read(HEAD_BYTES)
    text = head.decode("utf-8-sig", "replace")
    if head[208:212] == b"MAP " and b"\0" in head[:208]:
        return "ccp4"
    if found := re.search(r"^[ \t]*(?:BEGIN_)?(?:BLOCK_?)?(BAND|DATA)GRID_?3D", text, re.M | re.I):
        return "bxsf" if found[1].upper() == "BAND" else "xsf"
    lines = text.split("\n")
    if found_layout := layout(lines):
        rest = [line.strip() for line in lines[found_layout.end :] if line.strip()]
        return "vasp" if rest and vasp.GRID_SIZES.fullmatch(rest[0]) else None
    return "cube" if _is_cube(lines) else None


def _is_cube(lines: list[str]) -> bool:
    """Whether two comments precede four lines of a whole number and a vector, as in a cube file."""
    rows = [floats(line.encode()) for line in lines[2:40] if line.strip()][:5]
    if len(rows) < 5 or any(
        row is None or len(row) not in (4, 5) or row[0] % 1 for row in rows[:4]
    ):
        return False
    # A table with a numbered first column starts alike, but goes on with as many columns.
    return rows[4] is not None and len(rows[4]) != len(rows[3])  # type: ignore[arg-type]


def read_field(
    path: PathLike,
    *,
    component: str | int | None = None,
    band: int | None = None,
    group: CrystalGroup | str | int | None = None,
    symprec: float = 1e-3,
    quantity: str | None = None,
    frame: int | None = None,
) -> Field:
    """Read a VASP, cube, XSF, BXSF or CCP4/MRC grid, gzipped or not, under any file name.

    Warns if the values do not have the group's symmetry.

    Args:
        path: The file: at most 2 GiB unzipped, and 512^3 points.
        component: A name from `Field.components`, such as `"magnetization"`, or a position in
            that list. By default the first.
        band: A band of a BXSF file, by its label in the file.
        group: Replaces the detected group: a symbol, or a group whose operations are used. The
            cell is always the file's.
        symprec: How far an atom may be from its symmetric position, in angstroms.
        quantity: What a VASP file holds, if that is guessed wrongly from its name and content:
            `"density"` (stored times the volume), `"potential"` or `"elf"`.
        frame: Which ionic step of a VASP file, from 0. By default the last.
    """
    if quantity not in (None, *vasp.UNITS):
        raise ValueError(f"quantity must be one of {list(vasp.UNITS)}; got {quantity!r}.")
    kind = field_format(path)
    if kind is None:
        raise FileFormatError(
            f"{path} holds no VASP, cube, XSF, BXSF or CCP4 grid, or is truncated before it."
        )
    if frame is not None and kind != "vasp":
        raise ValueError("frame is for VASP files. Others name their grids: use component.")
    with opened(path) as stream, as_file_error(path):
        lines = Lines(stream, path)
        readers = {
            "vasp": lambda: vasp.read(lines, quantity, frame),
            "cube": lambda: cube.read(lines, symprec),
            "xsf": lambda: xsf.read(lines),
            "bxsf": lambda: bxsf.read(lines, symprec),
            "ccp4": lambda: ccp4.read(stream, path),
        }
        contents = readers[kind]()
    names = list(contents.grids)
    if band is not None and (component is not None or kind != "bxsf"):
        raise ValueError("band is for BXSF files, and takes the place of component.")
    if isinstance(component, int) and 0 <= component < len(names):
        component = names[component]
    name = str(next(choice for choice in (band, component, names[0]) if choice is not None))
    if name not in names:
        raise ValueError(f"{path} has no {name!r}. Choose from: {', '.join(names)}.")
    if band is None and component is None and len(names) > 1 and name != "total":
        logger.warning("%s: reading %s, the first of %s.", path, name, ", ".join(names))
    field = contents.field(name, _group(contents, group, symprec, path))
    if (asymmetry := field.asymmetry) > contents.tolerance(name):
        warnings.warn(
            f"{path}: the values of {name!r} break the symmetry of {field.group.name} by "
            f"{asymmetry:.1%} of their spread. Magnetic order, vector components and a wrong "
            "origin do that. Give a lower group, or fit with symmetry breaking.",
            SymmetryWarning,
            stacklevel=2,
        )
    return field


def _group(
    contents: Contents, given: CrystalGroup | str | int | None, symprec: float, path: PathLike
) -> CrystalGroup:
    atoms = contents.atoms
    if given is None:
        if contents.group is None and not atoms.numbers.any() and "site_kinds" not in atoms.arrays:
            logger.warning("%s has no atoms to detect a group from. Using P1.", path)
            return space_group(1, atoms.cell.array)
        with as_file_error(path):
            return contents.group or CrystalGroup.from_structure(atoms, symprec)
    if not isinstance(given, CrystalGroup):
        group = space_group(given, atoms.cell.array)
    elif given.dim != 3:
        raise SymmetryError(f"{path} is three-dimensional, and {given.name} is not.")
    else:
        operations = given.rotations, given.translations
        group = CrystalGroup(*operations, atoms.cell.array, name=given.name, number=given.number)
    group.atoms = atoms if len(atoms) else None
    return group


def written_format(path: PathLike) -> str | None:
    """The grid format that a file name implies; None if it implies none."""
    name = Path(path).name.upper()
    if name.endswith((".CUBE", ".CUB", ".XSF")):
        return "xsf" if name.endswith(".XSF") else "cube"
    is_vasp = re.search(r"CHG|AECCAR|LOCPOT|ELFCAR|\.VASP$", name)
    return "vasp" if is_vasp and not name.endswith((".CSV", ".GZ")) else None


def write_field(field: Field, path: PathLike) -> None:
    """Write a 3D field atomically, as the name says: `.cube`, `.xsf`, CHGCAR, LOCPOT or ELFCAR."""
    kind = written_format(path)
    if kind is None or field.group.dim != 3 or np.ndim(field.values) != 3:
        raise ValueError(
            f"Cannot write {path}: this needs a three-dimensional field, and a name that ends in "
            ".cube or .xsf, or holds CHGCAR, LOCPOT or ELFCAR."
        )
    with replacing(path) as temporary:
        if kind == "vasp":
            vasp.write(field, temporary, Path(path).name)
        else:
            (cube if kind == "cube" else xsf).write(field, temporary)
