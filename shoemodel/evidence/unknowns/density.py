"""Where a fit expects one mark, averaged over shoes, as a map that can be read anywhere."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shoemodel.core.lean import PARTS
from shoemodel.data.frame import Mask, Points
from shoemodel.evidence.importance.weights import BATCH, PosteriorOnSole, Weights

FLOOR = 0.05  # of the uniform density: dirt lies anywhere, and so no mark is rare beyond measure
_MARGIN = 8  # cells around the kernel's reach, for most of a blur


@dataclass(frozen=True, eq=False)
class MarkDensity:
    """Per cell area, on the parts of the cells of the grid and of a margin around it."""

    errors_mm: np.ndarray  # the position errors that have a map, rising
    maps: np.ndarray  # [errors, rows, columns]
    cells: np.ndarray  # the share of accidentals that land in each cell
    margin: int
    floor: float
    factor: np.ndarray  # for each cell, from the tread's hot spots

    @classmethod
    def of(
        cls, posterior: PosteriorOnSole, errors_mm: np.ndarray, cell_mm: Points
    ) -> "MarkDensity":
        reach, (each, kernels, _) = posterior.family.reach, typical_shoes(posterior)
        weights = np.zeros(posterior.support.shape)
        weights[posterior.support] = (each / each.sum(axis=1, keepdims=True)).mean(axis=0)
        margin, moves = _MARGIN + reach, np.abs(np.arange(-reach, reach + 1))
        uniform, *leaning = (
            ndimage.convolve(np.pad(weights, margin), kernel[moves][:, moves], mode="constant")
            for kernel in kernels.mean(axis=0).reshape(-1, reach + 1, reach + 1)
        )
        parts = _in_parts(uniform)
        if posterior.leaning is not None:
            rows, columns = (np.arange(size) - margin * PARTS for size in parts.shape)
            parts += _in_parts(leaning[0]) * posterior.leaning.on_parts(rows[:, None], columns)
        maps = [
            ndimage.gaussian_filter(parts, error / cell_mm[::-1] * PARTS, mode="constant")
            for error in errors_mm
        ]
        cells, floor = uniform + sum(leaning), FLOOR / posterior.support.sum()
        return cls(errors_mm, np.array(maps), cells, margin, floor, np.ones_like(cells))

    def times(self, factor: np.ndarray) -> "MarkDensity":
        """With each cell's accidentals multiplied by this, and their sum kept."""
        padded = np.pad(factor, self.margin, mode="edge")
        return replace(self, factor=padded / (padded * self.cells).sum())

    def __call__(self, points: np.ndarray, error_mm: np.ndarray | float) -> np.ndarray:
        """At points ``[..., 2]`` in grid coordinates, on the map with the nearest error."""
        level = np.searchsorted(np.sqrt(self.errors_mm[1:] * self.errors_mm[:-1]), error_mm)
        _, height, width = self.maps.shape
        columns, rows = np.moveaxis(np.ceil((points + self.margin) * PARTS).astype(int) - 1, -1, 0)
        rows, columns = np.clip(rows, 0, height - 1), np.clip(columns, 0, width - 1)
        factor = self.factor[rows // PARTS, columns // PARTS]
        return self.maps[level, rows, columns] * factor + self.floor

    def share_in(self, mask: Mask) -> float:
        return float((self.cells * np.pad(mask, self.margin)).sum())


def typical_shoes(posterior: PosteriorOnSole) -> Weights:
    """From evenly spaced draws, with no field: it is as likely to raise one place as another."""
    count = min(BATCH, posterior.draws)
    draws = np.arange(count) * posterior.draws // count
    return posterior.weights(draws, np.zeros((count, posterior.noise_size)))


def _in_parts(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(PARTS, axis=0).repeat(PARTS, axis=1).astype(np.float32)
