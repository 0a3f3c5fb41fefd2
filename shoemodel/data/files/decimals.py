"""Numbers as people write them: with a decimal point or a decimal comma, grouped or not."""

import math
import re
from collections.abc import Callable, Sequence

from shoemodel.errors import InputError

_SPACED = re.compile(r"[+-]?[0-9]{1,3}(?:[ '\u2019\u00a0\u2009\u202f][0-9]{3})+(?:[.,][0-9]*)?")
_NOT_FINITE = {"nan", "na", "n/a", "#n/a", "null", "none", "inf", "infinity"}
_NAMES = {".": "point", ",": "comma"}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


def parse_numbers(
    cells: Sequence[str], usual_mark: str | None, largest: float, place: Callable[[int], str]
) -> list[float]:
    """Read cells that share one decimal mark. A blank cell gives NaN.

    ``1,234`` can be read in two ways. Another cell may settle it, or the size of the larger
    reading against ``largest``, or ``usual_mark``: the one that this kind of file nearly always
    has. Otherwise it is refused.
    """
    texts = [_tidy(cell) for cell in cells]
    settled: dict[str, int] = {}
    doubtful: list[int] = []
    for index, text in enumerate(texts):
        if not text:
            continue
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if not marks:
            raise _not_a_number(cells[index], place(index))
        if len(marks) == 1:
            settled.setdefault(marks[0], index)
        elif written := next((mark for mark in marks if mark in text), None):
            if abs(float(text.replace(written, ""))) > largest:
                settled.setdefault(written, index)
            else:
                doubtful.append(index)

    if len(settled) == 2:
        first, second = sorted(settled, key=settled.__getitem__)
        raise InputError(
            f"{place(settled[second])}: {cells[settled[second]]!r} has a decimal {_NAMES[second]}, "
            f"but {cells[settled[first]]!r} before it has a decimal {_NAMES[first]}. Use one "
            "decimal mark throughout."
        )
    for index in () if settled else doubtful:
        if usual_mark is None or usual_mark not in texts[index]:
            raise InputError(
                f"{place(index)}: the mark in {cells[index]!r} could separate decimals or "
                "thousands. Save the table without thousands separators, or with another number "
                "of decimals."
            )
    mark = next(iter(settled), usual_mark or ".")
    group = "," if mark == "." else "."
    values = [float(text.replace(group, "").replace(mark, ".") or "nan") for text in texts]
    for index, value in enumerate(values):
        if math.isinf(value):
            raise InputError(f"{place(index)}: {cells[index]!r} is too large. Correct it.")
    return values


def rough_number(cell: str) -> tuple[float, int]:
    """One cell's likeliest value and its decimals, or NaN. For checks, never for a result."""
    text = _tidy(cell)
    for mark in (".", ",") if text.count(",") != 1 or "." in text else (",",):
        if _PATTERNS[mark].fullmatch(text):
            digits = text.replace("," if mark == "." else ".", "").replace(mark, ".")
            value, decimals = float(digits), len(digits.partition(".")[2])
            return (value, decimals) if abs(value) < 1e15 else (math.nan, 0)
    return math.nan, 0


def _tidy(cell: str) -> str:
    # A leading apostrophe is how spreadsheets keep a cell as text.
    text = cell.removeprefix("'").replace("\u2212", "-") or cell
    return re.sub(r"[^0-9.,+-]", "", text) if _SPACED.fullmatch(text) else text


def _not_a_number(cell: str, place: str) -> InputError:
    shown = cell if len(cell) <= 40 else cell[:40] + "..."
    if cell.casefold().lstrip("+-") in _NOT_FINITE:
        cause = "is not a finite number (it is NaN, infinite or missing)"
    else:
        cause = "is not a number"
    return InputError(f"{place}: {shown!r} {cause}. Give a plain number, or delete the row.")
