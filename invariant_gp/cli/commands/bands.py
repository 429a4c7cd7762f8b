"""`invariant-gp bands`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import invariant_gp as igp
from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report

if TYPE_CHECKING:
    from invariant_gp.bands.answers import Zone


def bands(
    file: Annotated[
        Path, Argument(help="vasprun.xml, EIGENVAL, pw.x's XML or log, BXSF or phonopy.")
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A dense .bxsf, or the model as .igp.")
    ] = None,
    structure: Annotated[Path | None, Option(help="The crystal, if FILE has none.")] = None,
    baseline: Annotated[Path | None, Option(help="Cheap bands on a denser mesh.")] = None,
    suggest: Annotated[int, Option(help="Print so many k-points to calculate next.", min=0)] = 0,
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
    zone = cli.bands.Zone(data, model, cli.arguments.grid_from(grid, 3) if grid else None)
    facts, lines = _findings(zone)
    if output:
        igp.save(model, output) if output.suffix == ".igp" else cli.bands.write_zone(zone, output)
        lines.append(f"Wrote {output}.")
    if plot:
        with cli.output.picture(plot, 2, file.name) as axes:
            cli.bands.draw_bands(axes, zone)
    if suggest:
        facts["suggested"] = (k := zone.suggestions(suggest)).tolist()
        lines += ["", "Calculate next:", cli.bands.kpoints_text(k, data.code).rstrip()]
    return Report(facts | {"written": [str(path) for path in (output, plot) if path]}, lines)


def _findings(zone: Zone) -> tuple[dict[str, Any], list[str]]:
    model, units, count = zone.model, zone.bands.units, zone.mean.shape[2]
    facts = cli.output.group_facts(model.group) | {"kpoints": len(model.X), "bands": count}
    facts |= {"trusted_bands": model.trusted_bands, "fermi_level": zone.fermi_level, "gap": None}
    lines = [
        # Its name would mislead: the zone of an Fm-3m crystal has Im-3m.
        f"Symmetry of the Brillouin zone: {len(model.group.rotations)} operations",
        f"{count} bands on {len(model.X)} distinct k-points",
    ]
    if model.trusted_bands < count:
        lines.append(
            f"Bands {model.trusted_bands + 1} to {count} come near bands that were not calculated, "
            "and cannot be trusted as far. Calculate more bands if you need them."
        )
    if zone.edges:
        valence, conduction = zone.edges
        gap, std = conduction.energy - valence.energy, (valence.std**2 + conduction.std**2) ** 0.5
        is_direct = bool(model.group.distance(valence.k, conduction.k) < 1e-3)
        facts |= {"gap": gap, "gap_std": std, "direct": is_direct}
        facts |= {"vbm": valence._asdict(), "cbm": conduction._asdict()}
        lines.append(
            f"Band gap: {gap:.3f} ± {std:.3f} {units}, {'direct' if is_direct else 'indirect'}"
        )
        for name, edge in (
            ("Valence-band maximum", valence),
            ("Conduction-band minimum", conduction),
        ):
            lines.append(f"{name}: {edge.energy:.3f} {units} at k = {edge.k}")
    elif zone.fermi_level is not None:
        lines.append(f"Fermi level: {zone.fermi_level:.3f} {units}".rstrip())
    return facts, lines
