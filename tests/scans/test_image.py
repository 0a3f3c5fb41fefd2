import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from shoemodel import InputError, ShoemodelWarning
from shoemodel.scans import image
from shoemodel.scans.image import read_scan

GREY = np.kron(np.random.default_rng(0).integers(0, 256, (5, 3)), np.ones((16, 16))).astype("u1")
GREY[:16, :32] = np.repeat([0, 255], 16)
DEEP = GREY.astype("u2") * 257
RGB = np.dstack([GREY] * 3)
TONES = np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1))

WRITERS = {
    "grey.png": lambda p: Image.fromarray(GREY).save(p),
    "deep.png": lambda p: Image.fromarray(DEEP).save(p),
    "colour.png": lambda p: Image.fromarray(RGB).save(p),
    "palette.png": lambda p: Image.fromarray(RGB).quantize(64).save(p),
    "opaque.png": lambda p: Image.fromarray(GREY).convert("LA").save(p),
    "ink-in-alpha.png": lambda p: Image.fromarray(np.dstack([0 * RGB, ~GREY])).save(p),
    "white-ink.png": lambda p: Image.fromarray(np.dstack([0 * RGB + 255, GREY])).save(p),
    "photo.jpg": lambda p: Image.fromarray(RGB).save(p, quality=98),
    "cmyk.jpg": lambda p: Image.fromarray(RGB).convert("CMYK").save(p, quality=98),
    "misnamed.jpg": lambda p: Image.fromarray(GREY).save(p, "PNG"),
    "deep.tif": lambda p: tifffile.imwrite(p, DEEP, byteorder=">"),
    "twelve-bits.tif": lambda p: tifffile.imwrite(p, DEEP >> 4),
    "float.tif": lambda p: tifffile.imwrite(p, GREY / 255),
    "deep-colour.tif": lambda p: tifffile.imwrite(p, np.dstack([DEEP] * 3), compression="lzw"),
    "planes.tif": lambda p: tifffile.imwrite(p, np.stack([GREY] * 3), photometric="rgb"),
    "zero-is-white.tif": lambda p: tifffile.imwrite(p, ~GREY, photometric="miniswhite"),
    "palette.tif": lambda p: tifffile.imwrite(p, ~GREY, colormap=TONES),
    "alpha.tif": lambda p: Image.fromarray(np.dstack([0 * RGB, ~GREY])).save(p),
    "cmyk.tif": lambda p: Image.fromarray(RGB).convert("CMYK").save(p),
    "jpeg.tif": lambda p: Image.fromarray(RGB).save(p, compression="jpeg", quality=98),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", WRITERS)
def test_every_depth_and_colour_gives_the_same_grey(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(read_scan(tmp_path / name).grey, GREY / 255, atol=0.02)


@pytest.mark.parametrize("name", ["bits.png", "bits.tif", "fax.tif", "white-is-zero.tif"])
def test_one_bit(tmp_path, name):
    bits = GREY > 127
    if name == "white-is-zero.tif":
        tifffile.imwrite(tmp_path / name, ~bits, photometric="miniswhite")
    else:
        Image.fromarray(bits).save(tmp_path / name, compression="group4" if "fax" in name else None)
    np.testing.assert_array_equal(read_scan(tmp_path / name).grey, bits)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_agrees_with_pillow(tmp_path, orientation, suffix):
    picture = Image.fromarray(GREY)
    picture.getexif()[274] = orientation
    picture.save(path := tmp_path / f"scan.{suffix}", exif=picture.getexif())
    shown = np.asarray(ImageOps.exif_transpose(picture))
    scan = read_scan(path)
    np.testing.assert_allclose(scan.grey, shown / 255, atol=0.02)
    x, y = scan.from_stored(np.array([[40.5, 20.5]]))[0].astype(int)
    assert shown[y, x] == GREY[20, 40]


def test_resolution_tags(tmp_path):
    path = tmp_path / "scan.tif"
    tifffile.imwrite(path, GREY, resolution=(100, 100), resolutionunit="centimeter")
    assert read_scan(path).ppi == pytest.approx((254, 254))
    tifffile.imwrite(path, GREY, imagej=True, resolution=(10, 10), metadata={"unit": "mm"})
    assert read_scan(path).ppi == pytest.approx((254, 254))
    tifffile.imwrite(path, GREY, resolution=(300, 300), resolutionunit="none")
    assert read_scan(path).ppi is None


def test_oblong_pixels_are_made_square(tmp_path):
    Image.fromarray(GREY[::2]).save(path := tmp_path / "fax.tif", dpi=(200, 100))
    scan = read_scan(path)
    assert scan.grey.shape == GREY.shape
    np.testing.assert_allclose(scan.to_scan, np.diag([1, 0.5, 1]))


def test_a_large_crop_shrinks_in_place(tmp_path):
    pixels = np.full((7001, 1203), 255, "u1")
    pixels[5000:5100, 700:800] = 0
    tifffile.imwrite(path := tmp_path / "scan.tif", pixels)
    scan = read_scan(path, crop=(100, 50, 1300, 6999))
    assert max(scan.grey.shape) == image.WORKING_SIDE
    rows, columns = np.indices(scan.grey.shape) + 0.5
    centre = [np.average(axis, weights=1 - scan.grey) for axis in (columns, rows)]
    np.testing.assert_allclose(scan.to_scan @ [*centre, 1], [750, 5050, 1], atol=0.5)


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "scan.png")
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 60_000, 60_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(InputError, match="60,000 by 60,000 pixels; the limit"):
        read_scan(path)


@pytest.mark.parametrize("name", ["colour.png", "photo.jpg", "deep.tif", "deep-colour.tif"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_scan(path)


def test_other_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_scan(tmp_path / "scan.png")
    (tmp_path / "scan.png").write_text("x,y")
    with pytest.raises(InputError, match="not a TIFF, PNG or JPEG"):
        read_scan(tmp_path / "scan.png")


def test_further_pages_are_mentioned(tmp_path):
    tifffile.imwrite(path := tmp_path / "scan.tif", np.stack([GREY, ~GREY]))
    with pytest.warns(ShoemodelWarning, match="only the first"):
        np.testing.assert_allclose(read_scan(path).grey, GREY / 255, atol=1e-6)
