"""What is compared: a picture with its shading removed and its local spectrum flattened.

Each band of size and direction is divided by its own strength nearby. So a faint patch counts like
a dark one, and a ruler, a tile's joint or a run of parallel ribs, which fill few bands, count for
less than tread that could lie in only one place. Chance agreement is then close to Gaussian.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from shoemodel.scans.alignment.geometry import blur
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import Floats

_WAVELENGTHS = (3.5, 7.0, 14.0)  # pixels
_WEIGHTS = (1.0, 0.9, 0.5)
_DIRECTIONS = 6
_NEARBY = 5.0  # pixels
_FLOOR = 0.15  # of the mean energy: blank ground is not amplified to the strength of tread


@dataclass(frozen=True)
class Texture:
    values: Grey  # zero outside the part in use
    energy: Grey  # the local mean of their squares
    to_pixels: Floats  # from the coordinates of its picture


def texture_of(grey: Grey, used: Grey, to_pixels: Floats) -> Texture:
    """``used`` is the share of each pixel that counts; its edge leaves no trace."""
    rows, columns = grey.shape
    weight = (used > 0.95).astype(np.float32)
    shading = blur(grey * weight, 5.0) / np.maximum(blur(weight, 5.0), 1e-3)
    shape = tuple(4 * cv2.getOptimalDFTSize(side // 4 + 3) for side in grey.shape)
    detail = np.zeros(shape, np.float32)
    detail[:rows, :columns] = (grey - shading) * weight
    spectrum = cv2.dft(detail)

    def reduced(image: np.ndarray) -> np.ndarray:
        small = cv2.resize(image, (shape[1] // 4, shape[0] // 4), interpolation=cv2.INTER_AREA)
        return cv2.GaussianBlur(small, (0, 0), _NEARBY / 4)

    cover = reduced(np.pad(weight, [(0, shape[0] - rows), (0, shape[1] - columns)]))
    total = np.zeros(shape, np.float32)
    for filters, share in zip(_filters(shape), _WEIGHTS, strict=True):
        bands = [cv2.idft(spectrum * f, flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE) for f in filters]
        energies = np.array([reduced(band * band) for band in bands])
        # The constant keeps the rounding of a blank picture from becoming texture.
        floor = _FLOOR * energies.mean() / max(cover.mean(), 1e-6) + 1e-8
        for band, energy in zip(bands, energies / np.maximum(cover, 0.1), strict=True):
            total += band * cv2.resize(share / np.sqrt(energy + floor), shape[::-1])
    values = (total[:rows, :columns] / np.float32(np.sqrt(_DIRECTIONS))).clip(-2.5, 2.5) * weight
    return Texture(values, blur(values * values, 3.0), to_pixels)


@lru_cache(maxsize=4)
def _filters(shape: tuple[int, ...]) -> list[list[Grey]]:
    """Log-Gabor filters by size and direction, laid out like OpenCV's packed real spectrum."""
    rows, columns = shape
    across = np.tile((np.arange(columns, dtype=np.float32) + 1) // 2 / columns, (rows, 1))
    down = np.tile(np.fft.fftfreq(rows).astype(np.float32)[:, None], (1, columns))
    down[:, [0, -1]] = ((np.arange(rows) + 1) // 2 / rows)[:, None]
    octave = np.log2(np.maximum(np.hypot(across, down), 1e-6))
    sector = np.arctan2(down, across) * np.float32(_DIRECTIONS / np.pi)

    def bump(offset: np.ndarray) -> np.ndarray:
        return np.cos(np.float32(np.pi / 2) * np.minimum(abs(offset), 1)) ** 2

    half = _DIRECTIONS / 2
    fans = [bump((sector - k + half) % _DIRECTIONS - half) for k in range(_DIRECTIONS)]
    rings = [bump(octave + np.float32(np.log2(length))) for length in _WAVELENGTHS]
    return [[ring * fan for fan in fans] for ring in rings]
