"""The slow imports of `invariant-gp bands`, and its BXSF file."""

from pathlib import Path

from invariant_gp.bands.answers import Zone as Zone
from invariant_gp.bands.answers import kpoints_text as kpoints_text
from invariant_gp.io import bxsf
from invariant_gp.plotting.bands import draw_bands as draw_bands
from invariant_gp.support.arrays import grid_nodes
from invariant_gp.support.files import replacing


def write_zone(zone: Zone, shape: tuple[int, ...], path: Path) -> None:
    """Write all bands on a mesh, one spin after the other, for Fermi-surface viewers."""
    mean = zone.mean if shape == zone.shape else zone.model.predict(grid_nodes(shape))[0]
    grids = mean.mT.reshape(-1, *shape).numpy()
    with replacing(path) as temporary:
        temporary.write_text(
            bxsf.as_text(grids, zone.model.group.cell.numpy(), zone.fermi_level or 0)
        )
