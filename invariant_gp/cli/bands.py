"""The slow imports of `invariant-gp bands`, and its BXSF file."""

from pathlib import Path

from invariant_gp.bands.answers import Zone as Zone
from invariant_gp.bands.answers import kpoints_text as kpoints_text
from invariant_gp.io import bxsf
from invariant_gp.plotting.bands import draw_bands as draw_bands
from invariant_gp.support.files import replacing


def write_zone(zone: Zone, path: Path) -> None:
    """Write all bands on the dense mesh, one spin after the other, for Fermi-surface viewers."""
    grids = zone.mean.mT.reshape(-1, *zone.shape).numpy()
    with replacing(path) as temporary:
        temporary.write_text(
            bxsf.as_text(grids, zone.model.group.cell.numpy(), zone.fermi_level or 0)
        )
