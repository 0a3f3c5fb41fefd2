"""The frame that every sole is drawn in.

Grid coordinates have their origin at the bottom left, toe up. Images are indexed
``[row, column]`` with row 0 at the heel end, so cell ``[j, i]`` is ``(i, i+1] x (j, j+1]``.
"""

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Points = NDArray[np.float64]

WIDTH, HEIGHT = 100, 200
SHAPE = (HEIGHT, WIDTH)
DEFAULT_LENGTH_MM = 300.0
PAPER_REACH = 3  # how many cells an accidental can lie from where it arose

# The frame's extent in sole lengths. It does not depend on the number of cells.
FRAME_WIDTH, FRAME_HEIGHT = 0.5, 1.2
HEEL_Y = HEIGHT / 2 * (1 - 1 / FRAME_HEIGHT)
TOE_Y = HEIGHT - HEEL_Y


def cell_size_mm(length_mm: float, shape: tuple[int, ...] = SHAPE) -> Points:
    """A cell's width and height: 1.5 by 1.8 mm for a 300 mm sole on the standard grid."""
    rows, columns = shape
    return length_mm * np.array([FRAME_WIDTH / columns, FRAME_HEIGHT / rows])


def cells_of(points: Points) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The row and column of each ``(x, y)``. Points off the grid give indices off the grid."""
    columns, rows = (np.ceil(points).astype(np.int64) - 1).T
    return rows, columns


def values_at(mask: Mask, points: Points, pad: int = 0) -> Mask:
    """``mask`` under each point, False off it. ``pad`` is the mask's margin around the grid."""
    rows, columns = cells_of(np.clip(points + pad, -1, max(mask.shape) + 1))
    inside = (rows >= 0) & (rows < mask.shape[0]) & (columns >= 0) & (columns < mask.shape[1])
    return inside & mask[np.where(inside, rows, 0), np.where(inside, columns, 0)]


def within_reach(support: Mask, points: Points, reach: int) -> Mask:
    """Whether each point lies at most ``reach`` cells from the support, along both axes."""
    side = 2 * reach + 1
    near = np.pad(support, 2 * reach)
    for _ in "yx":  # one axis at a time, which is many times faster than by windows
        near = np.any([near[step : len(near) - side + 1 + step] for step in range(side)], axis=0).T
    return values_at(near, points, pad=reach)
