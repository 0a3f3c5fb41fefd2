import functools
from contextlib import nullcontext

import numpy as np
import pytest
from PIL import Image

import shoemodel as sm
from shoemodel.data.files.images import read_mask
from shoemodel.scans import transform
from shoemodel.scans.image import read_scan
from shoemodel.scans.outline import points_of
from tests.scans.pictures import altered, correlation

pytestmark = pytest.mark.filterwarnings(
    "error::shoemodel.ShoemodelWarning", "ignore:.*no resolution tag"
)

# The foot, and the length read off the scan's own ruler. The outer rail of runner-left.tiff is on
# the right and its arch on the left: whatever its name, it is a right foot's print.
SCANS = {
    "court-left-a.tiff": ("left", 277),
    "court-left-b.tiff": ("left", 277),
    "court-right.tiff": ("right", 275),
    "runner-left.tiff": ("right", 316),
    "runner-film-16bit.tif": ("left", None),
}


@pytest.fixture(scope="module")
def real(real_data):
    return functools.cache(lambda name: sm.prepare(real_data / "scans" / name, foot=SCANS[name][0]))


@pytest.mark.parametrize("name", SCANS)
def test_each_lands_in_the_frame(real, real_data, name):
    result = real(name)
    rows = np.flatnonzero(result.contact.any(axis=1))
    np.testing.assert_allclose([rows[0], rows[-1] + 1], [17, 183], atol=3)
    assert read_mask(real_data / "jesa/grid/support.png")[result.contact].mean() > 0.99
    assert result.record["toe"][1] < result.record["heel"][1]
    assert result.length_mm == pytest.approx(SCANS[name][1], abs=4)
    assert result.visible is None


def test_two_prints_of_one_shoe_agree(real):
    assert correlation(real("court-left-a.tiff").contact, real("court-left-b.tiff").contact) >= 0.9


@pytest.mark.parametrize("name", ["court-left-a.tiff", "runner-left.tiff", "runner-film-16bit.tif"])
def test_a_turned_smaller_mirrored_copy_agrees(real, real_data, tmp_path, name):
    original, scan = real(name), read_scan(real_data / "scans" / name)
    copy, move = altered(Image.fromarray((255 * scan.grey).astype("u1")), 155, 0.7, mirrored=True)
    copy.save(tmp_path / "copy.png")
    with pytest.warns(match="beyond the heel|no resolution") if "film" in name else nullcontext():
        result = sm.prepare(tmp_path / "copy.png", foot=SCANS[name][0], mirrored=True)
    cells = points_of(original.contact)
    pixels = transform.apply(np.linalg.inv(original.transform @ scan.to_scan), cells)
    # A smudge that adjoins the film's heel counts as faint tread in one picture and not the other.
    most = 1.5 if "film" in name else 1
    assert np.hypot(*(result.to_grid(move(pixels)) - cells).T).max() < most
    assert correlation(result.contact, original.contact) > 0.95
