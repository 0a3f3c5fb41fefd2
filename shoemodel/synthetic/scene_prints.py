"""A made-up crime-scene print: part of a clean scan, turned, rescaled and degraded."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from shoemodel.data.files.atomic import PathLike, atomic_file
from shoemodel.data.files.tables import write_table
from shoemodel.data.frame import HEIGHT, WIDTH, Points
from shoemodel.errors import require_seed
from shoemodel.scans import transform
from shoemodel.scans.image import resize
from shoemodel.scans.outline import Floats, points_of
from shoemodel.synthetic.scans import GeneratedScan, render_scan
from shoemodel.synthetic.soles import generate_sole

_PPI = 150


@dataclass(frozen=True)
class GeneratedScene:
    """The picture, the marks that it shows, and the true map from its pixels to the scan's."""

    picture: Image.Image
    marks: Points
    to_scan: Floats


def render_scene(
    scan: GeneratedScan,
    rng: np.random.Generator,
    *,
    along: tuple[float, float] = (0.45, 1.0),
    across: tuple[float, float] = (0.0, 1.0),
    degrees: float = 35.0,
    scale: float = 0.7,
    mirrored: bool = False,
    light: bool = False,
    damage: float = 0.5,
) -> GeneratedScene:
    """Leave part of a scan's print on a mottled floor.

    Args:
        along, across: the part that prints, as shares of the frame from its heel and its left.
        degrees, scale: the picture's clockwise turn, and its pixels to one of the scan's.
        light: the print is lighter than the floor.
        damage: from 0 to 1, how much is lost to patchiness, blur and grain.
    """
    box = np.array([[x * WIDTH, y * HEIGHT] for x in across for y in along])
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    to_scene = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    to_scene[:, 0] *= -1 if mirrored else 1
    corners = transform.apply(to_scene @ np.linalg.inv(scan.to_grid), box)
    to_scene[:2, 2] = -corners.min(axis=0)
    shape = tuple(np.ceil(np.ptp(corners, axis=0)[::-1]).astype(int))
    to_scan = np.linalg.inv(to_scene)

    def in_part(pixels: Points) -> np.ndarray:
        cells = transform.apply(scan.to_grid, pixels)
        return ((cells >= box[0]) & (cells <= box[-1])).all(axis=1)

    cell = scale / np.linalg.norm(scan.to_grid[1, :2])  # the scene's pixels to about 1.5 mm

    def mottle(cells: float) -> np.ndarray:
        coarse = rng.standard_normal([int(side / cell / cells) + 2 for side in shape])
        return resize(coarse, shape)

    grey = np.asarray(scan.picture.convert("L"), np.float32) / 255
    sharp = ndimage.gaussian_filter(grey, max(0.4, 0.4 * damage * cell) / scale)
    source = transform.apply(to_scan, points_of(np.ones(shape, bool)))
    tone = ndimage.map_coordinates(sharp, (source - 0.5).T[::-1], order=1, mode="nearest")
    ink = ((1 - tone / np.percentile(tone, 80)).clip(0) * in_part(source)).reshape(shape)
    ink *= (1 - damage * (0.6 + mottle(12) + 0.5 * mottle(2))).clip(0, 1)
    floor = 0.78 + damage * (0.08 * mottle(40) + 0.06 * mottle(3) + 0.1 * mottle(0.4))
    picture = (floor * (1 - 0.75 * ink) + rng.normal(0, 0.01, shape)).clip(0, 1)
    levels = (255 * (1 - picture if light else picture)).astype(np.uint8)
    marks = transform.apply(to_scene, scan.marks[in_part(scan.marks)])
    return GeneratedScene(Image.fromarray(levels), marks, to_scan)


def write_generated_case(folder: PathLike, *, seed: int = 0) -> None:
    """Write ``impression.png`` and ``scene.png``, and a table of marks for each.

    The scene print shows the front of the same left shoe, and not all of its accidentals.
    """
    rng, folder = np.random.default_rng(require_seed(seed)), Path(folder)
    scan = render_scan(generate_sole(rng, shape=(1440, 600)), rng, ppi=_PPI, marks=16)
    scene = render_scene(scan, rng, along=(0.35, 1.0), damage=0.3)
    seen = scene.marks[np.sort(rng.permutation(len(scene.marks))[:6])]
    for name, picture, marks, tags in (
        ("impression", scan.picture, scan.marks, {"dpi": (_PPI, _PPI)}),
        ("scene", scene.picture, seen + rng.normal(0, 1.5, seen.shape), {}),
    ):
        with atomic_file(folder / f"{name}.png") as temporary:
            picture.save(temporary, "PNG", **tags)
        write_table(folder / f"{name}-marks.csv", ("x", "y"), marks.round(1).tolist())
