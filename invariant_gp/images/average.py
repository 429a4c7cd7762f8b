"""`fit_image`: from a micrograph to its cell, its group, its average and its strain."""

import logging
import math
import warnings
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from invariant_gp.errors import SymmetryWarning, TruncationWarning
from invariant_gp.images.groups import ImageGroup, choose_group
from invariant_gp.images.lattice_fit import LatticeFit
from invariant_gp.images.lattices import fit_lattice, spectrum_of
from invariant_gp.images.superlattices import Superlattice
from invariant_gp.io.images import Micrograph, as_pixels, read_image
from invariant_gp.models.fitting import fit_chunks
from invariant_gp.models.fourier import FourierGP
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.support.isolation import process_settings, quiet_numerics
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import cell_matrix
from invariant_gp.symmetry.symbols import wallpaper_group

MIN_PIXELS = 16  # along a side of the image: enough for three cells of five pixels
# The average's basis may have about one function per pixel of the fundamental domain, within these
# two limits. At the upper one, training takes a few seconds.
MIN_FUNCTIONS = 64
MAX_FUNCTIONS = 1024
MIN_VARIANCE_SHARE = 0.1  # of the mean noise variance, so that no dark pixel outweighs the rest
BLOCKS_IN_CELL = 8  # along the cell's side; noise is taken to be independent between such blocks
MAX_PLAUSIBLE_STRAIN = 0.1  # root mean square; hardly any crystal or scan has more, so it warns
# A warning is logged if the scan lines' mean strains vary by more than this many standard errors.
MAX_LINE_STRAIN_ERRORS = 2.0

logger = logging.getLogger("invariant_gp")


@dataclass(frozen=True)
class ImageAverage:
    """The result of `fit_image`. `x` runs to the right, and `y` up from the last row.

    Each map is `rows x columns x ...`, like the image. The displacements, strain and rotation are
    NaN outside the crystal. The residual also covers the holes that the crystal encloses.

    Attributes:
        cell: The mean lattice vectors as rows, `2 x 2`.
        unit: The unit of all lengths: "Å", or "pixels" if the pixel size is unknown.
        pixel_size: A pixel's width and height.
        found: The `group` on the fractional points of that cell, and the share that is `broken`.
            Its `rivals` list every group that the lattice allows, and `undecided` the close ones.
        superlattice: Any weak superlattice's `cell` and `share` of the RMS contrast; or None.
        model: The average over all cells and symmetry images, without the background's variation.
            A pixel at `p` shows its fractional point `(p - displacement) @ inv(cell)`.
        image: The pixels that were read.
        used: Whether each pixel went into the average.
        residual: The image less the background and the average.
        displacements: Each pixel's `(x, y)` from the mean lattice, with its scan line's offset.
        strain: `(du_i/dx_j + du_j/dx_i) / 2`, `2 x 2` at each pixel, without those offsets.
        rotation: `(du_y/dx - du_x/dy) / 2`, anticlockwise and in radians.
        strain_std: The standard error `2 x 2` of a pixel's strain, away from the crystal's edge.
        rotation_std: The standard error of the rotation at such a pixel, in radians.
    """

    cell: np.ndarray
    unit: str
    pixel_size: np.ndarray
    found: ImageGroup
    superlattice: Superlattice | None
    model: FourierGP = field(repr=False)
    image: np.ndarray = field(repr=False)
    used: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    displacements: np.ndarray = field(repr=False)
    strain: np.ndarray = field(repr=False)
    rotation: np.ndarray = field(repr=False)
    strain_std: np.ndarray
    rotation_std: float


