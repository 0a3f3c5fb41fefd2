"""Where a placed print agrees with the impression, and how far its patches are displaced."""

from dataclasses import dataclass

import cv2
import numpy as np

from shoemodel.data.frame import Mask
from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.refine import Placement, Refiner

_PATCH = 24  # pixels a side
_REACH = 4  # pixels that a patch may move
_CLEAR = 3.0  # a patch's score, from which its best shift is believed
_UNSURE = 1.0  # units: the misfit that is assumed until patches show another


@dataclass(frozen=True)
class Agreement:
    where: Mask  # in the refiner's pixels
    misfit: float  # units along each axis: what no one transform can take out


def agreement_of(placement: Placement, refiner: Refiner) -> Agreement:
    laid = placement.sign * refiner.laid(placement.matrix, refiner.source(placement.matrix))
    target = refiner.target
    rows, columns = laid.shape
    cell = _PATCH // 2
    grid = (-(-columns // cell), -(-rows // cell))

    def patch_sums(image: np.ndarray) -> np.ndarray:
        cells = cv2.resize(image, grid, interpolation=cv2.INTER_AREA) * image.size / np.prod(grid)
        return cells[1:, 1:] + cells[1:, :-1] + cells[:-1, 1:] + cells[:-1, :-1]

    side, padded = 2 * _REACH + 1, np.pad(target.values, _REACH)
    scores = np.array(
        [
            patch_sums(laid * padded[y : y + rows, x : x + columns])
            for y, x in np.ndindex(side, side)
        ]
    ).reshape(side**2, -1)
    scores /= 2 * np.sqrt(patch_sums(laid * laid * target.energy).ravel() + 20)
    moves = np.indices((side, side)).reshape(2, -1).T - _REACH
    # A patch of parallel ribs fits anywhere along them, and then stays where it is.
    best = (scores * (1 - 0.015 * (moves**2).sum(axis=1))[:, None]).argmax(axis=0)
    peak = scores.max(axis=0)
    near = (abs(moves[:, None] - moves[best]) <= 1).all(axis=2)
    weight = near * scores.clip(0) ** 2 + 1e-12
    offsets = weight.T @ moves / weight.sum(axis=0)[:, None] * refiner.pitch
    clear = offsets[peak > _CLEAR]
    misfit = np.sqrt(((clear**2).sum() / 2 + _UNSURE**2) / (len(clear) + 1))

    local = geometry.blur(laid * target.values, 8.0)
    where = local > max(0.25 * float(np.percentile(local, 99)), 0)
    return Agreement(_without_specks(where, local), float(misfit))


def _without_specks(where: Mask, local: np.ndarray) -> Mask:
    """Chance agreement comes in small, weak islands."""
    _, labels = cv2.connectedComponents(where.astype(np.uint8))
    mass = np.bincount(labels.ravel(), (local * where).ravel())
    return where & (mass >= 0.08 * mass.max())[labels]
