import numpy as np
import pytest
from PIL import Image

from shoemodel import InputError, ShoemodelWarning
from shoemodel.data.files import images
from shoemodel.data.files.images import read_mask, write_mask

DARK = np.random.default_rng(0).random((200, 100)) < 0.3  # as seen, with the toe in row 0
GREY = np.where(DARK, 0, 255).astype(np.uint8)


def with_palette():
    image = Image.fromarray(DARK.astype(np.uint8), "P")
    image.putpalette([255, 255, 255, 0, 0, 0])
    return image


IMAGES = {
    "1-bit.png": Image.fromarray(~DARK),
    "8-bit.PNG": Image.fromarray(GREY),
    "faint.png": Image.fromarray(GREY // 4 + 150),
    "16-bit.png": Image.fromarray(GREY.astype(np.uint16) * 200 + 900),
    "noisy-16-bit.tif": Image.fromarray(GREY * np.uint16(200) + np.arange(100, dtype="u2") * 50),
    "8-in-16-bit.png": Image.fromarray(GREY.astype(np.uint16)),
    "float.tiff": Image.fromarray((GREY / 255).astype(np.float32)),
    "colour.bmp": Image.fromarray(GREY).convert("RGB"),
    "lossy.jpg": Image.fromarray(GREY),
    "palette.png": with_palette(),
    "black-on-clear.png": Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])),
    "grey-alpha.png": Image.fromarray(np.dstack([0 * GREY, 255 - GREY])),
}


@pytest.mark.parametrize("name", IMAGES)
def test_every_mode_gives_the_same_mask_with_the_heel_first(tmp_path, name):
    IMAGES[name].save(tmp_path / name, **({"quality": 90} if "jpg" in name else {}))
    assert np.array_equal(read_mask(tmp_path / name), DARK[::-1])


def test_an_orientation_tag_is_obeyed(tmp_path):
    tags = Image.Exif()
    tags[274] = 6
    Image.fromarray(np.rot90(GREY)).save(tmp_path / "a.png", exif=tags)
    assert np.array_equal(read_mask(tmp_path / "a.png"), DARK[::-1])


def test_a_written_mask_has_the_heel_at_the_bottom_in_black(tmp_path):
    write_mask(tmp_path / "a.png", DARK[::-1])
    with Image.open(tmp_path / "a.png") as image:
        assert np.array_equal(np.asarray(image), ~DARK)


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        (GREY[:50], "100 x 50 pixels, but the grid is 100 x 200.*prepare"),
        (GREY.T, "toe is up"),
        (GREY // 255, "only the levels 0 and 1"),
    ],
)
def test_bad_images_are_refused(tmp_path, levels, cause):
    Image.fromarray(levels).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=f"a.png.*{cause}"):
        read_mask(tmp_path / "a.png")


def test_size_is_checked_before_pixels_are_decoded(tmp_path, monkeypatch):
    path = tmp_path / "a.png"
    write_mask(path, DARK)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="cut short"):
        read_mask(path)
    monkeypatch.setattr(images, "MAX_GRID_CELLS", 19_999)
    with pytest.raises(InputError, match="at most 19,999 pixels"):
        read_mask(path, shape=None)


def test_a_grey_picture_is_cut_with_a_warning(tmp_path):
    Image.fromarray(np.tile(np.arange(78, 178, dtype=np.uint8), (200, 1))).save(tmp_path / "a.png")
    with pytest.warns(ShoemodelWarning, match="largely grey"):
        assert read_mask(tmp_path / "a.png").sum() == 50 * 200
