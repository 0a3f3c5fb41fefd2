"""How the discs around marks cover the grid's cells."""

from typing import NamedTuple

import numpy as np

from shoemodel.data.frame import Points
from shoemodel.evidence.features import components

_STRIP = 32  # rows; the work on a strip grows with the square of their number


class Pieces(NamedTuple):
    """The pieces into which discs cut cells. A piece lies in one cell and in one set of discs.

    Cells are counted from 0 and may lie off the grid.
    """

    discs: np.ndarray  # [pieces, marks], whether the piece lies in each mark's disc
    rows: np.ndarray
    columns: np.ndarray
    shares: np.ndarray  # of the cell's area


def overlapping_groups(marks: Points, radius_mm: float, cell_mm: Points) -> list[np.ndarray]:
    """The marks' indices, grouped so that discs of different groups do not overlap."""
    gaps = (marks[:, None] - marks[None]) * cell_mm
    overlap = np.hypot(gaps[..., 0], gaps[..., 1]) < 2 * radius_mm
    labels = components(overlap)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def disc_pieces(marks: Points, radius_mm: float, cell_mm: Points) -> Pieces:
    """Exact areas, for marks in grid coordinates and cells ``cell_mm`` wide and tall.

    The plane is cut into vertical slabs at every x where two boundaries (circles and grid lines)
    meet. Within a slab the boundaries keep their order, and each has a closed-form integral.
    """
    centres, height = marks * cell_mm, cell_mm[1]
    lines = height * np.arange(
        np.floor((centres[:, 1].min() - radius_mm) / height),
        np.ceil((centres[:, 1].max() + radius_mm) / height) + 1,
    )
    strips = (
        _strip_pieces(centres, radius_mm, cell_mm, lines[start : start + _STRIP + 1])
        for start in range(0, len(lines) - 1, _STRIP)
    )
    return Pieces(*map(np.concatenate, zip(*strips, strict=True)))


def _strip_pieces(centres: Points, radius: float, cell_mm: Points, lines: np.ndarray) -> Pieces:
    width, height = cell_mm
    cuts = _cuts(centres, radius, lines, width)
    middle, span = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)[:, None]

    # Mean heights over a slab order its boundaries, even where two touch at the slab's middle.
    offset = np.clip((cuts[:, None] - centres[:, 0]) / radius, -1, 1)
    half = np.diff(offset * np.sqrt(1 - offset**2) + np.arcsin(offset), axis=0) * radius**2 / 2
    half /= span
    lower, upper = centres[:, 1] - half, centres[:, 1] + half
    levels = np.sort(np.hstack([lower, upper, np.tile(lines, (len(middle), 1))]), axis=1)
    levels = np.clip(levels, lines[0], lines[-1])
    areas = np.diff(levels, axis=1) * span
    slab, band = np.nonzero(areas > 1e-12 * radius**2)
    y = (levels[slab, band] + levels[slab, band + 1]) / 2
    inside = (lower[slab] < y[:, None]) & (y[:, None] < upper[slab])

    cells = np.floor(np.column_stack([y / height, middle[slab] / width])).astype(np.int64)
    covered = inside.any(axis=1)
    keys = np.hstack([cells, np.packbits(inside, axis=1)])[covered]
    _, first, piece = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(piece.ravel(), areas[slab, band][covered]) / (width * height)
    return Pieces(inside[covered][first], keys[first, 0], keys[first, 1], shares)


def _cuts(centres: Points, radius: float, lines: np.ndarray, width: float) -> np.ndarray:
    x, y = centres.T
    left, right = x.min() - radius, x.max() + radius
    cuts = [x - radius, x + radius, width * np.arange(np.ceil(left / width), right / width)]

    mark, line = np.nonzero(np.abs(lines - y[:, None]) < radius)
    chord = np.sqrt(radius**2 - (lines[line] - y[mark]) ** 2)
    cuts += [x[mark] - chord, x[mark] + chord]

    distance = np.hypot(x[:, None] - x, y[:, None] - y)
    one, other = np.nonzero((distance > 0) & (distance < 2 * radius))
    across = np.sqrt(radius**2 / distance[one, other] ** 2 - 0.25) * (y[one] - y[other])
    cuts.append((x[one] + x[other]) / 2 + across)

    ordered = np.sort(np.concatenate(cuts))
    return ordered[np.diff(ordered, prepend=-np.inf) > 1e-9 * radius]
