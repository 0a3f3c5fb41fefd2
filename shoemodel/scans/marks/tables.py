"""Marks in tables: plain ones, ImageJ's results, napari's layers and VIA's regions."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shoemodel.data.files.tables import Table, read_table
from shoemodel.data.limits import MAX_MARKS
from shoemodel.errors import InputError
from shoemodel.scans.marks.drawn import (
    IMAGE_SUFFIX,
    Drawn,
    Mark,
    belonging,
    centre_of,
    unknown_shape,
)

_VIA = ("region_shape_attributes",)
_NAPARI = ("axis-1", "axis-0")
_SPELLINGS = {
    "px": ("px", "pixel", "pixels"),
    "mm": ("mm",),
    "cm": ("cm",),
    "um": ("um", "µm"),
    "inch": ("in", "inch", "inches"),
}
_UNIT_OF_LAYOUT = {
    (form.format("x", spelling), form.format("y", spelling)): unit
    for unit, spellings in _SPELLINGS.items()
    for spelling in spellings
    for form in ("{} ({})", "{}({})", "{} [{}]", "{}_{}")
} | {("column", "row"): "px", ("col", "row"): "px"}
_LAYOUTS = (_VIA, _NAPARI, ("x", "y"), ("xm", "ym"), *_UNIT_OF_LAYOUT)
_SUMMARIES = {"mean", "sd", "min", "max", "average", "median", "sum", "total"}
_OUTLINES = {"polygon": "polygon", "path": "line", "polyline": "line", "line": "line"}


def read_mark_table(path: Path, wanted: Sequence[str], columns: Sequence[str] | None) -> Drawn:
    """``columns`` names the x and y columns, where the header does not settle them."""
    try:
        table = read_table(path, *([columns] if columns else _LAYOUTS), allow_empty=True)
    except InputError as error:
        every_layout = " or ".join(",".join(layout) for layout in _LAYOUTS)
        if every_layout not in str(error):
            raise
        message = str(error).replace(every_layout, "x,y")
        raise InputError(f"{message} --marks-columns X,Y names other columns.") from None
    if table.layout == _VIA:
        return _via(table, wanted)
    if table.has(*_NAPARI):
        return _napari(table, named=bool(columns))
    return _plain(table, wanted)


def check_count(path: Path, count: int) -> None:
    if count > MAX_MARKS:
        raise InputError(
            f"{path}: has {count:,} marks, above the limit of {MAX_MARKS:,}. Check that it is the "
            "right file."
        )


def _plain(table: Table, wanted: Sequence[str]) -> Drawn:
    notes: list[str] = []
    imagej = table.headers[0] == "" and table.layout[0] in ("x", "xm")
    table = _without_summary(table, notes)
    for column in ("filename", "file", "image", "scan", "shoe"):
        if table.has(column):
            owners = table.texts(column, required=False)
            table = table.select(
                belonging(table.path, owners, wanted, notes, files=column != "shoe")
            )
            break
    labels = _labels(table)
    # ImageJ's label is the image's title, then perhaps a colon and the selection's name.
    titles = [label.partition(":")[0] for label in labels]
    if any(IMAGE_SUFFIX.search(title) for title in titles):
        table = table.select(belonging(table.path, titles, wanted, notes, files=True))
        labels = [""] * len(table)
    check_count(table.path, len(table))
    unit = _UNIT_OF_LAYOUT.get((table.layout[0], table.layout[1]))
    points = table.numbers(*table.layout, largest=1e6 if unit == "um" else 5e4)
    marks = [Mark(x, y, table.place(row), labels[row]) for row, (x, y) in enumerate(points)]
    return Drawn("ImageJ" if imagej else "table", marks, unit, notes=notes)


def _labels(table: Table) -> list[str]:
    return table.texts("label", required=False) if table.has("label") else [""] * len(table)


def _without_summary(table: Table, notes: list[str]) -> Table:
    """ImageJ's Summarize and spreadsheets append rows, of which the mean would pass for a mark."""
    end = len(table)
    while end and _SUMMARIES & {cell.casefold().rstrip(":") for cell in table.rows[end - 1]}:
        end -= 1
    if end < len(table):
        notes.append(f"{table.place(end)}: from here on the rows are a summary, and not marks.")
    return table.select(range(end))


def _napari(table: Table, named: bool) -> Drawn:
    notes: list[str] = []
    table = _without_summary(table, notes)
    if table.has("axis-2") and not named:
        raise InputError(
            f"{table.path}: has more than two axes, so x and y are in doubt. Name them with "
            "--marks-columns: axis-2,axis-1 for a stack, or axis-1,axis-0 if colour comes last."
        )
    is_shapes = table.has("index", "shape-type", "vertex-index")
    shapes = defaultdict(list)
    for row, index in enumerate(table.texts("index") if is_shapes else range(len(table))):
        shapes[index].append(row)
    check_count(table.path, len(shapes))
    # napari counts from the centre of the first pixel.
    points = table.numbers(*table.layout, largest=5e4) + 0.5
    kinds = table.texts("shape-type") if is_shapes else ["point"] * len(table)
    labels = _labels(table)
    marks = [
        centre_of(
            _OUTLINES.get(kinds[rows[0]].casefold(), ""),
            points[rows],
            table.place(rows[0]),
            labels[rows[0]],
        )
        for rows in shapes.values()
    ]
    return Drawn("napari", marks, "px", notes=notes)


def _via(table: Table, wanted: Sequence[str]) -> Drawn:
    notes: list[str] = []
    for column in filter(table.has, ("filename", "#filename")):
        table = table.select(belonging(table.path, table.texts(column), wanted, notes, files=True))
    check_count(table.path, len(table))
    regions = table.texts(*_VIA)
    has_labels = table.has("region_attributes")
    labels = table.texts("region_attributes", required=False) if has_labels else [""] * len(table)
    marks = []
    for row, (region, label) in enumerate(zip(regions, labels, strict=True)):
        place = table.place(row)
        # An image with no region still has a row, with an empty shape.
        if shape := _json_cell(region.casefold(), place):
            names = [v for v in _json_cell(label or "{}", place).values() if isinstance(v, str)]
            marks.append(_via_region(shape, place, next(filter(None, names), "")))
    return Drawn("VIA", marks, "px", honours_orientation=True, notes=notes)


def _json_cell(text: str, place: str) -> dict:
    try:
        return {key.strip(): value for key, value in json.loads(text).items()}
    except (ValueError, AttributeError, RecursionError):
        raise InputError(
            f"{place}: {text[:60]!r} is not one of VIA's JSON objects. Export the file again."
        ) from None


def _via_region(shape: dict, place: str, label: str) -> Mark:
    kind = shape.get("name")
    try:
        if kind in ("point", "circle", "ellipse"):
            radius = max(float(shape.get(name, 0)) for name in ("r", "rx", "ry"))
            vertices = np.array([shape["cx"], shape["cy"]], float) + np.c_[[-radius, radius]]
        elif kind == "rect":
            size = np.array([[0, 0], [shape["width"], shape["height"]]], float)
            vertices = np.array([shape["x"], shape["y"]], float) + size
        elif kind in ("polygon", "polyline"):
            vertices = np.array([shape["all_points_x"], shape["all_points_y"]], float).T
        else:
            vertices = None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{place}: the {kind} lacks its coordinates. Export it again.") from None
    if vertices is None:
        raise unknown_shape(kind, place)
    return centre_of(_OUTLINES.get(str(kind), ""), vertices, place, label)
