"""Marks in ImageJ's saved selections: a .roi file, or the ROI Manager's RoiSet.zip."""

import re
import struct
from collections.abc import Mapping
from pathlib import PurePosixPath

import numpy as np
from roifile import ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from shoemodel.data.files.marks.choice import Choice
from shoemodel.data.files.marks.mark import Mark, check_count
from shoemodel.errors import InputError
from shoemodel.scans.marks.drawn import (
    Drawn,
    as_vertices,
    centre_of,
    centre_of_pieces,
    described,
    unknown_shape,
)

_LINES = (ROI_TYPE.LINE, ROI_TYPE.POLYLINE, ROI_TYPE.FREELINE)
_OUTLINES = (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)
# ImageJ counts points and lines from the first pixel's centre, and areas from its corner.
_TO_CORNER = 0.5


def is_selection(content: bytes) -> bool:
    return content.startswith(b"Iout")


def read_selections(files: Mapping[str, bytes], choice: Choice) -> Drawn:
    """``files`` holds each selection by its name in the archive, or by "" if it is the file."""
    marks: list[Mark] = []
    for name, content in files.items():
        place = f"{choice.path}, {name}" if name else str(choice.path)
        try:
            roi = ImagejRoi.frombytes(content)
            drawn = _marks(roi, place)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, RuntimeError, struct.error):
            raise InputError(
                f"{place}: is not a readable ImageJ selection. Save it again from the ROI Manager."
            ) from None
        title = roi.name or re.sub(r"(?i)\.roi$", "", PurePosixPath(name).name)
        colour = f"colour {roi.stroke_color.hex()}" if any(roi.stroke_color or b"") else ""
        marks += described(drawn, {"name": title, "group": roi.group, "color": colour})
        check_count(choice.path, len(marks))
    return Drawn("ImageJ selections", marks, "px")


def _marks(roi: ImagejRoi, place: str) -> list[Mark]:
    if roi.roitype == ROI_TYPE.POINT:
        return _points(roi, place)
    kind = "shape"
    if roi.subtype in (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.IMAGE):
        kind = roi.subtype.name.lower()
        mark = unknown_shape(kind, place)
    elif roi.subtype == ROI_SUBTYPE.ARROW:  # it points at its mark
        x, y = as_vertices([[roi.x2, roi.y2]], place)[0] + _TO_CORNER
        kind, mark = "arrow", Mark(x, y, place)
    elif roi.composite:
        mark = centre_of_pieces([as_vertices(p, place) for p in roi.coordinates(multi=True)], place)
    elif roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        corners = [[roi.left, roi.top], [roi.right, roi.bottom]]
        exact = [[roi.xd, roi.yd], [roi.xd + roi.widthd, roi.yd + roi.heightd]]
        mark = centre_of("box", exact if roi.subpixelrect else corners, place)
    elif roi.roitype in _LINES:
        mark = centre_of("line", as_vertices(roi.coordinates(), place) + _TO_CORNER, place)
    elif roi.roitype in _OUTLINES:
        mark = centre_of("polygon", roi.coordinates(), place)
    else:
        kind = roi.roitype.name.lower()
        mark = unknown_shape(kind, place)
    return described([mark], _attributes(kind, 0, _slice(roi)))


def _points(roi: ImagejRoi, place: str) -> list[Mark]:
    points = as_vertices(roi.coordinates(), place) + _TO_CORNER
    unset = np.zeros(len(points), int)
    counters = unset if roi.counters is None else roi.counters
    slices = unset if roi.counter_positions is None else roi.counter_positions
    marks = []
    for index, (x, y) in enumerate(points):
        attributes = _attributes("point", int(counters[index]), int(slices[index]) or _slice(roi))
        marks += described([Mark(x, y, f"{place}, point {index + 1}")], attributes)
    return marks


def _slice(roi: ImagejRoi) -> int:
    return roi.position or roi.z_position or roi.t_position


def _attributes(kind: str, counter: int, position: int) -> dict[str, object]:
    # A selection that is tied to no slice shows on the first.
    return {"type": "area" if kind == "shape" else kind, "counter": counter, "slice": position or 1}
