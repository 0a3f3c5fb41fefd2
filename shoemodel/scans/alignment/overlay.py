"""The picture to judge a placement by: the scene, then both prints toe up, apart and together."""

import io
import textwrap
from collections.abc import Sequence

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from shoemodel.data.frame import Mask, Points
from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.finding import Finding
from shoemodel.scans.alignment.pictures import Impression, Scene, sample_of
from shoemodel.scans.alignment.refine import Placement
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import Floats

Colour = tuple[int, int, int]

_HEIGHT, _WIDEST_SCENE, _GAP, _LINE = 900, 520, 14, 26
_GREEN, _PURPLE, _RED, _GREY = (0, 140, 90), (170, 40, 190), (200, 20, 50), (215, 215, 215)
_BLUE, _ORANGE, _UNSEEN = (0, 130, 230), (245, 125, 0), (165, 175, 190)
_KEY = {
    "ink in both": (0, 0, 0),
    "impression alone": _BLUE,
    "scene alone": _ORANGE,
    "tread beyond the scene": _UNSEEN,
}
_GROUND, _NEARBY = 50.0, 9.0  # units: the squares in which bare ground and full ink are sought
_FAINTEST = 0.25  # of the darkest ink: anything fainter is not amplified further


def draw_overlay(
    scene: Scene,
    impression: Impression,
    finding: Finding,
    shown: Mask | None,
    landmarks: tuple[Points, Points] | None,
    caption: str,
) -> bytes:
    """``shown`` is in the scene's working pixels, and ``landmarks`` in the files' pixels."""
    pitch = impression.size[1] / _HEIGHT
    rows, columns = scene.scan.grey.shape
    small, to_small = geometry.rescale(
        scene.scan.grey, min(_HEIGHT / rows, _WIDEST_SCENE / columns)
    )
    given = _picture(small)
    known = _picture(impression.view(1 - impression.scan.grey, pitch), invert=True)
    panels = {"Scene, as given": given, "Impression": known}
    key = dict(_KEY) if finding.best else {}
    if finding.best is not None:
        onto, shape = geometry.zoom(1 / pitch) @ finding.best.matrix, impression.shape(pitch)
        grey, inside = (scene.view(a, onto, shape) for a in (scene.scan.grey, scene.allowed))
        covered = inside > 0.98
        light = impression.sole.light_on_dark != (finding.best.sign < 0)
        ink = _ink(grey if light else -grey, covered, pitch)
        laid = _picture(_stretched(grey, covered), covered)
        tread = impression.view(impression.sole.inked * impression.outline, pitch).clip(0, 1)
        both = _together(tread, ink, covered)
        guess = "Scene, placed" if finding.reason is None else "Scene, a GUESS"
        panels |= {guess: laid, "Together": both}
        if shown is not None:
            key["the part shown"] = _GREEN
            _outline(given, geometry.rescale(shown, to_small[0, 0])[0] > 0.5)
            for panel in (laid, both):
                _outline(panel, scene.view(shown, onto, shape) > 0.5)
            if finding.rivals:
                _rivals(known, sample_of(shown), finding.best, finding.rivals, pitch)
                key["where rivals put the green cross"] = _PURPLE
    if landmarks is not None:
        key["landmarks"] = _PURPLE
        upright = geometry.zoom(1 / pitch) @ impression.to_upright
        _number(given, to_small @ np.linalg.inv(scene.scan.to_scan), landmarks[0])
        _number(known, upright @ np.linalg.inv(impression.scan.to_scan), landmarks[1])
    return _page(panels, caption, key, refused=finding.reason is not None)


def _ink(tone: Grey, covered: Mask, pitch: float) -> Grey:
    """From 0 to 1: how far a pixel rises above the ground, as a share of the ink about it."""
    if not covered.any():
        return np.zeros_like(tone)
    smooth = np.where(covered, geometry.blur(tone * covered, 1.0), np.float32(9))
    smooth[covered] /= geometry.blur(covered, 1.0)[covered]
    wide, narrow = (np.ones((round(side / pitch),) * 2, np.uint8) for side in (_GROUND, _NEARBY))
    rise = (
        _stretched(smooth - cv2.morphologyEx(smooth, cv2.MORPH_OPEN, wide), covered, 35) * covered
    )
    full = geometry.blur(cv2.dilate(rise, narrow), _NEARBY / 4 / pitch).clip(_FAINTEST)
    return _crisp(rise / full)


