"""Saves and loads a band model. Only its data are stored, since the fit is deterministic."""

from invariant_gp.bands.coverage import ZoneGroup
from invariant_gp.bands.model import BandModel
from invariant_gp.models.saving import maps, models
from invariant_gp.models.saving.archive import Arrays, Header, prefixed, under
from invariant_gp.symmetry.group import CrystalGroup


def describe(model: BandModel) -> tuple[Header, Arrays]:
    """The header and the arrays that a model file stores for a band model."""
    group, arrays = maps.describe_group(model.group)
    header: Header = {"model": "bands", "version": 4, "metadata": model.metadata, "group": group}
    if isinstance(model.group, ZoneGroup):
        header |= {"version": 5, "vacuum": model.group.vacuum, "phonons": model.group.phonons}
    data = {"X": model.X, "Y": model.Y}
    if model.baseline is not None:
        header["baseline"], cheap = describe(model.baseline)
        header["version"] = max(header["version"], header["baseline"]["version"])
        data |= prefixed("baseline", cheap)
    return header, arrays | prefixed("data", data)


def assemble(header: Header, group: CrystalGroup, state: Arrays, data: Arrays) -> BandModel:
    """The inverse of `describe`."""
    cheap = header.get("baseline") and models.assemble(header["baseline"], under("baseline", data))
    if "vacuum" in header:
        group = ZoneGroup(
            group.rotations.numpy(), group.cell.numpy(), header["vacuum"], header["phonons"]
        )
    return BandModel(data["X"], data["Y"], group, cheap)
