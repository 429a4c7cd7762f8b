"""`invariant-gp sample`."""

from argparse import Namespace
from typing import Any

from invariant_gp.cli.arguments import grid_from, group_from, length_unit
from invariant_gp.cli.output import Report, group_facts, group_line, picture, write_grids
from invariant_gp.kernels.lattice import translation_group
from invariant_gp.models.sampling import sample_prior
from invariant_gp.plotting import plot_function


def run(args: Namespace) -> Report:
    """Draw one function from the prior, as a picture or a grid."""
    if not (args.plot or args.output):
        raise ValueError("Say where the sample goes: --plot out.png, or -o out.cube or out.csv.")
    group, written = group_from(args.group, args), []
    options = {"lengthscale": args.lengthscale, "nu": args.nu, "kernel": args.kernel}
    function = sample_prior(group, 1, args.seed, **options)
    if args.output:
        shape = grid_from(args.grid or "48", group.dim)
        symmetry = translation_group(group) if args.kernel == "lattice" else group
        nodes, labels = symmetry.grid_orbits(shape)
        written = write_grids(
            {"value": function(nodes)[0, labels].view(shape)}, group, "", args.output
        )
    if args.plot:
        levels = [0, 1 / 8, 1 / 4] if group.dim == 3 else [0]
        style: dict[str, Any] = {"vmin": -3, "vmax": 3} if group.dim == 3 else {"cells": 3}
        with picture(args.plot, len(levels), f"{group.name}, seed {args.seed}") as axes:
            for level, ax in zip(levels, axes, strict=True):
                unit = length_unit(args.group, args)
                plot_function(
                    function,
                    group,
                    ax,
                    plane=(2, level),
                    unit=unit,
                    domain=False,
                    cmap="magma",
                    **style,
                )
    lines = [group_line(group), *(f"Wrote {path}." for path in written)]
    return Report(group_facts(group) | {"seed": args.seed, "written": written}, lines)
