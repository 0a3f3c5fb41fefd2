"""Angles and scales at which two power spectra share their peaks (the Fourier-Mellin method).

Fine ribs and grids vanish at the resolution at which every pose can be tried. Their peaks do not
depend on position, and so name the few poses that are worth trying at a finer one.
"""

import cv2
import numpy as np
from scipy import ndimage

from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.pictures import Impression, Scene
from shoemodel.scans.image import Grey

_SIDE = 768
_ANGLES = 120  # in a half turn
_STEP = 0.02  # of log frequency
_FREQUENCIES = np.exp(np.arange(np.log(0.015), np.log(0.4), _STEP))  # cycles a pixel
_PITCH = 0.6


def likely_poses(
    scene: Scene, impression: Impression, least: float, most: float, count: int
) -> list[tuple[float, float]]:
    """Pairs of a scale within these limits and an angle, as ``Search.sweep`` takes them."""
    grey, used, _ = scene.trimmed
    factor = min(1.0, _SIDE / max(grey.shape))
    source = _peaks(*(geometry.rescale(image, factor)[0] for image in (grey, used)))
    target = _peaks(*(impression.view(a, _PITCH) for a in (impression.grey, impression.outline)))
    shape = (_ANGLES, 2 * len(_FREQUENCIES))
    spectrum = np.fft.rfft2(source, shape).conj()
    mirrored = np.roll(target[::-1], 1, axis=0)
    fit = np.max(
        [np.fft.irfft2(np.fft.rfft2(t, shape) * spectrum, shape) for t in (target, mirrored)],
        axis=0,
    )
    scales = factor * _PITCH * np.exp(-_STEP * np.fft.fftfreq(shape[1], 1 / shape[1]))
    tops = (fit == ndimage.maximum_filter(fit, 3, mode="wrap")) & (scales > least) & (scales < most)
    order = np.argwhere(tops)[np.argsort(-fit[tops])[:count]]
    return [(float(scales[column]), np.pi * row / _ANGLES) for row, column in order]


def _peaks(grey: Grey, used: Grey) -> Grey:
    """How far the power stands above its surroundings, by angle and log frequency."""
    weight = (used > 0.95).astype(np.float32)
    detail = (grey - geometry.blur(grey * weight, 10) / (geometry.blur(weight, 10) + 1e-3)) * weight
    energy = geometry.blur(detail**2, 12)
    detail /= np.sqrt(energy + 0.3 * energy.mean() + 1e-8)
    power = np.fft.fftshift(abs(np.fft.fft2(detail, (_SIDE, _SIDE))) ** 2)
    # Sampled finely and then averaged, for the high frequencies have many cells to a bin.
    angles = np.pi * (np.arange(3 * _ANGLES) - 1) / (3 * _ANGLES)
    x, y = (
        (_SIDE / 2 + _SIDE * np.outer(f(angles), _FREQUENCIES)).astype(np.float32)
        for f in (np.cos, np.sin)
    )
    polar = cv2.remap(geometry.blur(power, 1.5), x, y, cv2.INTER_LINEAR)
    level = np.log(polar.reshape(_ANGLES, 3, -1).mean(axis=1) + 1e-6)
    level -= np.median(level, axis=0)
    return level - ndimage.gaussian_filter(level, (4, 7), mode=("wrap", "nearest"))
