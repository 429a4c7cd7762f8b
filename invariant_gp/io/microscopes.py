"""Microscope file formats, read with the libraries of the optional extra `microscopy`."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from invariant_gp.io.pictures import ANGSTROMS, Channel, frames_of

ROSETTA_READERS = {".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph", ".emd": "emd"}
ROSETTA_READERS |= {".hspy": "hspy", ".hdf5": "hspy", ".mrc": "mrc"}
DEFAULT_MRC_PIXEL = 10.0, 10.0  # Å; the size RosettaSciIO reports if a file states none


def read_with_rosetta(path: Path) -> list[Channel]:
    """Read a DigitalMicrograph, Velox, HyperSpy or MRC file, skipping one-dimensional signals."""
    reader = ROSETTA_READERS[path.suffix.lower()]
    options = {"select_type": "images"} if reader == "emd" and _is_velox(path) else {}
    signals = import_module(f"rsciio.{reader}").file_reader(str(path), **options)
    channels = [_channel(signal) for signal in signals if signal["data"].squeeze().ndim >= 2]
    is_uncalibrated = reader == "mrc" and all(c.pixel == DEFAULT_MRC_PIXEL for c in channels)
    return [c._replace(unit="") for c in channels] if is_uncalibrated else channels


def _is_velox(path: Path) -> bool:
    with import_module("h5py").File(path, "r") as file:
        return "Version" in file and "Data" in file


def _channel(signal: dict[str, Any]) -> Channel:
    """A signal's images: over its last two axes with a unit of length, or else its last two."""
    data, title = signal["data"], signal["metadata"].get("General", {}).get("title", "")
    if data.dtype.names:  # colours
        data = np.mean([data[name] for name in "RGB"], 0)
    units = [str(axis.get("units") or "").lower() for axis in signal["axes"]]
    is_long = np.array(data.shape) > 1
    lengths = np.flatnonzero(is_long & np.isin(units, list(ANGSTROMS)))
    image_axes = lengths[-2:] if len(lengths) >= 2 else np.flatnonzero(is_long)[-2:]
    height, width = (
        abs(signal["axes"][i].get("scale", 1.0)) * ANGSTROMS.get(units[i], 1) for i in image_axes
    )
    frames = frames_of(np.moveaxis(data, image_axes, (-2, -1)))
    return Channel(title, frames, (width, height), "Å" if len(lengths) >= 2 else "")


def read_nanonis(path: Path) -> list[Channel]:
    """Read a Nanonis scan: each signal forward and backward, with the height `Z` first."""
    scan = import_module("nanonispy2").read.Scan(str(path))
    pixel = tuple(scan.header["scan_range"] / scan.header["scan_pixels"])
    rows = -1 if scan.header["scan_dir"] == "up" else 1
    return [
        Channel(f"{name}{suffix}", [scan.signals[name][direction][::rows, ::columns]], pixel, "m")
        for name in sorted(scan.signals, key=lambda name: name != "Z")
        for direction, suffix, columns in (("forward", "", 1), ("backward", " backward", -1))
    ]


def read_gwyddion(path: Path) -> list[Channel]:
    """Read each data field of a Gwyddion file as a channel, named by its title."""
    file, channels = import_module("gwyfile").load(str(path)), []
    numbers = [key.split("/")[1] for key in file if key.count("/") == 2 and key.endswith("/data")]
    for number in sorted(numbers, key=int):
        field = file[f"/{number}/data"]
        pixel = field["xreal"] / field["xres"], field["yreal"] / field["yres"]
        unit = field.get("si_unit_xy", {}).get("unitstr", "")
        channels.append(Channel(file.get(f"/{number}/data/title", ""), [field.data], pixel, unit))
    return channels


def is_mrc_image(path: Path) -> bool:
    """Whether an MRC file has a single section, or space group 0 marks it as an image stack."""
    with path.open("rb") as file:
        words = np.frombuffer(file.read(96).ljust(96, b"\1"), "<i4")
    if words[3] > 255 or not 0 < words[0] < 1 << 16:  # implausible mode or width: big-endian
        words = words.byteswap()
    sections, sampled_sections, space_group = words[[2, 9, 22]]
    is_stack = space_group == 0 and sampled_sections == 1  # some 3D maps also have group 0
    return bool(sections == 1 or is_stack)
