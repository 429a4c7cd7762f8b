"""Level sets of periodic functions as closed triangle meshes, and plane functions as tiles."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.optimize import brentq

from invariant_gp.support.arrays import grid_nodes
from invariant_gp.support.files import PathLike, replacing
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.percolation import Network

# A grid and a mesh at these two limits together take about 3 GiB of memory.
MAX_NODES = 320**3
MAX_TRIANGLES = 8_000_000
# A node's height is the distance of its value from the level, in units of the function's median
# change along the grid edges that the surface crosses.
MIN_HEIGHT = 1e-2  # a node nearer to the level would give triangles of no area
MAX_HEIGHT = 1e2  # a node farther from the level would give such triangles at its neighbour
PADDING_DEPTH = 1e9  # the padding is this far below the level, so the caps lie on the cell's faces
FRACTION_TOLERANCE = 0.01  # the allowed relative error of the solid's volume fraction
MAX_SILENT_SHEAR = 0.1  # degrees; a smaller shear moves a tile's corner by about one pixel
NO_PIECE_MESSAGE = (
    "This function has no single connected piece of {:.1%}: {}. Try another seed, a larger "
    "fraction or more cells."
)
# A piece with over this share of the largest piece's volume is taken as its image under the group.
SYMMETRIC_COPY_SHARE = 0.9

logger = logging.getLogger("invariant_gp")


class Solid(NamedTuple):
    """What `write_solid` wrote.

    Attributes:
        fraction: The share of the volume that the mesh encloses.
        level: The value of the function on its surface.
        dimensions: In how many directions it is connected across cells, from 0 to 3.
        pieces: How many separate pieces a cell holds, with its periodic faces joined.
    """

    fraction: float
    level: float
    dimensions: int
    pieces: int

    def __str__(self) -> str:
        reach = f"connected across cells in {self.dimensions} of 3 directions"
        loose = f", in {self.pieces} separate pieces" if self.pieces > 1 else ""
        return f"The solid fills {self.fraction:.1%} of the volume, and is {reach}{loose}."


def write_solid(
    path: PathLike,
    function: Callable[[Any], Any],
    fraction: float = 0.3,
    cells: int | tuple[int, int, int] = 1,
    *,
    group: CrystalGroup | None = None,
    resolution: int = 48,
    connected: bool = False,
    thickness: float | None = None,
) -> Solid:
    """Write where a periodic function is highest, as a watertight STL whose opposite faces match.

    It needs the extra `solids`, for scikit-image's marching cubes and trimesh.

    Args:
        path: An `.stl` file. Its lengths are in the cell's units.
        function: From fractional points `n x 3` to `n` values, such as `sample_prior(group)[0]`.
        fraction: The share of the volume that is solid. A relative error over 1% is refused.
        cells: How many cells, along all axes or along each.
        group: Gives the cell. A sampled function has its own group, so it needs none.
        resolution: Grid steps along the cell's longest edge.
        connected: Write one piece: the network that runs through all cells, without islands,
            closed voids, or the bits that the block's faces cut off. A function that has no such
            network at this fraction is refused.
        thickness: For a function in the plane: the height to which its pattern is extruded.
    """
    group = group or getattr(function, "group", None)
    if group is None or group.dim != (3 if thickness is None else 2):
        raise ValueError(
            "A solid needs a function in space, or one in the plane and a thickness. It also needs "
            "the `group` that gives its cell."
        )
    if thickness is not None and not 0 < thickness < np.inf:
        raise ValueError(f"The thickness must be positive, in the cell's units; got {thickness}.")
    repeats = np.append(np.broadcast_to(cells, group.dim), [1])[:3]
    if not 0 < fraction < 1 or repeats.min() < 1 or resolution < 4:
        raise ValueError(
            "Give a fraction between 0 and 1, at least one cell, and a resolution of at least 4."
        )
    if Path(path).suffix.lower() != ".stl":
        raise ValueError(f"A solid is written as .stl; got {path}.")
    lengths = group.cell.norm(dim=1)
    shape = tuple((resolution * lengths / lengths.max()).round().clamp(min=4).long().tolist())
    _check_size(np.prod(shape * repeats[: group.dim].astype(float)) * (4 - group.dim), 0)
    values, cell = _on_grid(function, shape), group.cell
    if thickness is not None:
        values, cell = np.dstack([values] * 2), torch.block_diag(cell, cell.new_tensor(thickness))
    triangles = 2 * len(_steps_across(values, np.quantile(values, 1 - fraction)))
    _check_size(0, triangles * repeats.prod())
    level = _level_for(values, fraction, repeats if connected else None)
    mesh = _mesh(values, level, repeats, connected)
    sizes, spans = _pieces(values > level)
    dimensions, pieces = int(spans.max()), len(spans)
    if connected:
        _check_network(sizes, spans, fraction)
        mesh, pieces = max(mesh.split(only_watertight=False), key=lambda part: part.volume), 1
    solid = Solid(float(mesh.volume / repeats.prod()), level, dimensions - (3 - group.dim), pieces)
    mesh.apply_transform(torch.block_diag(cell.T, torch.ones(1, 1)).numpy())
    with replacing(path) as temporary:
        mesh.export(temporary, file_type="stl")
    logger.warning("%s", solid)
    return solid


def write_tile(
    path: PathLike, function: Callable[[object], object], group: CrystalGroup, pixels: int = 512
) -> None:
    """Write a plane function as a PNG that repeats without a seam.

    The tile is the most nearly rectangular supercell of up to eight rows of cells; of equals, the
    smallest. Its lower edge is the cell's `a`. An oblique lattice has no exact rectangle, so its
    pattern is sheared slightly, with a message.
    """
    # Matplotlib's own `imsave` would import all of its figures, which takes half a second.
    from matplotlib import colormaps, colors
    from PIL import Image

    first, second = group.cell
    rows = torch.arange(1, 9.0).double()
    overhangs = rows * (first @ second) / (first @ first)
    count = rows[((overhangs - overhangs.round()).abs() / rows + 1e-6 * rows).argmin()]
    edges = torch.stack([count * second - overhangs[int(count) - 1].round() * first, first])
    shear = float(torch.cosine_similarity(edges[0], edges[1], dim=0).abs().asin().rad2deg())
    if shear > MAX_SILENT_SHEAR:
        logger.warning("The cell is oblique, so the tile is sheared by %.1f degrees.", shear)
    shape = tuple((pixels * edges.norm(dim=1) / first.norm()).round().long().tolist())
    points = grid_nodes(shape) @ group.to_fractional(edges)
    with torch.no_grad():
        values = np.asarray(function(points)).reshape(shape)
    picture = colormaps["magma"](colors.Normalize()(values[::-1]), bytes=True)
    with replacing(path) as temporary:
        Image.fromarray(picture).save(temporary, format="png")


@torch.no_grad()
def _on_grid(function: Callable[[object], object], shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(function(grid_nodes(shape)), dtype=float)
    if values.size != np.prod(shape) or not np.isfinite(values).all() or not np.ptp(values):
        raise ValueError(
            "The function must give one finite value for each point, and not be constant."
        )
    return values.reshape(shape)


def _check_size(nodes: float, triangles: float) -> None:
    if nodes > MAX_NODES or triangles > MAX_TRIANGLES:
        raise ValueError(
            "That mesh would be too large. Give fewer cells, or a lower resolution or --grid."
        )


def _level_for(values: np.ndarray, fraction: float, block: np.ndarray | None) -> float:
    """The level at which the mesh encloses this fraction of the volume.

    With a `block` of cells, only the largest piece in the block counts. The level is found by root
    finding, since taking a quantile of the values can miss the fraction by 20%.
    """
    distinct, repeats = np.unique(values), np.ones(3, dtype=int) if block is None else block

    def level_at(rank: float) -> float:
        """The value at a rank from 0 to 1. Ranks suit any range, even an exponential's."""
        return float(np.interp(rank, np.linspace(0, 1, len(distinct)), distinct))

    def excess(rank: float) -> float:
        if rank in (0, 1):
            return 1 - rank - fraction
        mesh = _mesh(values, level_at(rank), repeats, connected=block is not None)
        return mesh.volume / repeats.prod() - fraction

    rank = float(
        np.clip(brentq(excess, 0, 1, xtol=1e-4 * min(fraction, 1 - fraction)), 1e-9, 1 - 1e-9)
    )
    if abs(error := excess(rank)) > FRACTION_TOLERANCE * fraction:
        if block is not None:
            raise ValueError(
                NO_PIECE_MESSAGE.format(fraction, "its largest piece is either smaller or larger")
            )
        raise ValueError(
            f"No level of this function encloses {fraction:.1%}; the nearest gives "
            f"{fraction + error:.1%}. It has plateaus, as a mask does, or features finer than the "
            "grid. Give a smooth function, another fraction, or a higher resolution."
        )
    return level_at(rank)


