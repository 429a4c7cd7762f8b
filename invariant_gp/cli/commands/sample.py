"""`invariant-gp sample`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report


def sample(
    group: Annotated[str, Argument(help="A symbol, a number or a structure file.")],
    cell: options.Cell = None,
    surface: options.Surface = False,
    symprec: options.Symprec = 1e-3,
    lengthscale: Annotated[
        float | None, Option(help="The kernel's lengthscale, in the cell's units.")
    ] = None,
    nu: Annotated[float, Option(help="The smoothness: 0.5, 1.5, 2.5 or inf.")] = 2.5,
    kernel: Annotated[str, Option(help="orbifold, spectral or lattice.")] = "orbifold",
    grid: options.Grid = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .csv, .cube, .xsf or CHGCAR; an .stl solid; a .png tile."),
    ] = None,
    fraction: Annotated[float, Option(help="The share of an .stl's volume that is solid.")] = 0.3,
    cells: Annotated[int, Option(help="How many cells an .stl has along each axis.", min=1)] = 1,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    block: options.Block = None,
    json: options.Json = False,
    wavelength: Annotated[
        float | None, Option(help="Draw a spinodal pattern of this period, in the cell's units.")
    ] = None,
    connected: Annotated[bool, Option("--connected", help="Make an .stl one piece.")] = False,
    thickness: Annotated[
        float | None, Option(help="Extrude a wallpaper pattern to an .stl of this height.")
    ] = None,
) -> Report:
    """Draw a random invariant function."""
    args = Namespace(**locals())
    if not (plot or output):
        raise ValueError("Say where the sample goes: --plot out.png, or -o out.cube or out.csv.")
    crystal, written = cli.arguments.group_from(group, args), []
    is_solid = output is not None and output.suffix.lower() == ".stl"
    if (connected or thickness is not None) and not is_solid:
        raise ValueError("--connected and --thickness are for a solid: add -o out.stl.")
    if is_solid and crystal.dim == 2 and thickness is None:
        raise ValueError("A wallpaper pattern needs a --thickness to become a solid.")
    spectrum = None if wavelength is None else cli.arguments.ring(wavelength)
    function = igp.sample_prior(
        crystal, 1, seed, lengthscale=lengthscale, nu=nu, kernel=kernel, spectrum=spectrum
    )
    facts, lines = cli.output.group_facts(crystal), [cli.output.group_line(crystal)]
    if output and is_solid:
        resolution = max(cli.arguments.grid_from(grid or "48", crystal.dim))
        solid = igp.write_solid(
            output,
            function[0],
            fraction,
            cells,
            resolution=resolution,
            connected=connected,
            thickness=thickness,
        )
        facts, written = facts | solid._asdict(), [str(output)]
    elif output and output.suffix.lower() == ".png":
        if crystal.dim != 2:
            raise ValueError("A .png tile needs a wallpaper group. For a picture, use --plot.")
        cli.output.write_tile(
            output, function[0], crystal, cli.arguments.grid_from(grid or "512", 2)[0]
        )
        written = [str(output)]
    elif output:
        shape = cli.arguments.grid_from(grid or "48", crystal.dim)
        values = function(cli.output.grid_nodes(shape))[0].view(shape)
        written = cli.output.write_grids({"value": values}, crystal, "", output)
    if plot:
        levels = [0, 1 / 8, 1 / 4] if crystal.dim == 3 else [0]
        style: dict[str, Any] = {"vmin": -3, "vmax": 3} if crystal.dim == 3 else {"cells": 3}
        style |= {"unit": cli.arguments.length_unit(group, args), "domain": False, "cmap": "magma"}
        with cli.output.picture(plot, len(levels), f"{crystal.name}, seed {seed}") as axes:
            for level, ax in zip(levels, axes, strict=True):
                igp.plotting.plot_function(function, crystal, ax, plane=(2, level), **style)
    lines += [f"Wrote {path}." for path in written]
    return Report(facts | {"seed": seed, "written": written}, lines)
