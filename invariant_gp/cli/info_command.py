"""`invariant-gp info`."""

import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from invariant_gp.cli.arguments import field_from, group_from, length_unit, plane_from
from invariant_gp.cli.output import Report, group_facts, group_line, picture
from invariant_gp.io.fields import field_format
from invariant_gp.io.grid import Field
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import cell_parameters
from invariant_gp.symmetry.symbols import setting_of


def run(args: Namespace) -> Report:
    """Describe a symbol, a structure, a field or a model."""
    path, field = Path(args.source), None
    if zipfile.is_zipfile(path):
        from invariant_gp.models.saving import load

        if (group := load(path).group) is None:
            raise ValueError(f"{path} models a search space that has no single group.")
    elif path.is_file() and field_format(path) and not args.surface:
        field = field_from(path, args)
        group = field.group
    elif args.group:
        raise ValueError("--group overrides the group of a field file only.")
    else:
        group = group_from(args.source, args)
    domain, unit = group.domain, length_unit(args.source, args)
    parameters = cell_parameters((group.cell @ group.cell.T).numpy())
    facts: dict[str, Any] = group_facts(group) | {
        "setting": setting_of(group),
        "operations": len(group.rotations),
        "cell": group.cell.tolist(),
        "cell_parameters": parameters,
        "domain": {
            "volume": domain.volume,
            "vertices": domain.vertices.tolist(),
            "facets": [facet.vertices for facet in domain.facets],
        },
    }
    lines = [
        group_line(group),
        f"Setting: {facts['setting'] or 'not a tabulated one; the axes and origin are as given'}",
        f"Cell ({unit}, degrees): " + ", ".join(f"{k} = {v:.6g}" for k, v in parameters.items()),
        f"Fundamental domain: 1/{len(group.rotations)} of the cell, volume {domain.volume:.6g}, "
        f"{len(domain.vertices)} vertices, {len(domain.facets)} facets",
    ]
    if field is not None:
        facts |= {
            "grid": list(field.values.shape),
            "units": field.units,
            "components": list(field.components),
            "asymmetry": field.asymmetry,
        }
        lines.append(f"Grid: {' x '.join(map(str, facts['grid']))}")
        if len(field.components) > 1:
            lines.append(f"Components: {', '.join(field.components)}")
        lines += [
            f"Values: {field.values.min():.6g} to {field.values.max():.6g} {field.units}",
            f"Asymmetry: {facts['asymmetry']:.3%} of the values' spread",
        ]
    if args.plot:
        _draw(args, group, field, unit)
    return Report(facts, lines)


def _draw(args: Namespace, group: CrystalGroup, field: Field | None, unit: str) -> None:
    from invariant_gp.plotting import plot_function

    if field is None:
        label = f"distance from the domain's centre ({unit})"
    else:
        label = f"value ({field.units})" if field.units else "value"
    function = field.nearest if field else lambda x: group.distance(x, group.domain.center)
    with picture(args.plot, 1, group.name) as (ax,):
        plane = plane_from(args.plane, group)
        plot_function(function, group, ax, plane=plane, label=label, unit=unit)
