"""The items of ``--label``: what each picks, and how one is offered to the user."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath

from shoemodel.data.files.marks import words
from shoemodel.data.files.marks.columns import IMAGE_SUFFIX, casts_doubt, stated, stem
from shoemodel.data.files.marks.words import fold, plain
from shoemodel.errors import listed

EVERY = ("all", "*")
_NUMBERED = "(numbered)"


@dataclass(frozen=True)
class Term:
    """One item of ``--label``: VALUE, COLUMN=VALUE or COLUMN!=VALUE."""

    value: str
    excludes: bool = False

    def picks(self, cells: Iterable[str]) -> set[str]:
        """The cells that are the value; failing that, its file or its numbered names."""
        distinct, value = set(cells), typed(self.value)
        found = {cell for cell in distinct if typed(cell) == value}
        if found or not value:
            return found
        if value in EVERY:
            return distinct
        files = {
            cell for cell in distinct if value in (file_name(cell), without_suffix(file_name(cell)))
        }
        return files or {cell for cell in distinct if stem(cell) == value}


def likely_flag(column: str, cells: Sequence[str]) -> str:
    """The flag that would take the classes that look most like accidentals."""
    classes = Counter(_classes(cells))
    if kinds := [name for name in classes if is_accidental(name)]:
        return flag(column, *kinds[:8])
    commonest = max(classes, key=lambda name: (not casts_doubt(name), classes[name]))
    if commonest == _NUMBERED:
        return flag(column, *[name for name in classes if name != commonest][:8], sign="!=")
    return flag(column, commonest)


def is_accidental(value: str) -> bool:
    return words.mentions(value, words.KINDS) and not casts_doubt(value)


def _classes(cells: Sequence[str]) -> list[str]:
    """Each cell's class. Names that differ only in a number of their own are one class."""
    spelling = {typed(cell): cell for cell in reversed(cells)}
    classes = [spelling[typed(cell)] for cell in cells]
    members = defaultdict(list)
    for cell in filter(None, classes):
        members[stem(cell)].append(cell)
    numbered = {key for key, names in members.items() if len(set(names)) == len(names) > 1}
    if len(members) == 1:
        return classes
    return [(stem(c) or _NUMBERED) if c and stem(c) in numbered else c for c in classes]


def tally(cells: Sequence[str]) -> str:
    counts = Counter(_classes(cells))
    return listed(
        f"{repr(name[:60]) if name else 'blank'} ({count:,} row{'s' * (count > 1)})"
        for name, count in counts.items()
    )


def flag(column: str, *values: str, sign: str = "=") -> str:
    text = ",".join(f"{column}{sign}{value}".replace(",", " ") for value in values)
    return f"--label {text}" if re.fullmatch(r"[\w=.,:/-]+", text) else f'--label "{text}"'


def typed(text: str) -> str:
    """A comma cannot be typed inside one item of ``--label``, so a space stands for it."""
    return fold(stated(text).replace(",", " "))


def file_name(cell: str) -> str:
    return plain(PureWindowsPath(cell).name if IMAGE_SUFFIX.search(cell) else cell)


def without_suffix(name: str) -> str:
    return IMAGE_SUFFIX.sub("", name)
