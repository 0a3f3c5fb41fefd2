"""Improving a placement by Gauss-Newton steps, and scoring it."""

from dataclasses import dataclass

import cv2
import numpy as np

from shoemodel.data.frame import Points
from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.pictures import Impression, Scene
from shoemodel.scans.alignment.texture import Texture, texture_of
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import Floats

SIMILARITY, AFFINE, PERSPECTIVE = 4, 6, 8  # how many of the motions below are allowed
_BORDER, _LARGEST = 8, 1000  # pixels

_UNIT = np.eye(9).reshape(3, 3, 3, 3)  # [row, column] is the matrix with a single 1 there
_MOTIONS = np.array(
    [
        *(_UNIT[0, 2], _UNIT[1, 2]),  # shifts
        *(_UNIT[0, 0] + _UNIT[1, 1], _UNIT[1, 0] - _UNIT[0, 1]),  # a zoom and a turn
        *(_UNIT[0, 0] - _UNIT[1, 1], _UNIT[1, 0] + _UNIT[0, 1]),  # stretches
        *(_UNIT[2, 0], _UNIT[2, 1]),  # tilts
    ]
)


@dataclass(frozen=True)
class Placement:
    matrix: Floats  # from the scene's working pixels to the upright view
    sign: int  # -1 if the print is light where the impression is dark
    score: float  # the agreement, in about the standard deviations of a chance one
    coarse_score: float = 0.0  # the same for large features alone

    @property
    def merit(self) -> float:
        """For choosing a place: large features weigh more, since one fine rib fits any other."""
        return self.score + 1.5 * self.coarse_score


def velocities(points: Points, freedom: int) -> Floats:
    """How points move under each motion: ``[motion, point, axis]``."""
    moved = np.column_stack([points, np.ones(len(points))]) @ _MOTIONS[:freedom].transpose(0, 2, 1)
    return moved[..., :2] - points * moved[..., 2:]


class Refiner:
    """Fits placements to the impression's texture at one pitch.

    OpenCV's ECC has no similarity model, and gives up at the correlations of real scene prints.
    """

    def __init__(self, scene: Scene, impression: Impression, pitch: float) -> None:
        self.scene, self.pitch, self.target = scene, pitch, impression.texture(pitch)
        values = self.target.values
        self.shape = rows, columns = values.shape
        self._centred = geometry.zoom(2 / rows) @ geometry.shift(-columns / 2, -rows / 2)
        self._centred = self._centred @ self.target.to_pixels
        self._uncentred = np.linalg.inv(self._centred)
        y, x = np.indices(self.shape).reshape(2, -1) + 0.5
        points = np.column_stack([x - columns / 2, y - rows / 2]) * 2 / rows
        taps = np.array([[1, -8, 0, 8, -1]], np.float32) / 12 * rows / 2
        slope = np.column_stack([cv2.filter2D(values, -1, k).ravel() for k in (taps, taps.T)])
        self._slopes = (velocities(points, PERSPECTIVE) * slope).sum(axis=2).astype(np.float32)

    def source(self, matrix: Floats) -> Texture:
        """The scene's texture, with pixels about the size of the target's under this matrix."""
        factor = geometry.scale_at(matrix, self.scene.centre) / self.pitch
        if not matrix[2, :2].any() and factor * self.scene.extent < _LARGEST:
            return self.scene.texture(factor)
        # In perspective no one size serves, and of a wide view only a little is needed.
        onto = geometry.shift(_BORDER, _BORDER) @ self.target.to_pixels @ matrix
        shape = tuple(side + 2 * _BORDER for side in self.shape)
        grey, used = (
            self.scene.view(a, onto, shape) for a in (self.scene.scan.grey, self.scene.used)
        )
        return texture_of(grey, used, onto)

    def laid(self, matrix: Floats, source: Texture) -> Grey:
        """The scene's texture on the impression's."""
        onto = self.target.to_pixels @ matrix @ np.linalg.inv(source.to_pixels)
        return geometry.warp(source.values, onto, self.shape)

    def score(self, laid: Grey) -> float:
        spread = np.vdot(laid * laid, self.target.energy)
        return float(np.vdot(laid, self.target.values) / np.sqrt(spread + 100)) / 2

    def refine(
        self, start: Placement, freedom: int, steps: int = 5, source: Texture | None = None
    ) -> Placement:
        source, matrix, sign = source or self.source(start.matrix), start.matrix, start.sign
        laid = self.laid(matrix, source)
        score, slopes = sign * self.score(laid), self._slopes[:freedom]
        # The score curves where the two agree, and as much as they agree.
        agreement = geometry.blur(sign * laid * self.target.values, 8.0).clip(0)
        weight = (agreement / (self.target.energy + 0.2)).ravel()[::3]
        curvature = ((slopes[:, ::3] * weight) @ slopes[:, ::3].T).astype(float)
        if score <= 0 or not curvature.trace() > 0:
            return Placement(matrix, sign, score)
        inverse = np.linalg.inv(curvature + 1e-5 * curvature.trace() * np.eye(freedom))
        length = 1.5
        for _ in range(steps):
            step = length * inverse @ (sign * (slopes @ laid.ravel()))
            motion = np.eye(3) + (step @ _MOTIONS[:freedom].reshape(freedom, 9)).reshape(3, 3)
            moved = self._uncentred @ motion @ self._centred @ matrix
            trial = self.laid(moved, source)
            gain = sign * self.score(trial) - score
            if gain > 0:
                matrix, laid, score = moved, trial, score + gain
                if gain < 0.005:
                    break
            else:
                length /= 3
        return Placement(matrix, sign, score)
