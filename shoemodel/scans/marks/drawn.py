"""What every reader of marks returns, and the steps that they share."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import numpy as np

from shoemodel.data.frame import Points
from shoemodel.data.shoes import listed
from shoemodel.errors import InputError

IMAGE_SUFFIX = re.compile(r"\.(tiff?|png|jpe?g|bmp)$", re.IGNORECASE)


@dataclass(frozen=True)
class Mark:
    """A point, or the centre of a shape that is ``extent`` across."""

    x: float
    y: float
    place: str
    label: str = ""
    extent: float = 0.0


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
        return np.array([[mark.x, mark.y] for mark in self.marks]).reshape(-1, 2)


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


def unknown_shape(kind: object, place: str) -> InputError:
    return InputError(
        f"{place}: a shape of the kind {kind!r} cannot be read as a mark. Draw marks as points, "
        "lines, boxes, ellipses or polygons."
    )


def belonging(
    path: Path, owners: Sequence[str], wanted: Sequence[str], notes: list[str], *, files: bool
) -> list[int]:
    """Which entries of a file are this scan's. ``wanted`` holds its file name, then its shoe's.

    A file with a single owner is taken as it is, since scans get renamed.
    """
    names = [_fold(PureWindowsPath(owner).name if files else owner) for owner in owners]
    distinct = dict(zip(names, owners, strict=True))
    targets = [_fold(name) for name in wanted]
    stems = {IMAGE_SUFFIX.sub("", target) for target in targets}
    found = [name for name in distinct if name in targets]
    found = found or [name for name in distinct if IMAGE_SUFFIX.sub("", name) in stems]
    if len(set(owners if files else names)) <= 1:
        if files and any(distinct) and not found:
            notes.append(f"{path}: was made for {owners[0]!r}, not {wanted[0]!r}. Check the pair.")
        return list(range(len(owners)))
    if "" in distinct:
        raise InputError(f"{path}: some marks name their scan and some do not. Fill in the rest.")
    rows = [row for row, name in enumerate(names) if name in found]
    sources = {owners[row] if files else names[row] for row in rows}
    if len(sources) != 1:
        raise InputError(
            f"{path}: holds the marks of {listed(dict.fromkeys(owners), 4)}, and "
            f"{'several' if sources else 'none'} of these could be {wanted[-1]!r}. Rename the scan "
            "to match, or keep only its marks."
        )
    if len(wanted) == 1:  # a manifest's scans are expected to share a file
        others = dict.fromkeys(owner for owner in owners if owner != owners[rows[0]])
        notes.append(f"{path}: the marks of {listed(others, 4)} are left out, as other scans'.")
    return rows


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())
