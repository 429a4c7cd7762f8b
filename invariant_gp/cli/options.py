"""The options that several commands share, and what a command returns."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

Group = Annotated[
    str | None,
    Option(help="A symbol, a number, a structure file, or auto to find it from the data."),
]
Cell = Annotated[
    str | None, Option(help="'a,b,gamma', 'a,b,c,alpha,beta,gamma', or a matrix row by row.")
]
Surface = Annotated[bool, Option("--surface", help="Take the wallpaper group of a slab's top.")]
Symprec = Annotated[float, Option(help="Tolerance for detecting symmetry, in angstroms.")]
Component = Annotated[
    str | None,
    Option(
        "--component",
        "--band",
        "--channel",
        help="Which grid of a field file or channel of an image, by its name.",
    ),
]
Quantity = Annotated[str | None, Option(help="What a VASP file holds: density, potential or elf.")]
Coordinates = Annotated[str, Option(help="A table's coordinate columns, as in 'u,v' or '1,2'.")]
Value = Annotated[
    str | None, Option(help="A table's column of values. For crystals, fit accepts several.")
]
Column = Annotated[str | None, Option(help="A table's column of structures, if it has several.")]
SkipUnreadable = Annotated[
    bool, Option("--skip-unreadable", help="Go on without the crystals that cannot be read.")
]
Forces = Annotated[str, Option(help="A table's columns of Cartesian forces, as in 'fx,fy'.")]
Cartesian = Annotated[
    bool | None, Option("--cartesian/--fractional", help="The kind of a table's coordinates.")
]
Robust = Annotated[
    bool, Option("--robust/--no-robust", help="Leave out gross errors among values and forces.")
]
Seed = Annotated[int, Option(help="The random seed.", min=0)]
Plot = Annotated[Path | None, Option(help="Write a picture: .png, .pdf or .svg.")]
Slice = Annotated[
    str | None, Option("--slice", help="The plane of a 3D cell to draw, as in 'w=0.25'.")
]
Grid = Annotated[str | None, Option(help="Grid sizes, as in '64' or '48,48,96'.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Block = Annotated[str | None, Option(help="Which block of a CIF, by name or position from 0.")]
Frame = Annotated[
    int | None,
    Option(help="Which image of a stack, or ionic step of a VASP file (default: last step)."),
]
Sheet = Annotated[str | None, Option(help="Which sheet of a workbook, by name or position from 0.")]
At = Annotated[
    list[str] | None,
    Option(help="Fix a further column in maps and grids, as in 'height=1.6'. Repeatable."),
]


class Report(NamedTuple):
    """A command's result: `facts` for `--json`, and either `lines` of text or a `table`."""

    facts: dict[str, Any]
    lines: list[str] = []
    table: Any = None