def _steps_across(values: np.ndarray, level: float) -> np.ndarray:
    """The changes of the values along those edges of the grid that the surface crosses."""
    neighbours = np.stack([np.roll(values, 1, axis) for axis in range(3)])
    return np.abs(neighbours - values)[(neighbours > level) != (values > level)]


def _mesh(values: np.ndarray, level: float, repeats: np.ndarray, connected: bool) -> Any:
    """The surface of `values > level` in fractional coordinates, closed on the block's faces."""
    try:
        from skimage.measure import marching_cubes
        from trimesh import Trimesh
    except ImportError:
        raise RuntimeError("Solids need the extra: pip install 'invariant-gp[solids]'.") from None
    heights = (values - level) / np.median(_steps_across(values, level))
    heights = np.where(heights > 0, 1, -1) * np.abs(heights).clip(MIN_HEIGHT, MAX_HEIGHT)
    block = np.pad(np.tile(heights, repeats), (0, 1), mode="wrap")
    if connected:
        labels = ndimage.label(block > 0)[0]
        largest = ndimage.binary_fill_holes(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
        block = np.where(largest, 1, -1) * np.abs(block)
    padded = np.pad(block, 1, constant_values=-PADDING_DEPTH)
    vertices, faces, *_ = marching_cubes(padded, 0, method="lorensen")
    vertices = (vertices.astype(float) - 1).clip(0, np.array(block.shape) - 1) / values.shape
    mesh = Trimesh(vertices, faces)  # this merges the vertices that coincide on the block's edges
    mesh.update_faces((np.diff(np.sort(mesh.faces), axis=1) > 0).all(1))
    if mesh.volume < 0:
        mesh.invert()
    return mesh


def _pieces(is_solid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's number of nodes, and the number of directions in which it joins its images."""
    labels = ndimage.label(is_solid)[0]
    joints = [  # two parts of the cell that join, and the face between them
        (*pair, *np.eye(3, dtype=int)[axis])
        for axis in range(3)
        for pair in np.unique(
            np.stack([labels.take(end, axis).ravel() for end in (-1, 0)], 1), axis=0
        )
        if pair.all()
    ]
    ends, faces = np.hsplit(np.array(joints, dtype=int).reshape(-1, 5), [2])
    counts = np.bincount(labels.ravel())
    parts, spans = zip(*Network(ends, faces).pieces(range(1, len(counts))), strict=True)
    return np.array([counts[piece].sum() for piece in parts]), np.array(spans)


def _check_network(sizes: np.ndarray, spans: np.ndarray, fraction: float) -> None:
    """Refuse a largest piece that does not join all cells, or that the group maps onto another."""
    if spans[sizes.argmax()] < 3:
        raise ValueError(NO_PIECE_MESSAGE.format(fraction, "its largest does not join all cells"))
    if (copies := (sizes > SYMMETRIC_COPY_SHARE * sizes.max()).sum()) > 1:
        raise ValueError(
            NO_PIECE_MESSAGE.format(fraction, f"it has {copies} networks that never touch")
        )
