"""What every reader of marks returns, and the steps that they share."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from shoemodel.data.files.marks.mark import Mark, points_of
from shoemodel.data.frame import Points
from shoemodel.errors import InputError


@dataclass(frozen=True)
class Drawn:
    """The marks of one scan as its file gives them. None is for what the file does not settle."""

    tool: str
    marks: list[Mark]
    unit: str | None = None
    honours_orientation: bool | None = None
    image_size: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def points(self) -> Points:
        return points_of(self.marks)


def centre_of(kind: str, vertices: object, place: str, label: str = "") -> Mark:
    """One mark for a shape: a polygon's centroid, a line's middle, or else the mean vertex."""
    points = as_vertices(vertices, place)
    centre = points.mean(axis=0)
    if kind == "polygon":
        here = points - centre
        after = np.roll(here, -1, axis=0)
        cross = here[:, 0] * after[:, 1] - after[:, 0] * here[:, 1]
        # An outline that crosses itself has no centroid to speak of.
        if abs(cross.sum()) > 0.3 * np.abs(cross).sum():
            centre = centre + cross @ (here + after) / (3 * cross.sum())
    elif kind == "line":
        along = np.r_[0, np.hypot(*np.diff(points, axis=0).T).cumsum()]
        centre = np.array([np.interp(along[-1] / 2, along, axis) for axis in points.T])
    return Mark(centre[0], centre[1], place, label, float(np.ptp(points, axis=0).max()))


def as_vertices(vertices: object, place: str) -> Points:
    try:
        points = np.array(vertices, dtype=float)
    except (TypeError, ValueError, OverflowError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or not (np.abs(points) < 1e12).all():
        raise InputError(f"{place}: the coordinates are not pairs of numbers. Export it again.")
    return points


def centre_of_pieces(outlines: list[Points], place: str) -> Mark:
    """One mark for an outline and its holes. Pieces that lie apart may be one mark or many."""
    outer = max(outlines, key=lambda outline: np.ptp(outline, axis=0).prod())
    mark, every = centre_of("polygon", outer, place), np.concatenate(outlines)
    if (every >= outer.min(axis=0)).all() and (every <= outer.max(axis=0)).all():
        return mark
    fault = "is one shape in separate pieces. Split it into one shape for each mark."
    return replace(mark, fault=fault)


def unknown_shape(kind: object, place: str, label: str = "") -> Mark:
    fault = (
        f"a shape of the kind {kind!r} cannot be read as a mark. Draw marks as points, lines, "
        "boxes, ellipses or polygons, or leave it out with --label."
    )
    return Mark(0.0, 0.0, place, label, fault=fault)


def described(marks: list[Mark], attributes: Mapping[str, object]) -> list[Mark]:
    """The marks with these attributes, as text."""
    texts = {str(name).strip().casefold(): _text(value) for name, value in attributes.items()}
    return [replace(mark, attributes={**mark.attributes, **texts}) for mark in marks]


def lower_keys(value: object) -> dict:
    return {k.strip().casefold(): v for k, v in value.items()} if isinstance(value, dict) else {}


def _text(value: object) -> str:
    if isinstance(value, dict):  # check boxes: the names of those that are ticked
        return " ".join(sorted(name for name, ticked in value.items() if ticked))
    if isinstance(value, list):
        return " ".join(map(str, value))
    return "" if value is None else value.strip() if isinstance(value, str) else json.dumps(value)
