"""A table's rows as marks: points, boxes, and what ImageJ and QuPath measure."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from shoemodel.data.files.decimals import rough_number
from shoemodel.data.files.marks.choice import Choice
from shoemodel.data.files.marks.headerless import read_headerless
from shoemodel.data.files.marks.mark import Mark, check_count, checked
from shoemodel.data.files.marks.summaries import without_summaries, without_unnamed_summary
from shoemodel.data.files.marks.words import fold
from shoemodel.data.files.tables import Layout, NoHeaderError, Table, read_table
from shoemodel.data.frame import Points
from shoemodel.errors import InputError

ROI_LIST = ("name", "type", "x", "y", "width", "height", "points")
# The x and y of a box's first corner, and of the opposite one.
_NAMED_CORNERS = (
    ("xmin", "ymin", "xmax", "ymax"),
    ("x_min", "y_min", "x_max", "y_max"),
    ("xtl", "ytl", "xbr", "ybr"),
    ("left", "top", "right", "bottom"),
)
# Numbered columns may instead be one mark's positions in two pictures.
CORNERS = (*_NAMED_CORNERS, ("x1", "y1", "x2", "y2"), ("x0", "y0", "x1", "y1"))
TOP_LEFTS = (("bx", "by"), ("left", "top"))

_SIZE = (
    r"(?:(?:b?box|rect|roi|bb)[ _.-]?)?(?:{})(?:[ _]?[(\[]?(px|pixels?|mm|cm|in|[u\u03bc]m)[)\]]?)?"
)
_IMAGE_SIZE = (
    r"(?:image|img|im|picture|photo|scan|original|orig)[ _.-]?(?:size[ _.-]?)?(?:{})"
    r"(?:[ _]?[(\[]?(?:px|pixels?)[)\]]?)?"
)
_SEVERAL_POINTS = "is one selection of {count} points, and the table gives only {what}. {remedy}"


def find_table(path: Path, layouts: Sequence[Layout], notes: list[str]) -> Table:
    """The table with one of these headers, or else two bare columns of numbers as ``x,y``."""
    try:
        return read_table(path, *layouts, allow_empty=True)
    except NoHeaderError:
        if ("x", "y") not in layouts or (table := read_headerless(path)) is None:
            raise
    notes.append(f"{path}: has no header, so each row is taken as one mark's x and y.")
    return table


def tool_of(table: Table) -> str:
    if table.has(*ROI_LIST):
        return "ImageJ list"
    if fold(table.layout[0]).startswith("centroid x"):
        return "QuPath"
    measured = table.has("area", "mean") or table.has("xm", "ym") or table.has("bx", "by")
    return "ImageJ" if measured or (not table.headers[0] and table.layout[0] == "x") else "table"


def table_marks(table: Table, choice: Choice, *, largest: float, y_up: bool) -> list[Mark]:
    """The marks in a table whose layout begins with its x and y columns.

    ``largest`` bounds believable coordinates.
    """
    axes, tool = table.layout[:2], tool_of(table)
    table = without_summaries(table, axes, choice.notes)
    table = _without_whole_image(table, choice.notes)
    sizes = _size_columns(table)
    placing = [*table.layout, *(sizes or ()), *_other_corners(table)]
    of_image = [name for name in image_size_columns(table) if name]
    table = table.select(choice.rows(table.other_columns(*placing, *of_image), len(table)))
    check_count(table.path, len(table))
    table = without_unnamed_summary(table, axes, choice.notes)

    points = table.numbers(*axes, largest=largest)
    extents = _measured_extents(table) if tool in ("ImageJ", "QuPath") else np.zeros(len(table))
    faults = [""] * len(table)
    # A measured area gives no outline, so a square of that area stands for it.
    spans = np.outer(np.minimum(np.sqrt(_measured_areas(table)), extents), [1, 1])
    if tool == "ImageJ list":
        points, extents, faults = _listed_selections(table, points)
        is_area = [not re.search("line|point|arrow", fold(kind)) for kind in table.texts("type")]
        spans = table.numbers("width", "height") * np.c_[is_area]
    elif (box := _box(table, points, sizes, largest)) is not None:
        points = points + box / 2 * _towards_centre(table, sizes, choice, y_up)
        extents, spans = np.abs(box).max(axis=1), np.abs(box)
    elif tool == "QuPath":
        faults = _qupath_faults(table, choice.notes)
    boxes = [
        np.array([point - span / 2, point + span / 2]) if span.all() else None
        for point, span in zip(points, spans, strict=True)
    ]
    columns = table.other_columns(*(name for name in placing if name not in of_image))
    marks = [
        Mark(x, y, table.place(row), "", extents[row], fault=faults[row], outline=boxes[row])
        for row, (x, y) in enumerate(points)
    ]
    described = [
        replace(mark, attributes={name: cells[row] for name, cells in columns.items()})
        for row, mark in enumerate(marks)
    ]
    return checked(described, choice)


def _measures(table: Table, name: str) -> np.ndarray:
    """A column that only informs a check, so a cell that is no number is 0."""
    if not table.has(name):
        return np.zeros(len(table))
    column = table.column(name)
    return np.nan_to_num([rough_number(row[column])[0] for row in table.rows]).clip(min=0)


def _without_whole_image(table: Table, notes: list[str]) -> Table:
    """With nothing selected, ImageJ measures the image: its area is 2x by 2y, in any unit."""
    if not table.has("area", "x", "y"):
        return table
    area, x, y = (_measures(table, name) for name in ("area", "x", "y"))
    whole = (area > 0) & (area == area.max(initial=0)) & (np.abs(area - 4 * x * y) <= area / 1000)
    for row in np.flatnonzero(whole).tolist():
        notes.append(f"{table.place(row)}: is left out, as a measurement of the whole image.")
    return table.select(np.flatnonzero(~whole))


def _unit(table: Table) -> str:
    """How QuPath's measurements end their headers."""
    return fold(table.layout[0]).removeprefix("centroid x") if tool_of(table) == "QuPath" else ""


