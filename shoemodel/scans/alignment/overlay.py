"""The picture to judge a placement by: the scene, then both prints toe up, apart and together."""

import io
import textwrap

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from shoemodel.data.frame import Mask, Points
from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.finding import Finding
from shoemodel.scans.alignment.pictures import Impression, Scene
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import Floats

_HEIGHT, _WIDEST_SCENE, _GAP, _LINE = 900, 520, 14, 26
_GREEN, _ORANGE, _RED, _GREY = (0, 140, 90), (230, 140, 0), (200, 20, 50), (215, 215, 215)
_KEY = (
    "Together: black where both have ink, blue the impression alone, red the scene alone. Green: "
    "the part shown. Orange: landmarks, or where rivals put the green cross."
)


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
    if finding.best is not None:
        onto, shape = geometry.zoom(1 / pitch) @ finding.best.matrix, impression.shape(pitch)
        grey, inside = (scene.view(a, onto, shape) for a in (scene.scan.grey, scene.allowed))
        covered = inside > 0.98
        light = impression.sole.light_on_dark != (finding.best.sign < 0)
        ink = _ink(grey if light else -grey, covered, pitch)
        laid = _picture(_stretched(grey, covered), covered)
        tread = impression.view(impression.sole.inked * impression.outline, pitch).clip(0, 1)
        both = _picture(1 - np.dstack([tread, 0.45 * tread + 0.55 * ink, ink]))
        guess = "Scene, placed" if finding.reason is None else "Scene, a GUESS"
        panels |= {guess: laid, "Together": both}
        if shown is not None:
            _outline(given, geometry.rescale(shown, to_small[0, 0])[0] > 0.5)
            for panel in (laid, both):
                _outline(panel, scene.view(shown, onto, shape) > 0.5)
            if finding.rivals:
                _rivals(known, geometry.corners(shown).mean(axis=0), finding, pitch)
    if landmarks is not None:
        upright = geometry.zoom(1 / pitch) @ impression.to_upright
        _number(given, to_small @ np.linalg.inv(scene.scan.to_scan), landmarks[0])
        _number(known, upright @ np.linalg.inv(impression.scan.to_scan), landmarks[1])
    return _page(panels, caption, refused=finding.reason is not None)


def _ink(tone: Grey, covered: Mask, pitch: float) -> Grey:
    """From 0 to 1: how far a pixel rises above the ground about it."""
    if not covered.any():
        return np.zeros_like(tone)
    side = round(50 / pitch)
    smooth = np.where(covered, geometry.blur(tone * covered, 1.0), np.float32(9))
    smooth[covered] /= geometry.blur(covered, 1.0)[covered]
    ground = cv2.morphologyEx(smooth, cv2.MORPH_OPEN, np.ones((side, side), np.uint8))
    return _stretched(smooth - ground, covered, 35) * covered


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


def _rivals(panel: Image.Image, point: Floats, finding: Finding, pitch: float) -> None:
    pen = ImageDraw.Draw(panel)
    placements = [*((rival, _ORANGE) for rival in finding.rivals), (finding.best, _GREEN)]
    for placement, colour in placements:
        if placement is not None:
            ((x, y),) = geometry.project(placement.matrix, point[None]) / pitch
            for fill, width in (("white", 7), (colour, 3)):
                pen.line([x - 10, y, x + 10, y], fill, width)
                pen.line([x, y - 10, x, y + 10], fill, width)


def _number(panel: Image.Image, matrix: Floats, points: Points) -> None:
    pen, font = ImageDraw.Draw(panel), ImageFont.load_default(17)
    for number, (x, y) in enumerate(geometry.project(matrix, points), 1):
        pen.circle((x, y), 7, outline=_ORANGE, width=3)
        pen.text((x + 10, y), str(number), _ORANGE, font, "lm", stroke_width=2, stroke_fill="white")


def _page(panels: dict[str, Image.Image], caption: str, refused: bool) -> bytes:
    slots = [max(panel.width, 150) + _GAP for panel in panels.values()]
    width = max(sum(slots) + _GAP, 1000)
    lines = [
        (line, colour)
        for text, colour in ((caption, _RED if refused else "black"), (_KEY, (90, 90, 90)))
        for part in text.splitlines()
        for line in textwrap.wrap(part, width // 10)
    ]
    top = _LINE * (len(lines) + 1) + 18
    page = Image.new("RGB", (width, top + _HEIGHT + _GAP), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(19)
    for row, (line, colour) in enumerate(lines):
        pen.text((_GAP, 6 + row * _LINE), line, colour, font)
    x = _GAP
    for (title, panel), slot in zip(panels.items(), slots, strict=True):
        pen.text((x, top - _LINE), title, "black", font)
        page.paste(panel, (x, top))
        x += slot
    content = io.BytesIO()
    page.save(content, "PNG", compress_level=3)
    return content.getvalue()