def fit_image(
    image: ArrayLike | str | PathLike,
    group: str | int = "auto",
    *,
    pixel_size: ArrayLike = None,
    cell: ArrayLike = None,
    region: Any = None,
    channel: str | int | None = None,
    frame: int | None = None,
) -> ImageAverage:
    """Find a micrograph's lattice and wallpaper group, its average, and its strain.

    The image is fitted as `background(p) + motif(p - u(p))`, where the displacement `u` is a smooth
    field plus an offset for each scan line. Areas without a lattice are left out. A
    `SymmetryWarning` says if the choice of the group is close, or if the image is far from an
    imposed group.

    Args:
        image: A file, or `rows x columns` pixels with NaN where none was measured. Rows are the
            scan lines.
        group: A wallpaper group to impose, whose axes and origin are then found.
        pixel_size: In angstroms: one number, or the width and the height. By default the file's.
        cell: A rough `(a, b, gamma)` or `2 x 2` matrix, right to 10% and at any orientation.
        region: The pixels to use, as in `np.s_[50:200, 0:150]` or as a Boolean mask. By default the
            crystal is found.
        channel: Which of a file's channels to read, by name or position; by default the first.
        frame: Which frame of a stack to read, counted from 0; by default the first.

    Raises:
        SymmetryError: If the image shows no lattice, or several on top of each other.
    """
    imposed = None if group in ("auto", None) else wallpaper_group(group).name
    rough = None if cell is None else cell_matrix(cell, 2)
    pixels, pixel, unit = _micrograph(image, pixel_size, channel, frame)
    window = _Window(pixels, region)
    with quiet_numerics():
        fit, larger = fit_lattice(window.pixels, window.is_seen, pixel, rough, region is None)
        fit.move_origin(window.corner)
        found = choose_group(spectrum_of(fit), fit.cell * pixel, imposed)
    for reservation in found._reservations():
        warnings.warn(reservation, SymmetryWarning, stacklevel=2)

    model, residual = _averaged(fit, found.group, window)
    model.metadata = {"name": "intensity", "units": "", "length_unit": unit}
    is_inside = ndimage.binary_fill_holes(fit.is_crystal & fit.is_seen) & window.is_seen
    strain, rotation, strain_std, rotation_std = _strain(fit, pixel)
    is_followed = fit.is_crystal & ~fit.is_seam & ndimage.maximum_filter(fit.is_seen, 3)
    if (seams := (fit.is_seam & fit.is_crystal).sum() / fit.is_crystal.sum()) > 0:
        message = "The lattice slips, as at a dislocation or a boundary: %.0f%% of it is left out."
        logger.warning(message, math.ceil(100 * seams))
    if (largest := np.sqrt(np.mean(strain[fit.is_used] ** 2, 0)).max()) > MAX_PLAUSIBLE_STRAIN:
        message = f"The strain is {largest:.0%} in the root mean square, so the fit may have lost"
        warnings.warn(f"{message} the lattice. Try a region.", SymmetryWarning, stacklevel=2)
    _warn_of_scan_lines(strain, strain_std, fit.is_used)
    return ImageAverage(
        cell=fit.cell * pixel,
        unit=unit,
        pixel_size=pixel,
        found=found,
        superlattice=larger and larger._replace(cell=larger.cell * pixel),
        model=model,
        image=pixels,
        used=window.on_frame(fit.is_used, fit.is_used) == 1,
        residual=window.on_frame(residual, is_inside),
        displacements=window.on_frame(
            np.moveaxis(fit.distortion.total, 0, -1) * pixel, is_followed
        ),
        strain=window.on_frame(strain, is_followed),
        rotation=window.on_frame(rotation, is_followed),
        strain_std=strain_std,
        rotation_std=rotation_std,
    )


def _micrograph(
    image: Any, pixel_size: ArrayLike, channel: str | int | None, frame: int | None
) -> Micrograph:
    if isinstance(image, str | PathLike):
        read = read_image(Path(image), channel, frame)
    elif channel is not None or frame is not None:
        raise ValueError("channel and frame are for a file. Index your array instead.")
    else:
        read = Micrograph(as_pixels(image), np.ones(2), "pixels")
    if pixel_size is None:
        return read
    sizes = np.array(pixel_size, dtype=float).ravel()
    if len(sizes) not in (1, 2) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"The pixel size must be one or two positive lengths; got {pixel_size}.")
    shape = read.pixel_size / read.pixel_size[0] if len(sizes) == 1 else 1
    return Micrograph(read.pixels, sizes * shape, "Å")