def _measured_areas(table: Table) -> np.ndarray:
    return _measures(table, f"area{unit}^2" if (unit := _unit(table)) else "area")


def _measured_extents(table: Table) -> np.ndarray:
    """How far across each measured selection is, so that a sole's outline is no mark."""
    unit, area = _unit(table), _measured_areas(table)
    by_imagej = any(map(table.has, ("mean", "xm", "perim.", "angle")))
    if not (unit or by_imagej or (table.has("area") and (area == 0).any())):
        return np.zeros(len(table))  # typed sizes, which may be in another unit
    return np.maximum(np.sqrt(area), _measures(table, f"length{unit}"))


def _size_columns(table: Table) -> tuple[str, str] | None:
    """The width and height of boxes. In a unit of their own, they are only a mark's sizes."""
    found = []
    for names in ("width|w", "height|h"):
        pattern = re.compile(_SIZE.format(names))
        for header in table.headers:
            hit = pattern.fullmatch(fold(header))
            if hit and (not hit[1] or hit[1][0] == "p" or hit[1] in fold(table.layout[0])):
                found.append(header)
                break
    return (found[0], found[1]) if len(found) == 2 else None


def image_size_columns(table: Table) -> tuple[str | None, str | None]:
    """The columns that give the width and the height of the picture that was marked."""
    width, height = (
        next((h for h in table.headers if re.fullmatch(_IMAGE_SIZE.format(names), fold(h))), None)
        for names in ("width|w", "height|h")
    )
    corners = next((names for names in _NAMED_CORNERS if table.has(*names)), None)
    if not width and not height and corners and table.has("width", "height"):
        # Beside a box's corners these are the picture's, as in Pascal VOC, or else the box's own.
        left, top, right, bottom, across, down = (
            _measures(table, name) for name in (*corners, "width", "height")
        )
        if (across + down > abs(right - left) + abs(bottom - top) + 2).all():
            return table.headers[table.column("width")], table.headers[table.column("height")]
    return width, height


