"""A mark as its file gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from shoemodel.data.files.marks.choice import Choice
from shoemodel.data.files.marks.columns import Content, judge, stated
from shoemodel.data.frame import Points
from shoemodel.data.limits import MAX_MARKS
from shoemodel.errors import InputError

_LARGEST_SHAPE = 0.3  # sole lengths
_SAME_PLACE = 0.015  # of the marks' spread: about 3 mm on a whole sole


@dataclass(frozen=True)
class Mark:
    """A point, or the centre of a shape that is ``extent`` across.

    ``attributes`` is whatever else the file says of it. ``fault`` is why it cannot serve as a
    mark, which matters only if it is chosen.
    """

    x: float
    y: float
    place: str
    label: str = ""
    extent: float = 0.0
    attributes: Mapping[str, str] = field(default_factory=dict)
    fault: str = ""

    def check_extent(self, unit: float) -> None:
        """``unit`` is that of its coordinates, in sole lengths."""
        if self.extent * unit > _LARGEST_SHAPE:
            raise InputError(
                f"{self.place}: spans {self.extent * unit:.0%} of the sole's length, too much for "
                "an accidental. Delete it, or choose the accidentals with --label."
            )


def points_of(marks: Sequence[Mark]) -> Points:
    return np.array([[mark.x, mark.y] for mark in marks]).reshape(-1, 2)


def check_count(path: Path, count: int) -> None:
    if count > MAX_MARKS:
        raise InputError(
            f"{path}: has {count:,} marks, above the limit of {MAX_MARKS:,}. Check that it is the "
            "right file."
        )


def chosen(marks: Sequence[Mark], choice: Choice) -> list[Mark]:
    """The marks that the rule keeps, with their labels and attributes as its columns."""
    check_count(choice.path, len(marks))
    return checked([marks[row] for row in choice.rows(_columns(marks), len(marks))], choice)


def checked(marks: list[Mark], choice: Choice) -> list[Mark]:
    """Refuse a mark with a fault, and warn of any that seem to be there twice."""
    for mark in marks:
        if mark.fault:
            raise InputError(f"{mark.place}: {mark.fault}")
    points = points_of(marks)
    if repeats := len(points) - len(np.unique(points, axis=0)):
        choice.notes.append(
            f"{choice.path}: {repeats} of the marks repeat another. Each counts as a mark."
        )
    for name, cells in _columns(marks).items():
        if judge(name, cells) is Content.EXAMINERS and (twice := _marked_twice(points, cells)):
            choice.notes.append(
                f"{choice.path}: {twice} of the marks lie beside one with another value in the "
                f"column {name!r}, as if accidentals were marked twice. Each counts as a mark; to "
                "take one set, give its value as --label."
            )
    return marks


def _columns(marks: Sequence[Mark]) -> dict[str, list[str]]:
    names = dict.fromkeys(name for mark in marks for name in mark.attributes)
    columns = {name: [mark.attributes.get(name, "") for mark in marks] for name in names}
    labels = [mark.label for mark in marks]
    if any(labels) and "label" in columns:
        columns["label attribute"] = columns.pop("label")
    return {"label": labels, **columns} if any(labels) else columns


def _marked_twice(points: Points, examiners: Sequence[str]) -> int:
    from scipy.spatial import KDTree

    distance, nearest = KDTree(points).query(points, k=2)
    who = np.array([stated(examiner) for examiner in examiners])
    close = distance[:, 1] <= _SAME_PLACE * np.ptp(points, axis=0).max()
    return int((close & (who[nearest[:, 0]] != who[nearest[:, 1]])).sum())
