"""Micrographs, at their full depth."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from invariant_gp.errors import FileFormatError


def read_image(path: Path) -> np.ndarray:
    """The pixels `rows x columns` of a PNG, TIFF or NPY file. Colours are averaged.

    A pixel that is NaN or transparent is NaN, and counts as not measured.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        pixels, has_colours = _pixels(path)
    except Exception as error:  # each library raises whatever its parsing runs into
        raise FileFormatError(f"{path} cannot be read as an image: {error}") from error
    if np.iscomplexobj(pixels) or pixels.ndim - has_colours != 2:
        raise FileFormatError(
            f"{path} holds {pixels.dtype} values of the shape {pixels.shape}. Give one real image: "
            "sum a stack's frames, or choose one."
        )
    values = pixels.astype(float)
    if has_colours:
        has_alpha = values.shape[2] in (2, 4)
        is_seen = values[..., -1] > 0 if has_alpha else True
        values = np.where(is_seen, values[..., : values.shape[2] - has_alpha].mean(2), np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _pixels(path: Path) -> tuple[np.ndarray, bool]:
    """The array, and whether its last axis holds colours."""
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False).squeeze(), False
    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            is_plain = series.keyframe.compression == 1 or len(file.pages) > 1
            if is_plain or series.dtype == np.float64:  # Pillow has the decoders for the others
                pixels, has_colours = series.asarray(), "S" in series.axes
                return np.moveaxis(pixels, series.axes.find("S"), -1), has_colours
    with Image.open(path) as image:
        pixels = np.asarray(image.convert("RGBA") if image.mode == "P" else image)
    return pixels, pixels.ndim == 3