def _crisp(share: np.ndarray) -> Grey:
    """Ink from half of full ink, so that a paler print is not drawn as half missing."""
    return ((share - 0.25) / 0.3).clip(0, 1).astype(np.float32)


def _together(tread: Grey, ink: Grey, covered: Mask) -> Image.Image:
    tread, ink = _crisp(tread)[..., None], ink[..., None]
    alone = np.where(covered[..., None], _BLUE, _UNSEEN)
    colours = (1 - ink) * (tread * alone + (1 - tread) * 255) + ink * (1 - tread) * _ORANGE
    return Image.fromarray(colours.round().astype(np.uint8))


def _stretched(tone: np.ndarray, covered: Mask, lowest: float = 1) -> Grey:
    low, high = np.percentile(tone[covered], [lowest, 98.5]) if covered.any() else (0, 1)
    return ((tone - low) / max(high - low, 0.02)).clip(0, 1).astype(np.float32)


def _picture(tone: np.ndarray, covered: Mask | None = None, invert: bool = False) -> Image.Image:
    levels = (255 * (1 - tone if invert else tone).clip(0, 1)).astype(np.uint8)
    colours = np.array(Image.fromarray(levels).convert("RGB"))
    if covered is not None:
        colours[~covered] = _GREY
    return Image.fromarray(colours)


def _outline(panel: Image.Image, region: Mask) -> None:
    rims, _ = cv2.findContours(region.astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    for rim in rims:
        ImageDraw.Draw(panel).line([*rim.ravel().tolist(), *rim[0, 0].tolist()], _GREEN, 2)


def _rivals(
    panel: Image.Image, points: Points, best: Placement, rivals: Sequence[Placement], pitch: float
) -> None:
    """The cross is where they differ most, since a mirrored rival leaves the middle in place."""
    own, *others = (geometry.project(one.matrix, points) / pitch for one in (best, *rivals))
    apart = np.linalg.norm(np.array(others) - own, axis=2).min(axis=0)
    inside = np.sum([((at >= 0) & (at < panel.size)).all(axis=1) for at in (own, *others)], axis=0)
    point = np.lexsort((np.nan_to_num(apart), inside))[-1]
    pen = ImageDraw.Draw(panel)
    for (x, y), colour in [*((at[point], _PURPLE) for at in others), (own[point], _GREEN)]:
        for fill, width in (("white", 7), (colour, 3)):
            pen.line([x - 10, y, x + 10, y], fill, width)
            pen.line([x, y - 10, x, y + 10], fill, width)


def _number(panel: Image.Image, matrix: Floats, points: Points) -> None:
    pen, font = ImageDraw.Draw(panel), ImageFont.load_default(17)
    for number, (x, y) in enumerate(geometry.project(matrix, points), 1):
        pen.circle((x, y), 7, outline=_PURPLE, width=3)
        pen.text((x + 10, y), str(number), _PURPLE, font, "lm", stroke_width=2, stroke_fill="white")


def _page(
    panels: dict[str, Image.Image], caption: str, key: dict[str, Colour], refused: bool
) -> bytes:
    slots = [max(panel.width, 150) + _GAP for panel in panels.values()]
    width = max(sum(slots) + _GAP, 1000)
    lines = [line for part in caption.splitlines() for line in textwrap.wrap(part, width // 10)]
    top = _LINE * (len(lines) + 2) + 18
    page = Image.new("RGB", (width, top + _HEIGHT + _GAP), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(19)
    for row, line in enumerate(lines):
        pen.text((_GAP, 6 + row * _LINE), line, _RED if refused else "black", font)
    x, y, small = _GAP, 18 + len(lines) * _LINE, ImageFont.load_default(15)
    for words, colour in key.items():
        pen.rectangle([x, y - 7, x + 14, y + 7], colour)
        pen.text((x + 19, y), words, "black", small, "lm")
        x += 33 + round(small.getlength(words))
    x = _GAP
    for (title, panel), slot in zip(panels.items(), slots, strict=True):
        pen.text((x, top - _LINE), title, "black", font)
        page.paste(panel, (x, top))
        x += slot
    content = io.BytesIO()
    page.save(content, "PNG", compress_level=3)
    return content.getvalue()
