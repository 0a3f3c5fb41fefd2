"""Padding data to a few sizes, so that datasets of about one size share their compiled code."""

import numpy as np

_SIZES_PER_DOUBLING = 4


def padded_size(size: int, step: int) -> int:
    """The next multiple of ``step``, or, once that is finer, of a quarter of a power of two.

    It depends on the size alone, so that a seed gives the same draws whatever ran before.
    """
    step = max(step, 2 ** (int(size).bit_length() - 1) // _SIZES_PER_DOUBLING)
    return max(-(-size // step), 1) * step


def padded(array: np.ndarray, size: int, fill: float | None = None, axis: int = 0) -> np.ndarray:
    """Lengthened along ``axis`` with ``fill``, or with copies of its last entry."""
    widths = [(0, 0)] * np.ndim(array)
    widths[axis] = (0, size - np.shape(array)[axis])
    if fill is None:
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=fill)
