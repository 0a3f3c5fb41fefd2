"""How much of each pixel is inked, whatever the lighting."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from shoemodel.data.frame import Mask
from shoemodel.scans.image import Grey, resize
from shoemodel.scans.sheets import Sheet

LEAST_CONTRAST = 0.02
_GROUND_SIDE = 160  # pixels: lighting varies slowly
_WIDEST_INK = 0.36  # of the sole's length, or else the sheet's: a plain sole's forefoot


def contrast_on(grey: Grey, sheet: Sheet, sole: Mask | None = None, length: float = 0) -> Grey:
    """How much darker than its ground each pixel is, as a share of the ground's lightness.

    ``sole`` is roughly where the sole lies and ``length`` its length in pixels, if they are known.
    Masks may be of any resolution.
    """
    tone = 1 - grey if sheet.light_on_dark else grey
    scale = min(1.0, _GROUND_SIDE / max(grey.shape))
    small = tuple(max(1, round(side * scale)) for side in grey.shape)
    inside = resize(sheet.region, grey.shape) > 0.99
    region, even = (resize(mask, small) > 0.99 for mask in (sheet.region, sheet.even))
    printed = region if sole is None else region & (resize(sole, small) > 0.5)
    # A faint print's edges are so weak that its solid parts can pass for even ground.
    ground = _ground(
        resize(tone, small),
        region,
        even if sole is None else even & ~printed,
        printed,
        length * scale,
    )
    contrast = 1 - tone / np.maximum(resize(ground, grey.shape), 1e-3)
    return (contrast * inside).astype(np.float32)


def full_ink(contrast: Grey) -> float:
    """The contrast of well inked pixels among these, or 0 if none stands out."""
    if contrast.size == 0 or np.ptp(contrast.clip(0, None)) < LEAST_CONTRAST:
        return 0.0
    values = contrast.clip(0, None).ravel()
    level = float(np.percentile(values[values >= threshold_otsu(values)], 80))
    return level if level >= LEAST_CONTRAST else 0.0


def _ground(tone: Grey, inside: Mask, even: Mask, printed: Mask, length: float) -> Grey:
    """The sheet's tone as it would be with no print."""
    if not inside.any():
        return tone
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    tone = tone[tuple(nearest)]
    side = np.ptp(np.argwhere(inside), axis=0).max() + 1
    window = int(min(_WIDEST_INK * max(side, length), 2 * side)) | 1
    # Repeating the edge keeps a shadow that runs off the sheet from being taken for ink.
    padded = np.pad(tone, window, mode="edge")
    ground = ndimage.grey_closing(padded, window)[window:-window, window:-window]
    # A closing rides on the peaks of the noise and bridges hollows, so settle it on bare pixels.
    for _ in range(2):
        contrast = 1 - tone / np.maximum(ground, 1e-3)
        level = full_ink(contrast[printed])
        blank = contrast <= max(0.07 * level, np.percentile(contrast[inside], 25))
        shaded = even & (contrast <= 0.6 * level)
        ground = _spread(tone, inside & (blank | shaded), 0.012 * side, ground)
    return ground


def _spread(tone: Grey, bare: Mask, sigma: float, fallback: Grey) -> Grey:
    """A local mean of the bare pixels, from farther off where there are none near."""
    weight, total = np.full_like(tone, 1e-6), 1e-6 * fallback
    for width, trust in ((sigma, 1.0), (5 * sigma, 0.02)):
        weight += trust * ndimage.gaussian_filter(bare.astype(np.float32), width, mode="nearest")
        total += trust * ndimage.gaussian_filter(tone * bare, width, mode="nearest")
    return total / weight
