"""The square blocks on which the spatial factor w is constant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shoemodel.data.frame import Mask


def region_index(support: Any, block: int) -> Any:
    """Each cell's region, -1 outside the support, for a NumPy or a JAX array.

    Regions are the blocks that touch the support, row by row from the heel, left to right.
    """
    xp = support.__array_namespace__()
    rows, columns = support.shape
    padded = xp.pad(support, [(0, -rows % block), (0, -columns % block)])
    touched = padded.reshape(-1, block, padded.shape[1] // block, block).any(axis=(1, 3))
    numbers = xp.cumsum(touched.ravel().astype("int32")).reshape(touched.shape) - 1
    return xp.where(support, numbers.repeat(block, 0).repeat(block, 1)[:rows, :columns], -1)


@dataclass(frozen=True, eq=False)
class Regions:
    """The blocks that touch one support, as a prior on log w needs them. ``len`` counts them.

    Attributes:
        index: ``[rows, columns]``, each cell's region, or -1 outside the support.
        positions: ``[regions, 2]``, each one's block row and column.
        adjacency: ``[regions, regions]``, 1 where two share an edge, else 0.
    """

    index: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(cls, support: Mask, block: int = 10) -> "Regions":
        index = region_index(np.asarray(support, bool), block)
        cells = np.argwhere(index >= 0)
        _, first = np.unique(index[index >= 0], return_index=True)
        return cls(index, cells[first] // block)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def adjacency(self) -> np.ndarray:
        """1 where two regions share an edge, else 0."""
        steps = np.abs(self.positions[:, None] - self.positions[None]).sum(axis=-1)
        return (steps == 1).astype(float)
