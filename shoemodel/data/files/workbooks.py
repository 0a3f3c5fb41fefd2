"""Excel workbooks as rows of text."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from shoemodel.data.limits import MAX_ROWS, MAX_TABLE_BYTES, MAX_TABLE_CELLS
from shoemodel.errors import InputError

NumberedRow = tuple[int, list[str]]


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheets(content: bytes, path: Path) -> dict[str, list[NumberedRow]]:
    """Each sheet's rows, by the sheet's name."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_TABLE_BYTES:
            raise InputError(
                f"{path}: unpacks to {size / 1e6:,.0f} MB, above the limit of "
                f"{MAX_TABLE_BYTES / 1e6:,.0f} MB. Save the one sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return {sheet.title: _rows(sheet, path) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its zip or XML parser does
        raise InputError(
            f"{path}: is not a readable .xlsx workbook. It may be damaged, locked with a "
            "password, or in another format such as .xls or .ods. Save it as .xlsx or CSV."
        ) from error


def _rows(sheet: Any, path: Path) -> list[NumberedRow]:
    sheet.reset_dimensions()  # some programs record too small a range, which would drop rows
    rows, cells = [], 0
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells += len(row)
        if number > MAX_ROWS or cells > MAX_TABLE_CELLS:
            raise InputError(
                f"{path}: sheet {sheet.title!r} is above the limit of {MAX_ROWS:,} rows or "
                f"{MAX_TABLE_CELLS:,} cells. Delete the unused rows and columns."
            )
        rows.append((number, [_text(cell) for cell in row]))
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # A name such as 007 is often the number 7 in the format 000.
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return str(value)
