"""Each image format, written by its own library, is read back exactly."""

import sys

import gwyfile
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from rsciio import hspy

import invariant_gp as igp
from invariant_gp.io.images import read_image
from tests.helpers import close

PIXELS = 50 * np.arange(1200, dtype=np.uint16).reshape(30, 40)
BYTES = (PIXELS % 251).astype(np.uint8)


@pytest.mark.parametrize("dtype", ["<u2", ">i2", ">f4", "i1", ">u4", "f8"])
@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits"])
def test_tiffs_of_any_type_and_compression(dtype, compression, tmp_path):
    pixels = (PIXELS - 3e4 * ("u" not in dtype)).astype(int).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression=compression)
    close(read_image(tmp_path / "a.tif").pixels, pixels.astype(float))


def test_images_are_read_at_their_full_depth(tmp_path):
    colours, opaque = np.dstack([PIXELS] * 3), np.full_like(PIXELS, 9)
    for name, samples in {"a": PIXELS, "b": colours, "c": np.dstack([PIXELS, opaque])}.items():
        (tmp_path / f"{name}.png").write_bytes(imagecodecs.png_encode(samples))
    tifffile.imwrite(tmp_path / "rgb.tif", colours, photometric="rgb")
    tifffile.imwrite(tmp_path / "planes.tif", colours.T.mT, photometric="rgb", planarconfig=2)
    tifffile.imwrite(tmp_path / "white.tif", 65535 - PIXELS, photometric="miniswhite")
    extra = {"photometric": "minisblack", "extrasamples": ["unspecified"]}
    tifffile.imwrite(tmp_path / "extra.tif", np.dstack([PIXELS, 0 * PIXELS]), **extra)
    tifffile.imwrite(tmp_path / "first.tif", PIXELS[None])
    tifffile.imwrite(tmp_path / "last.tif", PIXELS[..., None])
    for pixels in (BYTES[::4, ::4], PIXELS):
        tifffile.imwrite(tmp_path / "thumbnail.tif", pixels, append=True)
    np.save(tmp_path / "c.npy", PIXELS)
    for path in tmp_path.iterdir():
        close(read_image(path).pixels, PIXELS.astype(float))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_palette_gives_its_grey_levels(suffix, tmp_path):
    levels, image = np.random.default_rng(0).permutation(256), Image.fromarray(BYTES).convert("P")
    image.putpalette(levels.repeat(3).tolist())
    image.save(tmp_path / f"a.{suffix}")
    close(read_image(tmp_path / f"a.{suffix}").pixels, levels[BYTES].astype(float))


def test_a_transparent_level_is_not_measured(tmp_path):
    Image.fromarray(BYTES).save(tmp_path / "a.png", transparency=50)
    assert (np.isnan(read_image(tmp_path / "a.png").pixels) == (BYTES == 50)).all()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_is_pillow_s(orientation, tmp_path):
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(BYTES).save(tmp_path / "a.jpg", exif=exif)
    with Image.open(tmp_path / "a.jpg") as image:
        stored, shown = np.asarray(image), np.asarray(ImageOps.exif_transpose(image), dtype=float)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(274, "H", 1, orientation)])
    for path in tmp_path.iterdir():
        close(read_image(path).pixels, shown)


@pytest.mark.parametrize(
    ("options", "size", "unit"),
    [
        ({"imagej": True, "resolution": (50, 40), "metadata": {"unit": "nm"}}, (0.2, 0.25), "Å"),
        ({"resolution": (5e8, 4e8), "resolutionunit": "centimeter"}, (0.2, 0.25), "Å"),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 2e-5, "PhysicalSizeY": 3e-5}},
            (0.2, 0.3),
            "Å",
        ),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, (1, 1), "pixels"),
    ],
)
def test_a_tiff_s_pixel_size(options, size, unit, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, **options)
    _, found, found_unit = read_image(tmp_path / "a.tif")
    assert (tuple(found), found_unit) == (pytest.approx(size), unit)


def test_a_stack_says_which_frame_was_taken(tmp_path, caplog):
    for frame in range(3):
        tifffile.imwrite(tmp_path / "a.tif", PIXELS + frame, append=True)
    assert read_image(tmp_path / "a.tif").pixels.min() == 0
    assert "took frame 0 of 3" in caplog.text
    assert read_image(tmp_path / "a.tif", frame=2).pixels.min() == 2
    with pytest.raises(ValueError, match="frames 0 to 2"):
        read_image(tmp_path / "a.tif", frame=3)


def test_a_hyperstack_s_channels_are_not_its_frames(tmp_path):
    stack = PIXELS + np.arange(6, dtype=np.uint16).reshape(3, 2, 1, 1)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    close(read_image(tmp_path / "a.tif", channel=1, frame=2).pixels, stack[2, 1].astype(float))


def test_gwyddion_s_channels(tmp_path, caplog):
    file, metres = gwyfile.objects.GwyContainer(), gwyfile.objects.GwySIUnit(unitstr="m")
    for number, title in enumerate(["Height", "Phase"]):
        sizes = {"xreal": 4e-9, "yreal": 6e-9, "si_unit_xy": metres}
        file[f"/{number}/data"] = gwyfile.objects.GwyDataField(PIXELS + 1.0 * number, **sizes)
        file[f"/{number}/data/title"] = title
    file.tofile(str(tmp_path / "a.gwy"))
    close(read_image(tmp_path / "a.gwy").pixel_size, [1.0, 2.0])
    assert "took the channel Height, of Height, Phase" in caplog.text
    for choice in ("phase", 1):
        close(read_image(tmp_path / "a.gwy", choice).pixels, PIXELS + 1.0)
    with pytest.raises(ValueError, match="Choose from Height, Phase"):
        read_image(tmp_path / "a.gwy", "current")


def test_a_hyperspy_stack(tmp_path):
    axes = [
        {"name": name, "size": size, "scale": scale, "offset": 0, "units": unit, "navigate": False}
        for name, size, scale, unit in [
            ("t", 2, 1, "s"),
            ("y", 30, 0.03, "nm"),
            ("x", 40, 20, "pm"),
        ]
    ]
    signal = {"data": np.stack([PIXELS, PIXELS + 1]), "axes": axes, "original_metadata": {}}
    signal |= {"metadata": {"General": {"title": "ADF"}, "Signal": {"signal_type": ""}}}
    signal |= {"attributes": {"_lazy": False}, "tmp_parameters": {}, "learning_results": {}}
    signal |= {"package_info": {"name": "hyperspy", "version": "2"}, "models": {}}
    hspy.file_writer(str(tmp_path / "a.hspy"), signal)
    pixels, size, _ = read_image(tmp_path / "a.hspy", frame=1)
    close(pixels, PIXELS + 1.0)
    close(size, [0.2, 0.3])


def test_nanonis_s_backward_scan_is_not_mirrored(real_data):
    path = real_data / "images" / "network_island.sxm"
    forward, backward = read_image(path), read_image(path, "Z backward")
    differences = [(forward.pixels - backward.pixels[:, ::way]).std() for way in (1, -1)]
    assert differences[0] < 0.6 * differences[1]
    close(forward.pixel_size, [500 / 256] * 2)


def test_a_missing_extra_and_a_damaged_file(tmp_path, monkeypatch):
    (tmp_path / "a.gwy").write_text("no image")
    with pytest.raises(igp.FileFormatError, match="cannot be read"):
        read_image(tmp_path / "a.gwy")
    monkeypatch.setitem(sys.modules, "gwyfile", None)
    with pytest.raises(RuntimeError, match=r"invariant-gp\[microscopy\]"):
        read_image(tmp_path / "a.gwy")
