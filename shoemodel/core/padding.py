"""Padding data to a few sizes, so that datasets of about one size share their compiled code."""

import numpy as np


def padded_size(size: int, step: int, sizes_per_doubling: int = 4) -> int:
    """The next multiple of ``step``, or of the gap between sizes at this power of two, if larger.

    It depends on the size alone, so that a seed gives the same draws whatever ran before.
    """
    step = max(step, 2 ** (int(size).bit_length() - 1) // sizes_per_doubling)
    return max(-(-size // step), 1) * step


def padded_shoes(count: int, step: int) -> int:
    """Splits of one dataset differ less in their shoes than in their accidentals."""
    return padded_size(count, step, sizes_per_doubling=8)


def padded(array: np.ndarray, size: int, fill: float | None = None, axis: int = 0) -> np.ndarray:
    """Lengthened along ``axis`` with ``fill``, or with copies of its last entry."""
    widths = [(0, 0)] * np.ndim(array)
    widths[axis] = (0, size - np.shape(array)[axis])
    if fill is None:
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=fill)
