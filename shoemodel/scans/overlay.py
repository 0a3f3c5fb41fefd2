"""The picture of what was understood: the scan beside the print that came of it."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from shoemodel.data.frame import HEIGHT, WIDTH, Points
from shoemodel.data.shoes import Print
from shoemodel.scans.image import Scan, resize
from shoemodel.scans.outline import Floats
from shoemodel.scans.sole import Sole
from shoemodel.scans.transform import ENDS, apply

_CELL_PIXELS = np.array([5, 6])  # cells are not square
_PANEL = (WIDTH * 5, HEIGHT * 6)
_LINE_HEIGHT = 26
_BLUE, _ORANGE, _GREEN, _RED = (0, 90, 181), (230, 140, 0), (0, 140, 90), (220, 30, 60)
_GREY = (205, 205, 205)
_MOST_NUMBERED = 200


def draw_overlay(scan: Scan, sole: Sole, result: Print, caption: Sequence[str]) -> bytes:
    """A PNG of the scan, tinted by what was taken, and of the print in the frame."""
    left, right = _scan_panel(scan, sole, result.marks), _print_panel(result)
    key = [
        ("blue: the sole", _BLUE),
        ("orange: ink left out", _ORANGE),
        ("red: marks", _RED),
        ("green: the frame", _GREEN),
        ("grey: not seen", (110, 110, 110)),
    ]
    width = max(left.width + right.width + 20, 900)
    top = _LINE_HEIGHT * (len(caption) + 1) + 14
    page = Image.new("RGB", (width, top + _PANEL[1]), "white")
    page.paste(left, (0, top))
    page.paste(right, (width - right.width, top))
    pen, font, x = ImageDraw.Draw(page), ImageFont.load_default(19), 8.0
    for row, line in enumerate(caption):
        pen.text((8, 6 + row * _LINE_HEIGHT), line, "black", font)
    for words, colour in key:
        pen.text((x, 6 + len(caption) * _LINE_HEIGHT), words, colour, font)
        x += pen.textlength(words, font) + 24
    content = io.BytesIO()
    page.save(content, "PNG", compress_level=3)
    return content.getvalue()


def _scan_panel(scan: Scan, sole: Sole, marks: Points) -> Image.Image:
    rows, columns = scan.grey.shape
    zoom = _PANEL[1] / max(rows, columns)
    shape = (max(1, round(rows * zoom)), max(1, round(columns * zoom)))
    colours = np.repeat(255 * resize(scan.grey, shape)[..., None], 3, axis=2)
    inked = (2 * sole.inked - 0.3).clip(0, 1)
    tints = (
        (0.6 * ~sole.sheet, _GREY),
        (0.8 * inked * sole.taken, _BLUE),
        (0.9 * inked * ~sole.taken, _ORANGE),
    )
    for strength, colour in tints:
        colours += resize(strength, shape)[..., None] * (np.array(colour) - colours)
    panel = Image.fromarray(colours.clip(0, 255).astype(np.uint8))
    to_panel = np.diag([shape[1] / columns, shape[0] / rows, 1]) @ np.linalg.inv(sole.to_grid)
    _annotate(panel, to_panel, marks)
    return panel


def _print_panel(result: Print) -> Image.Image:
    colours = np.full((HEIGHT, WIDTH, 3), 255, np.uint8)
    if result.visible is not None:
        colours[~result.visible] = _GREY
    colours[result.contact] = 40
    panel = Image.fromarray(colours[::-1]).resize(_PANEL, Image.Resampling.NEAREST)
    across, up = _CELL_PIXELS
    _annotate(panel, np.array([[across, 0, 0], [0, -up, _PANEL[1]], [0, 0, 1]]), result.marks)
    return panel


def _annotate(panel: Image.Image, to_panel: Floats, marks: Points) -> None:
    pen, font = ImageDraw.Draw(panel), ImageFont.load_default(17)

    def write(x: float, y: float, words: str, colour: tuple[int, int, int], anchor: str) -> None:
        pen.text((x, y), words, colour, font, anchor, stroke_width=2, stroke_fill="white")

    frame = apply(to_panel, np.array([[0, 0], [WIDTH, 0], [WIDTH, HEIGHT], [0, HEIGHT], [0, 0]]))
    pen.line(frame.ravel().tolist(), _GREEN, 3)
    for end, name, outward in zip(ENDS, ("heel", "toe"), (-4, 4), strict=True):
        tick = apply(to_panel, end + np.array([[-12, 0], [12, 0], [0, outward]]))
        pen.line(tick[:2].ravel().tolist(), _GREEN, 2)
        x, y = np.clip(tick[2], 20, np.array(panel.size) - 20)
        if np.hypot(*(tick[2] - [x, y])) < 60:  # not for an end that is far off the scan
            write(x, y, name, _GREEN, "mm")
    for number, (x, y) in enumerate(apply(to_panel, marks), 1):
        pen.circle((x, y), 9, outline="white", width=5)
        pen.circle((x, y), 8, outline=_RED, width=3)
        if len(marks) <= _MOST_NUMBERED:
            write(x + 12, y, str(number), _RED, "lm")