class _Window:
    """The smallest rectangle around the pixels to fit: standardised, and with `y` upwards."""

    def __init__(self, pixels: np.ndarray, region: Any) -> None:
        is_seen = (_region_mask(pixels.shape, region) & ~np.isnan(pixels))[::-1]
        if not is_seen.any():
            raise ValueError("Every pixel of the image or region is NaN or transparent.")
        self._frame, (self._box,) = pixels.shape, ndimage.find_objects(is_seen.astype(np.int8))
        self.is_seen, self.corner = is_seen[self._box], np.array([s.start for s in self._box])[::-1]
        if min(self.is_seen.shape) < MIN_PIXELS:
            raise ValueError(
                f"An image needs {MIN_PIXELS} pixels each way; got {self.is_seen.shape}."
            )
        values = pixels[::-1][self._box]
        seen = values[self.is_seen]
        self.offset = np.median(seen)
        self.scale = np.quantile(np.abs(seen - self.offset), 0.9) or seen.std() or 1.0
        self.pixels = np.where(self.is_seen, (values - self.offset) / self.scale, 0)

    def on_frame(self, values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """A map of the window, placed in the whole image's frame, with NaN where it is unknown."""
        whole = np.full(self._frame + values.shape[2:], np.nan)
        whole[::-1][self._box][is_known] = values[is_known]
        return whole


def _region_mask(shape: tuple[int, ...], region: Any) -> np.ndarray:
    if region is None:
        return np.ones(shape, dtype=bool)
    if isinstance(region, tuple) and len(region) == 2 and all(type(s) is slice for s in region):
        mask = np.zeros(shape, dtype=bool)
        mask[region] = True
    else:
        mask = np.asarray(region)
    if mask.shape != shape or mask.dtype != bool or not mask.any():
        raise ValueError(
            "The region must be a slice of the rows and one of the columns, or a Boolean mask like "
            f"the image; and must hold some of its {shape[0]} rows and {shape[1]} columns."
        )
    return mask


def _averaged(
    fit: LatticeFit, group: CrystalGroup, window: _Window
) -> tuple[FourierGP, np.ndarray]:
    """The GP of the used pixels, in the image's own units; and the residual at all pixels."""
    level = fit.background[fit.is_used].mean()
    flat = window.offset + window.scale * (fit.image - fit.background + level)
    fractions = fit.points @ np.linalg.inv(fit.cell)
    lengths = np.linalg.norm(fit.cell, axis=1)
    variances = window.scale**2 * _noise_variances(fit, round(lengths.min() / BLOCKS_IN_CELL))
    data = fractions[fit.is_used], flat[fit.is_used], variances
    limit = int(np.clip(lengths.prod() / len(group.rotations), MIN_FUNCTIONS, MAX_FUNCTIONS))
    with process_settings, warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)  # the pixels resolve no more functions
        models = [fit_chunks([data], group, nu=nu, max_functions=limit) for nu in (2.5, math.inf)]
    model = max(models, key=lambda model: model.log_evidence().item())
    means = model.mean_at(torch.tensor(fractions.reshape(-1, 2))).numpy(force=True)
    return model, flat - means.reshape(flat.shape)


def _noise_variances(fit: LatticeFit, block: int) -> np.ndarray:
    """The used pixels' variances: linear in their means, as for counts.

    A detector's blur correlates neighbouring pixels. The variances are then raised by the factor by
    which the sums over blocks of pixels scatter more than independent ones would.
    """
    # Only significant reflections count: weights that correlate with the noise would bias the mean.
    motif = fit.waves.values(fit.significant_coefficients())
    residual = (fit.image - fit.background - motif) * fit.is_used
    means, block = motif[fit.is_used], max(block, 2)
    squares = residual[fit.is_used] ** 2 + (1e-6 * means.std()) ** 2
    scores = (means - means.mean()) / means.std()
    linear = squares.mean() + (squares * scores).mean() * scores
    variances = linear.clip(MIN_VARIANCE_SHARE * squares.mean())
    sums = ndimage.uniform_filter(residual, block, mode="constant") * block
    return variances * max(1.0, (sums**2).sum() / squares.sum())


def _strain(fit: LatticeFit, pixel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The maps of the strain and the rotation, and their errors."""
    aspect = pixel[:, None] / pixel
    slopes = np.stack([np.gradient(fit.distortion.field, axis=axis) for axis in (2, 1)], -1)
    gradient = np.moveaxis(slopes, 0, -2) * aspect
    variances = fit.distortion.gradient_variances * aspect**2
    shear_std = float(np.sqrt(variances[0, 1] + variances[1, 0]) / 2)
    strain_std = np.where(np.eye(2), np.sqrt(variances), shear_std)
    rotation = (gradient[..., 1, 0] - gradient[..., 0, 1]) / 2
    return (gradient + gradient.mT) / 2, rotation, strain_std, shear_std


def _warn_of_scan_lines(strain: np.ndarray, error: np.ndarray, is_used: np.ndarray) -> None:
    """Warn of strain that is constant along scan lines, which a slow wobble also causes."""
    counts = is_used.sum(1)
    line_means = np.einsum("rc,rcij->rij", is_used, strain) / counts.clip(min=1)[:, None, None]
    spreads = np.sqrt(np.average(line_means**2, 0, counts))
    if (spreads > MAX_LINE_STRAIN_ERRORS * error).any():
        logger.warning(
            "A strain of %.2g%% is the same along each scan line. Horizontal layers give that, but "
            "so does a slow wobble of the scan; a scan at a right angle tells them apart.",
            100 * spreads.max(),
        )