def _other_corners(table: Table) -> list[str]:
    return [name for names in (*CORNERS, *TOP_LEFTS) if table.has(*names) for name in names]


def _far_corner(table: Table) -> tuple[str, ...] | None:
    axes = tuple(map(fold, table.layout[:2]))
    for names in CORNERS:
        if table.has(*names[2:]) and (axes == names[:2] or not _other_corners(table)):
            return names[2:] if axes != names[2:] else None
    return None


def _box(
    table: Table, points: Points, sizes: tuple[str, str] | None, largest: float
) -> Points | None:
    """Each row's width and height, unless its x and y are known to be the centre."""
    x = fold(table.layout[0])
    if re.search("cent|^cx$|^xc$|^xm$", x):
        return None
    if far := _far_corner(table):
        return np.nan_to_num(table.numbers(*far, largest=largest, required=False) - points)
    if sizes is None or (_other_corners(table) and x not in _other_corners(table)):
        return None
    box = np.nan_to_num(table.numbers(*sizes, largest=largest, required=False))
    return box if box.any() else None


def _towards_centre(
    table: Table, sizes: tuple[str, str] | None, choice: Choice, y_up: bool
) -> np.ndarray:
    """The direction from a box's given point to its centre."""
    axes, anchor = tuple(map(fold, table.layout[:2])), choice.answers.get("box")
    far = _far_corner(table)
    if far and (*axes, *far) in _NAMED_CORNERS:
        return np.ones(2)
    if axes in TOP_LEFTS:
        anchor = anchor or "top-left"
    if anchor is None:
        raise InputError(
            f"{table.path}: its rows may be boxes, with {' and '.join(far or sizes or ())}, and "
            f"{axes[0]},{axes[1]} could be a corner or the centre. Say which: --label "
            "box=top-left, --label box=bottom-left or --label box=centre."
        )
    if anchor.startswith("cent"):
        return np.zeros(2)
    return np.array([1, 1 if far or (anchor == "top-left") != y_up else -1])


def _listed_selections(table: Table, corners: Points) -> tuple[Points, np.ndarray, list[str]]:
    """The ROI Manager's List gives each selection's bounding box, but an arrow's tip."""
    kinds = [fold(kind) for kind in table.texts("type")]
    box, counts = table.numbers("width", "height"), table.numbers("points")[:, 0]
    is_point = np.isin(kinds, ["point", "arrow"])
    remedy = (
        "In the ROI Manager, use Measure and save the Results, or use More > Save and give the "
        ".roi or RoiSet.zip."
    )
    faults = []
    for kind, count in zip(kinds, counts, strict=True):
        if kind == "point" and count > 1:
            faults.append(
                _SEVERAL_POINTS.format(count=f"{count:g}", what="their box", remedy=remedy)
            )
        elif kind in ("text", "image", "angle", "composite"):
            faults.append(
                f"a selection of the kind {kind!r} is not one mark. Delete it, or leave it out "
                "with --label."
            )
        else:
            faults.append("")
    # A point's whole coordinates are those of its pixel's centre.
    centres = corners + np.where(is_point[:, None], 0.5, box / 2)
    return centres, np.where(is_point, 0, box.max(axis=1, initial=0)), faults


def _qupath_faults(table: Table, notes: list[str]) -> list[str]:
    """QuPath measures an annotation of many points as one object, at their mean."""
    remedy = "Save the points from QuPath's Points tool, or export the objects as GeoJSON."
    kinds = table.texts("roi", required=False) if table.has("roi") else []
    if not table.has("num points") and "points" in map(fold, kinds):
        notes.append(
            f"{table.path}: each row of points is taken as one point, but may be the mean of "
            f"several. {remedy}"
        )
    return [
        _SEVERAL_POINTS.format(count=f"{count:g}", what="their mean", remedy=remedy)
        * int(count > 1)
        for count in _measures(table, "num points")
    ]
