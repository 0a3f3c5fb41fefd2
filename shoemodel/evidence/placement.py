"""The search for the slide and turn of a print that pairs most of its marks."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from shoemodel.data.frame import Points

_TOLERANCE = 0.003  # of the radius: a placement that must be more exact than this may be missed
_MOST_VALUES = 2**22


class Placement(NamedTuple):
    """A turn about the marks' centre, anticlockwise, and then a slide."""

    x_mm: float = 0.0
    y_mm: float = 0.0
    degrees: float = 0.0

    def of(self, marks: Points, about: Points | None = None) -> Points:
        """``about`` are the marks whose centre it turns about, if not all."""
        row = [self.x_mm, self.y_mm, math.radians(self.degrees)]
        return moved(marks, np.array([row]), about)[0]


def moved(marks: Points, placements: np.ndarray, about: Points | None = None) -> np.ndarray:
    """``[placements, marks, 2]``, for rows of x, y and an angle in radians."""
    points = marks @ [1, 1j]
    x, y, angle = placements.T[..., None]
    centre = (points if about is None else about @ [1, 1j]).mean()
    points = (points - centre) * np.exp(1j * angle) + centre + x + 1j * y
    return np.stack([points.real, points.imag], axis=-1)


def levers(marks: Points) -> np.ndarray:
    """How far a turn of one radian moves each mark, at most."""
    return np.linalg.norm(marks - marks.mean(axis=0), axis=1)


def most_pairs(near: np.ndarray) -> int:
    """The size of the largest one-to-one pairing of rows with columns."""
    if near.sum(axis=0).max(initial=0) <= 1:
        return int(near.any(axis=1).sum())
    from scipy.sparse.csgraph import maximum_bipartite_matching  # slow to load, and seldom needed

    return int((maximum_bipartite_matching(csr_array(near), perm_type="column") >= 0).sum())


def best_placement(
    marks: Points,
    accidentals: Points,
    radius_mm: float,
    slack_mm: float,
    slack_degrees: float,
    wanted: int | None = None,
) -> tuple[Placement, int]:
    """The placement with most pairs, and their number; or the first found with ``wanted``.

    By branch and bound: no placement in a box pairs more marks than its centre does with the
    radius grown by the box's reach. Of equals, the first found is among the nearest to no move.
    """
    lever, turn = levers(marks), math.radians(slack_degrees)
    reach = radius_mm + slack_mm + turn * lever
    rows, columns = np.nonzero(
        np.linalg.norm(marks[:, None] - accidentals, axis=-1) <= reach[:, None]
    )
    search = _Search(marks, accidentals, rows, columns)
    best, most = np.zeros(3), 0 if wanted is None else wanted - 1
    boxes, half = np.zeros((1, 3)), np.array([slack_mm, slack_mm, turn])
    while len(boxes) and len(np.unique(rows)) > most:
        centres, lengths = boxes.copy(), np.hypot(*boxes.T[:2])
        centres[:, :2] *= np.minimum(slack_mm / np.maximum(lengths, 1e-12), 1)[:, None]
        pairs = search.pairs(centres, np.full(len(marks), radius_mm), most)
        if pairs.max() > most:
            first = np.lexsort([np.abs(centres[:, 2]), lengths, -pairs])[0]
            best, most = centres[first], int(pairs[first])
            if wanted is not None:
                break
        spans = np.array([math.hypot(*half[:2]), half[2] * lever.max()])
        if spans.sum() <= _TOLERANCE * radius_mm:
            break
        hopeful = search.pairs(boxes, radius_mm + spans[0] + half[2] * lever, most) > most
        boxes = boxes[hopeful & (lengths <= slack_mm + spans[0])]
        for axis in (0, 1) if spans[0] >= spans[1] else (2,):
            half[axis] /= 2
            step = half * np.eye(3)[axis]
            boxes = np.vstack([boxes - step, boxes + step])
    return Placement(float(best[0]), float(best[1]), math.degrees(best[2])), most


class _Search(NamedTuple):
    """``rows`` and ``columns`` list the marks and accidentals that some placement could pair."""

    marks: Points
    accidentals: Points
    rows: np.ndarray
    columns: np.ndarray

    def pairs(self, placements: np.ndarray, radii: np.ndarray, beaten: int) -> np.ndarray:
        """At each placement: exact if above ``beaten``."""
        parts = np.array_split(placements, 1 + len(placements) * len(self.rows) // _MOST_VALUES)
        return np.concatenate([self._pairs(part, radii, beaten) for part in parts])

    def _pairs(self, placements: np.ndarray, radii: np.ndarray, beaten: int) -> np.ndarray:
        gaps = moved(self.marks, placements)[:, self.rows] - self.accidentals[self.columns]
        near = np.hypot(gaps[..., 0], gaps[..., 1]) <= radii[self.rows]
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        pairs = np.logical_or.reduceat(near, starts, axis=1).sum(axis=1)
        if len(np.unique(self.columns)) < len(self.columns):  # marks may want one accidental
            known: dict[bytes, int] = {}
            for index in np.flatnonzero(pairs > beaten):
                if (key := near[index].tobytes()) not in known:
                    table = np.zeros((len(self.marks), len(self.accidentals)), bool)
                    table[self.rows, self.columns] = near[index]
                    known[key] = most_pairs(table)
                pairs[index] = known[key]
        return pairs
