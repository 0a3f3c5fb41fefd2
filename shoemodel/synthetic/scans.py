"""A made-up scan with marks, for the demonstration and for tests."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from shoemodel.data.files.atomic import PathLike, atomic_file
from shoemodel.data.files.tables import write_table
from shoemodel.data.frame import HEIGHT, WIDTH, Mask, Points
from shoemodel.errors import require_seed
from shoemodel.scans import transform
from shoemodel.scans.outline import Floats, points_of
from shoemodel.synthetic.soles import generate_sole

LENGTH_MM = 290.0
_SHEET_MM = np.array([190.0, 350.0])


@dataclass(frozen=True)
class GeneratedScan:
    """The picture, its marks in pixels, and the true map from pixels to the grid."""

    picture: Image.Image
    marks: Points
    to_grid: Floats


def write_generated_scan(scan_path: PathLike, marks_path: PathLike, *, seed: int = 0) -> None:
    """Write a left foot's print as a PNG at 150 ppi, and its marks as ``x,y`` in pixels."""
    rng = np.random.default_rng(require_seed(seed))
    scan = render_scan(generate_sole(rng, shape=(1440, 600)), rng, ppi=150)
    with atomic_file(scan_path) as temporary:
        scan.picture.save(temporary, "PNG", dpi=(150, 150))
    write_table(marks_path, ("x", "y"), scan.marks.round(1).tolist())


def render_scan(
    sole: Mask, rng: np.random.Generator, *, ppi: float, marks: int = 6, clutter: bool = True
) -> GeneratedScan:
    """Print a sole, given in the frame at any resolution, askew on an unevenly lit sheet."""
    per_mm = ppi / 25.4
    width, height = np.round(_SHEET_MM * per_mm).astype(int)
    tilt = np.radians(rng.uniform(3, 8) * rng.choice([-1, 1]))
    half = np.array([np.sin(tilt), -np.cos(tilt)]) * LENGTH_MM / 2
    middle = _SHEET_MM / 2 + [10, -8]
    to_grid = transform.from_ends((middle - half) * per_mm, (middle + half) * per_mm, False)

    to_sole = np.diag([sole.shape[1] / WIDTH, sole.shape[0] / HEIGHT, 1]) @ to_grid
    ink = Image.fromarray(sole.astype(np.uint8) * 255).transform(
        (width, height), Image.Transform.AFFINE, to_sole[:2].ravel(), Image.Resampling.BILINEAR
    )
    solid = points_of(ndimage.binary_erosion(np.asarray(ink) > 127, iterations=round(per_mm / 2)))
    points = np.array([rng.choice(band) for band in np.array_split(solid, marks or 1)])[:marks]
    pen = ImageDraw.Draw(ink)
    for x, y in points:
        pen.circle((x, y), 0.5 * per_mm, fill=0)
    if clutter:
        _draw_clutter(pen, per_mm, rng)

    light = np.add.outer(np.linspace(0.97, 0.86, height), np.linspace(-0.06, 0, width))
    grain = rng.normal(0, 0.012, light.shape)
    tone = light * (1 - 0.85 * np.asarray(ink) / 255) + grain
    return GeneratedScan(Image.fromarray((255 * tone.clip(0, 1)).astype(np.uint8)), points, to_grid)


def _draw_clutter(pen: ImageDraw.ImageDraw, per_mm: float, rng: np.random.Generator) -> None:
    """A ruler, a label and specks."""
    font = ImageFont.load_default(4.5 * per_mm)

    def at(*millimetres: float) -> list[float]:
        return [value * per_mm for value in millimetres]

    pen.rectangle(at(5, 15, 25, 325), fill=90, outline=255)
    for tick in range(0, 301, 2):
        pen.line(at(25, 20 + tick, 18 if tick % 10 == 0 else 21.5, 20 + tick), 255)
        if tick % 10 == 0:
            pen.text((8 * per_mm, (17.5 + tick) * per_mm), str(tick // 10), 255, font)
    pen.rectangle(at(115, 329, 184, 344), outline=255, width=2)
    pen.text((119 * per_mm, 334 * per_mm), "Generated print, left foot", 255, font)
    for x, y in rng.uniform(0, _SHEET_MM, (60, 2)) * per_mm:
        pen.circle((x, y), rng.uniform(0.15, 0.7) * per_mm, fill=255)
