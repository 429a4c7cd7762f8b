"""TIFF, PNG, JPEG and NPY files, with the grey levels that their formats define."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

# The size of each unit of length, in angstroms.
ANGSTROMS = {"pm": 0.01, "a": 1, "å": 1, "angstrom": 1, "nm": 10, "um": 1e4, "µm": 1e4}
ANGSTROMS |= {"μm": 1e4, "micron": 1e4, "mm": 1e7, "cm": 1e8, "inch": 2.54e8, "m": 1e10}
MAX_SPECIMEN_PIXEL = 1e4  # Å; a larger TIFF pixel describes a printed page, not the specimen
# The numbers of the TIFF tags in which Gatan's DigitalMicrograph stores a pixel's size.
GATAN_UNIT_TAG = 65003
GATAN_WIDTH_TAG = 65009
GATAN_HEIGHT_TAG = 65010


class Channel(NamedTuple):
    """One signal of a file.

    Attributes:
        frames: Its images `rows x columns`, with the top row first.
        pixel: A pixel's width and height.
        unit: The unit of `pixel`, as the file spells it. If it is not a unit of length, only the
            ratio of width to height is used.
    """

    name: str
    frames: Sequence[Any]
    pixel: tuple[float, float] = (1.0, 1.0)
    unit: str = ""


def frames_of(array: Any) -> Sequence[Any]:
    """The images in the last two axes of an array, apart from any axes of length 1."""
    array = array.squeeze()
    if array.ndim < 2:
        raise ValueError(f"it holds values of the shape {array.shape}, which are not an image")
    return array.reshape(-1, *array.shape[-2:])


def read_npy(path: Path) -> list[Channel]:
    """Read a NumPy array. A last axis of three or four entries holds colours."""
    array = np.load(path, mmap_mode="r", allow_pickle=False).squeeze()
    if array.ndim == 3 and array.shape[-1] in (3, 4):
        array = _grey(array[..., :3], array[..., 3:])
    return [Channel("", frames_of(array))]


def read_png(path: Path) -> list[Channel]:
    """Read a PNG with imagecodecs, since Pillow would cut 16-bit colours to 8 bits."""
    samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    colours = 1 if samples.shape[2] < 3 else 3
    grey = _grey(samples[..., :colours], samples[..., colours:])
    return [Channel("", [_oriented(grey, _exif_orientation(path))])]


def read_jpeg(path: Path) -> list[Channel]:
    """Read a JPEG, rotated and flipped as its EXIF orientation says."""
    with Image.open(path) as image:
        grey = np.asarray(image.convert("RGB")).mean(2)
    return [Channel("", [_oriented(grey, _exif_orientation(path))])]


def _exif_orientation(path: Path) -> int:
    with Image.open(path) as image:
        return image.getexif().get(ExifTags.Base.Orientation, 1)


def read_tiff(path: Path) -> list[Channel]:
    """Read a TIFF. Its largest pages are the frames; smaller ones are thumbnails."""
    with tifffile.TiffFile(path) as file:
        sizes = [s.keyframe.imagelength * s.keyframe.imagewidth for s in file.series]
        pages = [s for s, size in zip(file.series, sizes, strict=True) if size == max(sizes)]
        by_series = [_tiff_channels(series) for series in pages]
        pixel, unit = _tiff_pixel(file, pages[0].keyframe)
        is_transposed = pages[0].keyframe.tags.valueof("Orientation", 1) > 4
    pixel = pixel[::-1] if is_transposed else pixel
    return [
        Channel("", [frame for frames in channel for frame in frames], pixel, unit)
        for channel in zip(*by_series, strict=True)
    ]


def _tiff_channels(series: Any) -> np.ndarray:
    """The images of a TIFF series, as `channels x frames x rows x columns`."""
    frames = np.asarray(_tiff_frames(series))
    if "C" not in series.axes:
        return frames[None]
    stacked = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"}
    images = frames.reshape(*stacked.values(), *frames.shape[1:])
    return np.moveaxis(images, list(stacked).index("C"), 0).reshape(
        stacked["C"], -1, *frames.shape[1:]
    )


def _tiff_frames(series: Any) -> Sequence[np.ndarray]:
    page = series.keyframe
    # Each page has its samples either before or after its rows and columns.
    samples = np.moveaxis(series.asarray().reshape(-1, *page.shaped), 1, -1)
    samples = samples.reshape(*samples.shape[:-2], -1)
    colours = samples.shape[-1] - len(page.extrasamples)
    is_alpha = np.array([kind != EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples], dtype=bool)
    values, alpha = samples[..., :colours], samples[..., colours:][..., is_alpha]
    # ImageJ's palettes are false colours for display, and its indices are the data.
    if page.photometric == PHOTOMETRIC.PALETTE and not page.is_imagej:
        values = _palette(page.colormap.T)[values[..., 0].astype(int)]
    elif page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.SEPARATED):
        values = (2.0**page.bitspersample - 1) * (values.dtype.kind in "ub") - values
    grey = _grey(values, alpha)
    if np.prod(np.array(grey.shape[-2:]) > 1) == 0:  # `rows x columns x 1`, saved as many pages
        grey = grey.squeeze()
    return frames_of(_oriented(grey, page.tags.valueof("Orientation", 1)))


def _palette(colours: np.ndarray) -> np.ndarray:
    """A palette as levels from 0 to 255. Files store them unscaled, times 256 or times 257."""
    if colours.max() <= 255:
        return colours
    return colours / (257 if (colours % 256).any() else 256)


def _tiff_pixel(file: Any, page: Any) -> tuple[tuple[float, float], str]:
    """A pixel's size and unit, from DigitalMicrograph's tags, OME metadata or the resolution."""
    tag = page.tags.valueof
    if tag(GATAN_WIDTH_TAG) and tag(GATAN_HEIGHT_TAG):
        return (tag(GATAN_WIDTH_TAG), tag(GATAN_HEIGHT_TAG)), tag(GATAN_UNIT_TAG, "")
    # The matches are reversed so that the first value of each key is the one kept.
    ome = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata or "")[::-1])
    if {"X", "Y"} <= ome.keys():
        width, height = (float(ome[a]) * ANGSTROMS[ome.get(f"{a}Unit", "µm").lower()] for a in "XY")
        return (width, height), "Å"
    width, height = (1 / count if count else 1.0 for count in page.resolution)
    if "unit" in (imagej := file.imagej_metadata or {}):
        units = [imagej.get(key, imagej["unit"]) for key in ("unit", "yunit")]
        x_unit, y_unit = (
            unit.replace("\\u00B5", "µ").replace("\\u00C5", "Å").lower() for unit in units
        )
        return (width, height * ANGSTROMS.get(y_unit, 1) / ANGSTROMS.get(x_unit, 1)), x_unit
    unit = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}.get(page.resolutionunit, "")
    return (width, height), unit if unit and width * ANGSTROMS[unit] < MAX_SPECIMEN_PIXEL else ""


def _grey(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The mean over the last axis, and NaN where any alpha is 0."""
    grey = colours[..., 0] if colours.shape[-1] == 1 else colours.mean(-1)
    return grey if alpha.all() else np.where(alpha.all(-1), grey, np.nan)


def _oriented(images: np.ndarray, orientation: int) -> np.ndarray:
    """Rotate and flip images as the TIFF or EXIF tag `Orientation`, from 1 to 8, prescribes."""
    if orientation in (5, 6, 7, 8):
        images = images.swapaxes(-1, -2)
    if orientation in (2, 3, 6, 7):
        images = images[..., ::-1]
    return images[..., ::-1, :] if orientation in (3, 4, 7, 8) else images
