"""Prints on disk: a grid image, a table of marks, and what ``prepare`` leaves beside them."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shoemodel.data.files.atomic import PathLike, atomic_file
from shoemodel.data.files.folders import find
from shoemodel.data.files.hashes import hashes_by_name
from shoemodel.data.files.images import contact_doubt, read_mask, write_mask
from shoemodel.data.files.tables import Table, read_table, write_table
from shoemodel.data.files.text import read_text
from shoemodel.data.frame import SHAPE, Mask, Points
from shoemodel.data.limits import MAX_MARKS
from shoemodel.data.shoes import Print, as_length, listed
from shoemodel.errors import InputError, require_integer, warn

_SUMMARIES = {"total", "sum", "mean", "average", "sd", "min", "max"}


def load_contact(path: PathLike, *, shape: tuple[int, ...] | None = SHAPE) -> Mask:
    """A contact surface from a grid image, as ``[row, column]`` with row 0 at the heel."""
    contact = read_mask(path, shape)
    if doubt := contact_doubt(contact):
        warn(f"{path}: has {doubt}. Contact should be black on white.")
    return contact


def load_print(
    contact: PathLike,
    marks: PathLike | None,
    *,
    length_mm: float | None = None,
    visible: PathLike | None = None,
    shape: tuple[int, ...] | None = SHAPE,
    reach: int = 3,
) -> Print:
    """A print from a grid image and a table of ``x,y`` in grid coordinates, y upward.

    An image named ``contact.png`` takes its length from a ``print.json`` beside it, and the mask
    of what is visible (black) from a ``visible.png``, unless they are given here.
    """
    contact = Path(contact)
    surface = load_contact(contact, shape=shape)
    files = [contact]
    points = np.empty((0, 2))
    if marks is not None:
        points = _read_marks(marks, surface.shape, require_integer("reach", reach, 0))
        files.append(Path(marks))
    if contact.name.casefold() == "contact.png":
        visible = visible or find(contact.parent, "visible.png")
        if length_mm is None and (record := find(contact.parent, "print.json")):
            length_mm = _recorded_length(record)
            files.append(record)
    mask = None
    if visible is not None:
        mask = read_mask(visible, surface.shape)
        files.append(Path(visible))
        if not mask.any():
            raise InputError(f"{visible}: nothing is visible. Draw the visible part in black.")
    return Print(surface, points, length_mm, mask, hashes_by_name(files))


def save_print(scene_print: Print, path: PathLike) -> None:
    """Write ``contact.png``, ``marks.csv``, ``print.json`` and any ``visible.png`` in a folder."""
    folder = Path(path)
    write_mask(folder / "contact.png", scene_print.contact)
    write_table(folder / "marks.csv", ("x", "y"), scene_print.marks.tolist())
    with atomic_file(folder / "print.json") as temporary:
        temporary.write_text(json.dumps({"length_mm": scene_print.length_mm}) + "\n")
    if scene_print.visible is None:
        (folder / "visible.png").unlink(missing_ok=True)
    else:
        write_mask(folder / "visible.png", scene_print.visible)


def grid_points(
    table: Table, shape: tuple[int, ...], reach: int, shoes: Sequence[str] | None = None
) -> Points:
    """A table's ``x,y``, all on the grid or within ``reach`` cells of it."""
    size = np.array(shape[::-1])
    points = table.numbers("x", "y", largest=size.max() + reach)
    for row in np.flatnonzero(((points <= -reach) | (points > size + reach)).any(axis=1))[:1]:
        x, y = points[row]
        what = "mark" if shoes is None else f"accidental of shoe {shoes[row]}"
        raise InputError(
            f"{table.place(row)}: the {what} at ({x:g}, {y:g}) is outside the grid, and beyond the "
            f"support's reach of {reach} cells. Give grid coordinates: x from 0 to {size[0]}, y "
            f"from 0 to {size[1]}, upward. `shoemodel prepare` converts a scan's pixels."
        )
    return points


def _read_marks(path: PathLike, shape: tuple[int, ...], reach: int) -> Points:
    table = read_table(path, ("x", "y"), most_rows=MAX_MARKS)
    for row, cells in enumerate(table.rows):
        if cells[0].casefold().rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{table.place(row)}: {cells[0]!r} is a summary, not a mark. Delete the row."
            )
    if table.has("shoe"):
        column = table.column("shoe")
        shoes = {row[column].casefold(): row[column] for row in table.rows if row[column]}
        if len(shoes) > 1:
            raise InputError(
                f"{path}: holds the marks of {len(shoes):,} shoes ({listed(shoes.values(), 3)}), "
                "but a print is of one. Keep only that shoe's rows."
            )
    return grid_points(table, shape, reach)


def _recorded_length(path: Path) -> float | None:
    text = read_text(path)
    try:
        length = {key.strip().casefold(): v for key, v in json.loads(text).items()}["length_mm"]
    except (ValueError, AttributeError, KeyError, RecursionError):
        raise InputError(
            f"{path}: is not a JSON object with length_mm. Run `shoemodel prepare` again, or give "
            "the length yourself (--length-mm)."
        ) from None
    return None if length is None else as_length(length, f"{path}: length_mm")
