"""How alike the two pictures are where they overlap, which tells a copy from a second print."""

import cv2
import numpy as np

from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.pictures import Impression, Scene
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import Floats

_PITCHES = (2.4, 1.2, 0.6)  # units a pixel
_DETAIL = (1.0, 3.0)  # pixels: the two blurs whose difference is compared
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 1e-4)


def detail_correlation(scene: Scene, impression: Impression, transform: Floats) -> float:
    """The correlation of the pictures' fine detail on the sole, at its greatest near a placement.

    ``transform`` is from the scene's pixels to the impression's, in the files. The search is ECC
    maximisation (Evangelidis and Psarakis, 2008), since landmarks place a print only roughly.
    """
    from_file = impression.to_upright @ np.linalg.inv(impression.scan.to_scan)
    matrix, correlation = from_file @ transform @ scene.scan.to_scan, 0.0
    for pitch in _PITCHES:
        onto, shape = geometry.zoom(1 / pitch) @ matrix, impression.shape(pitch)
        laid, used = (scene.view(image, onto, shape) for image in (scene.scan.grey, scene.used))
        both = (used > 0.98) & (impression.view(impression.outline, pitch) > 0.98)
        inner = geometry.grow(both, -3)
        if inner.sum() < 100:
            return 0.0
        known, laid = (
            _detail(a, both) for a in (impression.view(impression.scan.grey, pitch), laid)
        )
        laid *= np.sign(np.vdot(known[inner], laid[inner]))  # a negative is a copy too
        start, mask = np.eye(3, dtype=np.float32), inner.astype(np.uint8)
        try:
            correlation, moved = cv2.findTransformECC(
                known, laid, start, cv2.MOTION_HOMOGRAPHY, _STOP, mask, 1
            )
        except cv2.error:  # it gives up on pictures that are unlike
            return 0.0
        centred = geometry.shift(0.5, 0.5) @ np.linalg.inv(moved) @ geometry.shift(-0.5, -0.5)
        matrix = geometry.zoom(pitch) @ centred @ onto
    return float(correlation)


def _detail(grey: Grey, where: np.ndarray) -> Grey:
    """A difference of Gaussians, in which the edge of ``where`` leaves no trace."""
    fine, coarse = (
        geometry.blur(grey * where, sigma) / (geometry.blur(where, sigma) + 1e-6)
        for sigma in _DETAIL
    )
    return np.asarray((fine - coarse) * where, np.float32)
