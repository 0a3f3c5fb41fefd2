"""Two columns of numbers with no header, as ImageJ's XY Coordinates and many scripts write."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from shoemodel.data.files.marks.mark import check_count
from shoemodel.data.files.tables import Table
from shoemodel.data.files.text import decode, read_bytes
from shoemodel.data.files.workbooks import NumberedRow, is_workbook, read_sheets
from shoemodel.errors import InputError

_NUMBER = re.compile(r"[-+]?[\d.,\s']*\d([eE][-+]?\d+)?")
_COMMENT = re.compile(r"sep=|#(?![a-z/0]+[!?]|n/a)", re.IGNORECASE)  # not a spreadsheet's error
_CELL_AT_COMMAS = re.compile(r'"[^"]*"|[^,]+')


def read_headerless(path: Path) -> Table | None:
    """The file under the header ``x,y``. None unless it begins with rows of two numbers."""
    content = read_bytes(path)
    if is_workbook(content):
        sheets = [rows for rows in read_sheets(content, path).values() if rows]
        return _pairs(path, sheets[0], ".") if len(sheets) == 1 else None
    lines = list(enumerate(decode(content, path)[0].splitlines(), 1))
    # Commas come last, since beside another separator they are decimal.
    for separator in "\t;| ":
        rows = ((number, line.split(separator)) for number, line in lines)
        if table := _pairs(path, rows, "," if separator == ";" else "."):
            return table
    return _pairs(path, ((number, _CELL_AT_COMMAS.findall(line)) for number, line in lines), ".")


def _pairs(path: Path, rows: Iterable[NumberedRow], decimal_mark: str) -> Table | None:
    pairs: list[tuple[str, ...]] = []
    lines = []
    for line, row in rows:
        cells = tuple(filter(None, (cell.strip().strip('"').strip() for cell in row)))
        if not cells or _COMMENT.match(cells[0]):
            continue
        if len(cells) != 2 or not all(map(_NUMBER.fullmatch, cells)):
            if len(pairs) < 2:
                return None
            raise InputError(
                f"{path}, line {line}: is not two numbers, as the rows above are. Correct or "
                "delete it, or give the table a header that names x and y."
            )
        pairs.append(cells)
        lines.append(line)
    if not pairs:
        return None
    check_count(path, len(pairs))
    table = Table(path, ("x", "y"), ("x", "y"), pairs, lines, usual_decimal_mark=decimal_mark)
    _refuse_outline(table)
    return table


def _refuse_outline(table: Table) -> None:
    """ImageJ saves a shape's vertices just as it does points: in short steps, once round."""
    points = table.numbers("x", "y", largest=5e4)
    steps = np.hypot(*(points - np.roll(points, 1, axis=0)).T)
    across = np.ptp(points, axis=0).max()
    if len(points) >= 10 and steps.max() < 0.4 * across and steps.sum() < 5 * across:
        raise InputError(
            f"{table.path}: its {len(points):,} points run round one outline, as ImageJ's XY "
            "Coordinates saves a shape. Save the shapes from the ROI Manager instead, or if each "
            "point is a mark, add the header x,y."
        )
