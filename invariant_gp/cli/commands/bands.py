"""`invariant-gp bands`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report

if TYPE_CHECKING:
    from invariant_gp.bands.answers import Gap, Zone


def bands(
    file: Annotated[
        list[Path],
        Argument(help="vasprun.xml, EIGENVAL, pw.x's XML or log, BXSF or phonopy; one or more."),
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A dense .bxsf, or the model as .igp.")
    ] = None,
    structure: Annotated[Path | None, Option(help="The crystal, if FILE has none.")] = None,
    baseline: Annotated[Path | None, Option(help="Cheap bands on a denser mesh.")] = None,
    suggest: Annotated[int, Option(help="Print this many k-points to calculate next.", min=0)] = 0,
    grid: options.Grid = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> Report:
    """Interpolate a band structure from a k-mesh: the gap or Fermi level, with error bars."""
    if output and output.suffix not in (".bxsf", ".igp"):
        raise ValueError(f"-o takes a .bxsf or an .igp file; got {output}.")
    data = igp.read_bands(file, structure)
    cheap = igp.read_bands(baseline, structure) if baseline else None
    model = igp.fit_bands(data.X, data.Y, data.group, baseline=cheap)
    shape = cli.arguments.grid_from(grid, 3) if grid else None
    facts, lines = _describe_zone(zone := cli.bands.Zone(data, model))
    if output and output.suffix == ".igp":
        igp.save(model, output)
    elif output:
        cli.bands.write_zone(zone, shape or zone.shape, output)
    lines += [f"Wrote {output}."] if output else []
    if plot:
        with cli.output.picture(plot, 2, file[0].name) as axes:
            cli.bands.draw_bands(axes, zone)
    if suggest:
        facts["suggested"] = (k := zone.suggestions(suggest)).tolist()
        lines += ["", "Calculate next:", cli.bands.kpoints_text(data, k).rstrip()]
    return Report(facts | {"written": [str(path) for path in (output, plot) if path]}, lines)


def _describe_zone(zone: Zone) -> tuple[dict[str, object], list[str]]:
    model, units, count = zone.model, zone.bands.units, zone.mean.shape[2]
    facts = cli.output.group_facts(model.group) | {"kpoints": len(model.X), "bands": count}
    facts |= {"trusted_bands": model.trusted_bands, "fermi_level": zone.fermi_level, "gap": None}
    lines = [
        # The group's name would mislead: the zone of an Fm-3m crystal has the group Im-3m.
        f"Symmetry of the Brillouin zone: {len(model.group.rotations)} operations",
        f"{count} bands on {len(model.X)} distinct k-points",
    ]
    if model.trusted_bands < count:
        lines.append(
            f"Bands {model.trusted_bands + 1} to {count} come near bands that were not calculated, "
            "and cannot be trusted as much. Calculate more bands if you need them."
        )
    if zone.gap is not None:
        gap_facts, gap_lines = _describe_gap(zone.gap, units)
        return facts | gap_facts, lines + gap_lines
    levels = " and ".join(f"{level:.3f}" for level in zone.fermi_levels)
    if len(zone.fermi_levels) == 2:
        facts["fermi_levels"] = zone.fermi_levels
        lines.append(f"Fermi levels of the two spins, whose moment is fixed: {levels} {units}")
    elif levels:
        lines.append(f"Fermi level: {levels} {units}".rstrip())
    if stated := zone.bands.spin_fermi_levels:
        facts["stated_fermi_levels"] = list(stated)
        lines.append("On its own mesh, the file states {:.3f} and {:.3f}.".format(*stated))
    return facts, lines


def _describe_gap(gap: Gap, units: str) -> tuple[dict[str, object], list[str]]:
    facts = {"gap": gap.size, "gap_std": gap.std, "direct": gap.is_direct}
    kind = {True: "direct", False: "indirect", None: "may be direct or indirect"}[gap.is_direct]
    if gap.may_be_closed:
        kind = "so the bands may touch or overlap"
    edges = {"Valence-band maximum": gap.valence, "Conduction-band minimum": gap.conduction}
    lines = [f"Band gap: {gap.size:.3f} ± {gap.std:.3f} {units}, {kind}"]
    lines += [f"{name}: {edge.energy:.3f} {units} at k = {edge.k}" for name, edge in edges.items()]
    return facts | {"vbm": gap.valence._asdict(), "cbm": gap.conduction._asdict()}, lines
