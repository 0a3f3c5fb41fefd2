"""The affine map from a scan to the frame, and resampling through it."""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import HEEL_Y, HEIGHT, SHAPE, TOE_Y, WIDTH, Points
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import Floats, Outlines
from shoemodel.scans.reference import CELL

AXIS_X = WIDTH / 2  # JESA's examiners put the heel and the toe on the frame's middle line
ENDS = np.array([[AXIS_X, HEEL_Y], [AXIS_X, TOE_Y]])
_SAMPLES = 4  # a side of each cell


def apply(matrix: np.ndarray, points: Points) -> Points:
    """Send ``(x, y)`` points through a 3 by 3 matrix. Past its horizon, they go far off."""
    moved = points @ matrix[:2, :2].T + matrix[:2, 2]
    if len(matrix) == 2 or np.allclose(matrix[2], [0, 0, 1], rtol=0, atol=1e-12):
        return moved
    return moved / np.maximum(points @ matrix[2, :2] + matrix[2, 2], 1e-9)[..., None]


def from_ends(heel: Floats, toe: Floats, mirror: bool) -> Floats:
    """The map from square pixels, y down, that puts these points at the frame's heel and toe."""
    along = (toe - heel) / np.sum((toe - heel) ** 2)
    across = np.array([-along[1], along[0]]) * (-1 if mirror else 1)
    linear = np.array([across, along]) / CELL[:, None]
    return np.vstack([np.column_stack([linear, ENDS[0] - linear @ heel]), [0, 0, 1]])


def from_outline(
    outline: Outlines, *, turn: bool, mirror: bool, centre_x: float, lean: float
) -> Floats:
    """The map that gives an outline the frame's length, this centre, and this lean (radians).

    ``turn`` takes the other end for the toe.
    """
    angle = np.arctan2(*outline.along[0, ::-1]) + np.pi * turn + (lean if mirror else -lean)
    along = np.array([np.cos(angle), np.sin(angle)])
    centre = outline.centre[0]
    stations = (outline.corners[0] - centre) @ along
    matrix = from_ends(centre + stations.min() * along, centre + stations.max() * along, mirror)
    matrix[0, 2] += centre_x - AXIS_X
    return matrix


def to_cells(image: np.ndarray, matrix: Floats, smoothing: float = 0.0) -> Grey:
    """The mean of ``image`` over each cell, after a Gaussian blur of ``smoothing`` cell widths."""
    x, y = np.meshgrid(np.arange(WIDTH * _SAMPLES), np.arange(HEIGHT * _SAMPLES))
    fine = (np.column_stack([x.ravel(), y.ravel()]) + 0.5) / _SAMPLES
    source = apply(np.linalg.inv(matrix), fine) - 0.5
    samples = ndimage.map_coordinates(
        image.astype(np.float32), source.T[::-1], order=1, mode="grid-constant"
    ).reshape(x.shape)
    if smoothing:
        samples = ndimage.gaussian_filter(samples, smoothing * _SAMPLES * CELL[0] / CELL[::-1])
    return samples.reshape(SHAPE[0], _SAMPLES, SHAPE[1], _SAMPLES).mean(axis=(1, 3))
