"""One image of a file, whatever its format, with the size of its pixels."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from invariant_gp.errors import FileFormatError
from invariant_gp.io import microscopes, pictures
from invariant_gp.io.pictures import ANGSTROMS, Channel

READERS = {".png": pictures.read_png, ".npy": pictures.read_npy}
READERS |= dict.fromkeys([".tif", ".tiff"], pictures.read_tiff)
READERS |= dict.fromkeys([".jpg", ".jpeg"], pictures.read_jpeg)
READERS |= dict.fromkeys(microscopes.ROSETTA_READERS, microscopes.read_with_rosetta)
READERS |= {".sxm": microscopes.read_nanonis, ".gwy": microscopes.read_gwyddion}

logger = logging.getLogger("invariant_gp")


class Micrograph(NamedTuple):
    """Pixels `rows x columns`, with NaN where none was measured, and a pixel's width and height.

    The `unit` of `pixel_size` is "Å", or "pixels" for an uncalibrated image (pixel width 1).
    """

    pixels: np.ndarray
    pixel_size: np.ndarray
    unit: str


def read_image(
    path: Path, channel: str | int | None = None, frame: int | None = None
) -> Micrograph:
    """Read one frame of one channel. By default the first is taken, and a message says so."""
    channels = _channels(path)
    chosen = _chosen_channel(path, channels, channel)
    count = len(chosen.frames)
    if frame is None and count > 1:
        logger.warning("%s: took frame 0 of %d. Choose with frame= or --frame.", path.name, count)
    if not -count <= (frame or 0) < count:
        raise ValueError(f"{path} has the frames 0 to {count - 1}; got {frame}.")
    pixels, sizes = as_pixels(chosen.frames[frame or 0]), np.array(chosen.pixel, dtype=float)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return Micrograph(pixels, np.ones(2), "pixels")
    if (unit := chosen.unit.lower()) in ANGSTROMS:
        return Micrograph(pixels, sizes * ANGSTROMS[unit], "Å")
    return Micrograph(pixels, sizes / sizes[0], "pixels")


def as_pixels(image: object) -> np.ndarray:
    """A real array `rows x columns`, with NaN for what is masked or not finite."""
    array: np.ndarray = np.ma.asarray(image).squeeze()
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"An image must be real, and `rows x columns`; got {array.dtype} values of the shape "
            f"{array.shape}. Choose one frame, or take the phase or the mean of the colours."
        )
    return np.ma.masked_invalid(array.astype(float)).filled(np.nan)


def _channels(path: Path) -> list[Channel]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.suffix.lower() not in READERS:
        raise FileFormatError(f"{path} is not an image file. Give one of {', '.join(READERS)}.")
    try:
        channels = READERS[path.suffix.lower()](path)
    except ImportError as error:
        raise RuntimeError(
            f"{path.name} needs the extra: pip install 'invariant-gp[microscopy]'. ({error})"
        ) from None
    except Exception as error:  # each library raises whatever its parsing runs into
        cause = str(error).rstrip(".") or "it is damaged, or of an old version of its format"
        raise FileFormatError(f"{path} cannot be read as an image: {cause}.") from error
    if not channels:
        raise FileFormatError(f"{path} holds no image.")
    return channels


def _chosen_channel(path: Path, channels: list[Channel], choice: str | int | None) -> Channel:
    """The channel that `choice` selects, by its name or by its position from 0."""
    names = [channel.name or str(place) for place, channel in enumerate(channels)]
    listed = ", ".join(names)
    if choice is None:
        if len(channels) > 1:
            message = "%s: took the channel %s, of %s. Choose with channel= or --channel."
            logger.warning(message, path.name, names[0], listed)
        return channels[0]
    for keys in ([name.lower() for name in names], list(map(str, range(len(names))))):
        if str(choice).lower() in keys:
            return channels[keys.index(str(choice).lower())]
    raise ValueError(f"{path} has no channel {choice!r}. Choose from {listed}, or by position.")
