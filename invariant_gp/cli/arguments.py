"""Parsing command-line arguments into groups, fields, grids and planes."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from invariant_gp.errors import SymmetryError
from invariant_gp.io.fields import field_format, read_field
from invariant_gp.io.grid import Field
from invariant_gp.io.source import check_grid
from invariant_gp.models.spectra import ring as ring
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.symbols import line_group, space_group, wallpaper_group

if TYPE_CHECKING:
    from invariant_gp.models.group_finding.search import FoundGroup

AUTO = "auto"
DECIMAL = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
# The dimension that each count of numbers in --cell implies, as cell parameters or as a matrix.
CELL_DIMENSIONS = {1: 1, 3: 2, 4: 2, 6: 3, 9: 3}


def words(text: str) -> list[str]:
    """Split a list that is separated by commas."""
    return [word.strip() for word in text.split(",") if word.strip()]


def group_from(text: str | None, args: Namespace) -> CrystalGroup:
    """The group of a file or of a symbol.

    `--cell` sets a symbol's dimension. Without it, a lower-case symbol is tried in the plane first.
    """
    if text is None:
        raise ValueError("A table needs --group: a symbol with its --cell, or a structure file.")
    if text == AUTO:  # until the values are read, all that is known is the lattice
        if args.cell is None:
            raise ValueError("--group auto needs the --cell in which the table is periodic.")
        return group_from("1", args)
    if Path(text).is_file():
        if args.cell:
            raise ValueError(f"{text} has its own cell. Leave out --cell.")
        if field_format(text) is None:
            if args.surface:
                return CrystalGroup.from_surface(text, args.symprec)
            return CrystalGroup.from_structure(text, args.symprec, block=args.block)
        group = read_field(text, symprec=args.symprec).group
        return (
            CrystalGroup.from_surface(group.atoms or text, args.symprec) if args.surface else group
        )
    if "." in text or re.search("CAR", text):
        raise FileNotFoundError(f"There is no file {text}.")
    if args.cell is None:
        if text[:1].islower():
            try:
                return wallpaper_group(text)
            except SymmetryError as error:
                try:
                    return space_group(text)
                except SymmetryError:
                    raise error from None
        return space_group(text)
    numbers = re.split(r"[,;\s]+", args.cell.strip())
    if len(numbers) not in CELL_DIMENSIONS or re.search(r"[^-+\d.eE,;\s]", args.cell):
        raise ValueError(
            f"--cell takes a,b,gamma or a,b,c,alpha,beta,gamma or a matrix; got {args.cell!r}."
        )
    dim, cell = CELL_DIMENSIONS[len(numbers)], np.array(numbers, dtype=float)
    make = [line_group, wallpaper_group, space_group][dim - 1]
    return make(text, cell.reshape(dim, dim) if cell.size == dim**2 else cell)


def length_unit(text: str, args: Namespace) -> str:
    """The unit of length of the cell that `group_from` or `field_from` gives."""
    if Path(text).is_file():
        return "file's units" if field_format(text) == "bxsf" else "Å"
    return "Å" if args.cell else "units of a"


def is_field(path: Path) -> bool:
    """Whether this is a file that holds a grid."""
    return path.is_file() and field_format(path) is not None


def field_from(path: Path, args: Namespace) -> Field:
    """A field, with the options that select its grid and override its group."""
    if args.cell or args.surface:
        raise ValueError(f"{path} is a 3D field with its own cell. Leave out --cell and --surface.")
    is_file = args.group and Path(args.group).is_file()
    group = group_from(args.group, args) if is_file else args.group
    choices = {name: getattr(args, name) for name in ("component", "symprec", "quantity", "frame")}
    if group == AUTO:
        field = read_field(path, group="P1", **choices)
        group = found_group(field.X, field.Y, field.group, args.robust).group
    return read_field(path, group=group, **choices)


def found_group(X: Any, Y: object, periodic: CrystalGroup, robust: bool) -> "FoundGroup":
    """Find the group of values at points, and print it on stderr with the other candidates."""
    # This is slow to import, and only --group auto needs it.
    from invariant_gp.models.group_finding.search import best_group, group_without_outliers

    if X.shape[1] > periodic.dim:
        raise ValueError(
            "--group auto takes no --further columns, since it needs values that depend on the "
            "position alone. Find the group with `info --group auto` on rows in which the further "
            "columns are constant."
        )
    found = (group_without_outliers if robust else best_group)(X, Y, periodic.cell)
    print(found, found.rivals.round(1).to_string(index=False), sep="\n", file=sys.stderr)
    return found


def bound_from(text: str) -> tuple[str, tuple[float, float]]:
    """A name and its range from `height=1:3`."""
    if not (found := re.fullmatch(f"(.+)={DECIMAL}[:,]{DECIMAL}", text)):
        raise ValueError(f"--bound takes a name and its range, as in 'height=1:3'; got {text!r}.")
    return found[1].strip(), (float(found[2]), float(found[3]))


def grid_from(text: str, dim: int) -> tuple[int, ...]:
    """Grid sizes from one number, or from one for each axis."""
    sizes = re.split(r"[,x\s]+", text.strip())
    if len(sizes) not in (1, dim) or not all(size.isdecimal() for size in sizes):
        raise ValueError(f"--grid takes 1 or {dim} whole numbers, as in '64'; got {text!r}.")
    return check_grid(sizes * (dim // len(sizes)), "--grid")


def plane_from(text: str | None, group: CrystalGroup) -> tuple[int, float]:
    """The axis and position of a slice such as `w=0.25`; by default the first atom's ab plane."""
    if text is None:
        has_atoms = group.atoms is not None and group.dim == 3
        return 2, group.atoms.get_scaled_positions()[0, 2] if has_atoms else 0.0  # type: ignore[union-attr]
    if not (found := re.fullmatch(r"([uvw])=(-?\d*\.?\d+)", text.replace(" ", ""))):
        raise ValueError(f"--slice takes u, v or w and a fraction, as in 'w=0.25'; got {text!r}.")
    return "uvw".index(found[1]), float(found[2])
