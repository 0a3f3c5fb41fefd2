"""Where in its cell an accidental lies.

A cell on the edge of a lug is only partly rubber, and real accidentals keep to that part. In a fit
with the variable ``lean``, that share of accidentals follows the contact around their cell. The
others are uniform in it, as all are in any other fit.
"""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import Mask, Points, cells_of
from shoemodel.model.simulate import EDGE

LEAN = "lean"
PARTS = 4  # along each side of a cell; the density is constant on a part

_BLUR = 0.6  # cells
_MARGIN = 2  # from here on, a cell off the grid has no contact around it
_BITS = 2 ** np.arange(9).reshape(3, 3)


def _densities() -> np.ndarray:
    """``[neighbourhoods, part rows, part columns]``, each of mean 1: blurred contact, squared."""
    gaps = (np.arange(PARTS)[:, None] + 0.5) / PARTS - 0.5 - np.arange(-1, 2)
    taps = np.exp(-((gaps / _BLUR) ** 2) / 2)
    neighbourhoods = np.arange(2**9)[:, None, None] & _BITS > 0
    heights = (taps @ neighbourhoods @ taps.T) ** 2
    heights[0] = 1
    return heights / heights.mean(axis=(1, 2), keepdims=True)


_DENSITIES = _densities()
_RUNNING = np.cumsum(_DENSITIES) / PARTS**2  # neighbourhood n takes up the stretch from n to n + 1


class Leaning:
    """The law of an accidental that leans, given its cell, on one contact surface."""

    def __init__(self, contact: Mask) -> None:
        padded = np.pad(np.asarray(contact, bool), _MARGIN).astype(int)
        self._neighbourhoods = ndimage.correlate(padded, _BITS, mode="constant")

    def on_parts(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The density per cell, on the grid of parts. Parts may lie off the grid."""
        around = self._around(rows // PARTS, columns // PARTS)
        return _DENSITIES[around, rows % PARTS, columns % PARTS]

    def at(self, points: Points) -> np.ndarray:
        return self.on_parts(*cells_of(points * PARTS))

    def applied(self, rng: np.random.Generator, points: Points, lean: np.ndarray | float) -> Points:
        """Points that are uniform in their cells, with the share ``lean`` of them placed anew."""
        leans = rng.random(points.shape[:-1]) < lean
        rows, columns = cells_of(points[leans])
        first = self._around(rows, columns)
        found = np.searchsorted(_RUNNING, first + rng.random(len(first))) - first * PARTS**2
        up, across = np.divmod(np.clip(found, 0, PARTS**2 - 1), PARTS)
        corners = np.column_stack([columns + across / PARTS, rows + up / PARTS])
        placed = points.copy()
        placed[leans] = corners + rng.uniform(EDGE, 1 / PARTS - EDGE, corners.shape)
        return placed

    def _around(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        height, width = self._neighbourhoods.shape
        return self._neighbourhoods[
            np.clip(rows + _MARGIN, 0, height - 1), np.clip(columns + _MARGIN, 0, width - 1)
        ]
