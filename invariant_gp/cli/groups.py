"""What `info` reports on a group, as facts for `--json` and as lines of text."""

from typing import Any, TypeAlias

from invariant_gp.cli.output import group_facts, group_line
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.freedom import free_position, lattice_freedom
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import cell_parameters
from invariant_gp.symmetry.letters import label_of, wyckoff_positions
from invariant_gp.symmetry.orbits import primitive_orbits
from invariant_gp.symmetry.symbols import setting_of

Findings: TypeAlias = tuple[dict[str, Any], list[str]]


def describe_group(group: CrystalGroup, unit: str) -> Findings:
    """Describe a group's setting, cell and fundamental domain, and in 3D its Wyckoff positions."""
    domain, parameters = group.domain, cell_parameters((group.cell @ group.cell.T).numpy())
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
    more_facts, more_lines = _describe_positions(group) if group.dim == 3 else ({}, [])
    return facts | more_facts, lines + more_lines


def _describe_positions(group: CrystalGroup) -> Findings:
    lattice = list(lattice_freedom(group).values)
    free = {
        label: len(free_position(group, x).axes) for label, x in wyckoff_positions(group).values()
    }
    facts: dict[str, Any] = {"free_lattice_parameters": lattice, "wyckoff_positions": free}
    lines = [
        f"Free lattice parameters: {', '.join(lattice)}",
        "Wyckoff positions (free coordinates): " + ", ".join(f"{k} ({n})" for k, n in free.items()),
    ]
    if (atoms := group.atoms) is None:
        return facts, lines
    orbits = primitive_orbits(group, atoms.get_scaled_positions(), site_kinds(atoms))
    points = orbits.positions[orbits.firsts] @ group.primitive.basis
    facts["sites"] = sites = [
        {"element": symbol, "wyckoff": label_of(group, x), "position": (x.round(6) % 1).tolist()}
        | {"free": len(free_position(group, x, pinned=i == 0).axes)}
        for i, (symbol, x) in enumerate(
            zip(atoms.symbols[orbits.sources[orbits.firsts]], points, strict=True)
        )
    ]
    facts["free_parameters"] = len(lattice) + sum(site["free"] for site in sites)  # type: ignore[misc]
    lines += [
        f"  {s['element']} on {s['wyckoff']} at {s['position']}, {s['free']} free" for s in sites
    ]
    return facts, [*lines, f"Free parameters in all: {facts['free_parameters']}"]
