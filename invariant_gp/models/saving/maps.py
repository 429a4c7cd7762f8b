"""Converting groups and feature maps to header entries and back, without recomputing anything."""

from typing import Any

import torch
from ase import Atoms
from torch import nn

from invariant_gp.models.saving.archive import Arrays, Header, prefixed, under
from invariant_gp.representations.crystals import Distances, Patterson, PooledOrbifold
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.maps import Column, FourierMap, JointEmbedding
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.representations.placements import (
    Moments,
    Placement,
    StrainedPlacement,
    SurfacePlacement,
)
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.group import CrystalGroup

GROUP_TABLES = "rotations", "translations", "cell"
MAPS: list[type[nn.Module]] = [
    Column,
    Distances,
    Patterson,
    PooledOrbifold,
    FourierBasis,
    FourierMap,
    JointEmbedding,
    OrbifoldEmbedding,
    Moments,
    PairFeatures,
    Placement,
    StrainedPlacement,
    SurfacePlacement,
    nn.ModuleList,
]


def describe_group(group: CrystalGroup | None) -> tuple[Header | None, Arrays]:
    """A group's entry in the header, and its arrays."""
    if group is None:
        return None, {}
    arrays = prefixed("group", {name: getattr(group, name) for name in GROUP_TABLES})
    if (atoms := group.atoms) is not None:
        tables = {
            "numbers": atoms.numbers,
            "positions": atoms.positions,
            "kinds": site_kinds(atoms),
        }
        arrays |= prefixed("atoms", {name: torch.tensor(table) for name, table in tables.items()})
    return {"name": group.name, "number": group.number}, arrays


def assemble_group(entry: Header | None, arrays: Arrays) -> Any:
    """The inverse of `describe_group`."""
    if entry is None:
        return None
    group = CrystalGroup(*(arrays[f"group.{name}"] for name in GROUP_TABLES), **entry)
    if atoms := {name: table.numpy() for name, table in under("atoms", arrays).items()}:
        group.atoms = Atoms(atoms["numbers"], atoms["positions"], pbc=True)
        group.atoms.cell[: group.dim, : group.dim] = group.cell.numpy()
        group.atoms.arrays["site_kinds"] = atoms["kinds"]
    return group


def describe_map(module: nn.Module) -> Header:
    """A map's class and plain attributes, recursively. Its tables are saved with the state."""
    options = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    return {
        "class": type(module).__name__,
        "options": {name: options[name] for name in options.keys() - {"training", "group"}},
        "parts": {name: describe_map(part) for name, part in module.named_children()},
    }


def assemble_map(entry: Header, state: Arrays, group: CrystalGroup | None) -> Any:
    """The inverse of `describe_map`, given the state under the map's own path."""
    kind = {kind.__name__: kind for kind in MAPS}[entry["class"]]
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    vars(module).update(entry["options"])
    if kind in (JointEmbedding, OrbifoldEmbedding):
        vars(module)["group"] = group
    for name, table in state.items():
        if "." not in name:
            module.register_buffer(name, table)
    for name, part in entry["parts"].items():
        module.add_module(name, assemble_map(part, under(name, state), group))
    return module


def upgrade_embedding(
    parts: list[Header], state: Arrays, group: CrystalGroup | None
) -> JointEmbedding:
    """An embedding from the list of parts by which format version 1 describes it."""
    modules: list[FourierMap | Column] = []
    for i, part in enumerate(parts):
        tables = under(f"parts.{i}", state)
        if "width" in part:
            modules.append(Column(part["width"]))
            continue
        basis = FourierBasis.from_tables(**under("basis", tables))
        if "anchors" in tables:
            own = {name: table for name, table in tables.items() if "." not in name}
            modules.append(OrbifoldEmbedding.from_tables(basis=basis, copies=1, group=group, **own))
        else:
            modules.append(FourierMap(basis, tables["weights"], part["blocks"], part["copies"]))
    starts = [part["start"] for part in parts]
    return JointEmbedding(list(zip(starts, modules, strict=True)), group)
