"""Plain-text tables and notes."""

import math
import textwrap
from collections.abc import Sequence

from shoemodel.display import Table

_WIDTH = 100


def as_text(blocks: Sequence[str | Table]) -> str:
    """What a notebook would display, for a terminal."""
    return "\n\n".join(aligned(x.lines) if isinstance(x, Table) else paragraph(x) for x in blocks)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns two spaces apart: the first flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def figure(value: float, style: str) -> str:
    """A number in the given format, or a dash where there is none."""
    return "-" if math.isnan(value) else format(value, style)


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, break_long_words=False)
