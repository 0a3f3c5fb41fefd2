"""Generated soles in the frame: an outline, a tread, an arch, wear and uneven inking."""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import FRAME_HEIGHT, FRAME_WIDTH, SHAPE, Mask
from shoemodel.data.support import without_gaps
from shoemodel.errors import InputError
from shoemodel.synthetic.treads import TREADS, SolePoints

# Lengths are in 200ths of the sole's length: x as on the standard grid, ``along`` from the heel.
_LENGTH = 200.0
_KNOTS = np.linspace(0, _LENGTH, 11)
_LEFT = np.array([25, 23, 21.5, 21, 20, 16.5, 10, 9.5, 15, 24, 32])
_RIGHT = np.array([72, 74, 74.5, 73, 67, 67, 78, 81.5, 80, 75, 69])
_MOST_WIDENING = 3.0


def generate_sole(
    rng: np.random.Generator, *, shape: tuple[int, ...] = SHAPE, tread: str | None = None
) -> Mask:
    """A right sole seen from below, with row 0 at the heel and the arch on the right.

    The same generator state gives the same sole at any ``shape``. ``tread`` names one of
    ``TREADS``; by default it is random, and the heel may have another.
    """
    if tread is not None and tread not in TREADS:
        raise InputError(f"tread is {tread!r}; choose one of {', '.join(TREADS)}.")
    x, along = _axes(shape)
    centre, half_width = _outline(
        along,
        widening=float(np.clip(rng.normal(0, 1.8), -_MOST_WIDENING, _MOST_WIDENING)),
        wobble=rng.uniform(-2, 2, (2, len(_KNOTS))),
        toe=rng.uniform(1.9, 3.0),
    )
    inside = np.abs(x - centre) < half_width
    surface = SolePoints(
        (x - (centre + 46) / 2).astype(np.float32),
        np.broadcast_to(along, shape).astype(np.float32),
        _distance_within(inside).astype(np.float32),
    )
    height = _tread(rng, surface, tread)
    # Worn tread flattens and closes its grooves; where the sole lifts, less of it prints.
    height += _wear(rng, x, along) - _lift(rng, x, along, surface)
    height += rng.uniform(0.08, 0.24) * _noise(rng, x, along, scale=14) - rng.uniform(0, 0.36)
    height += rng.uniform(0.08, 0.26) * _noise(rng, x, along, scale=1.4)
    return inside & (height > 0)


def sole_envelope(shape: tuple[int, ...] = SHAPE) -> Mask:
    """A smooth region that holds every generated sole."""
    x, along = _axes(shape)
    centre, half_width = _outline(along, _MOST_WIDENING, np.zeros((2, len(_KNOTS))), toe=3.0)
    return without_gaps(_distance_within(np.abs(x - centre) >= half_width) <= 3.5)


def _axes(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Pixel centres, as a row of x and a column of distances from the heel."""
    rows, columns = shape
    x = (np.arange(columns) + 0.5) / columns * FRAME_WIDTH * _LENGTH
    along = (((np.arange(rows) + 0.5) / rows - 0.5) * FRAME_HEIGHT + 0.5) * _LENGTH
    return x[None, :], along[:, None]


def _distance_within(mask: Mask) -> np.ndarray:
    pixel = _LENGTH * np.array([FRAME_HEIGHT, FRAME_WIDTH]) / np.array(mask.shape)
    return ndimage.distance_transform_edt(mask, sampling=pixel)


def _outline(
    along: np.ndarray, widening: float, wobble: np.ndarray, toe: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centre line and half-width. ``toe`` runs from 2, an ellipse, upward to square."""
    weights = np.exp(-0.5 * ((np.clip(along, 0, _LENGTH) - _KNOTS) / 11) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    left = (weights @ (_LEFT + wobble[0]))[:, None] - widening
    right = (weights @ (_RIGHT + wobble[1]))[:, None] + widening
    heel_cap = (1 - np.clip(1 - along / 24, 0, 1) ** 2.3) ** (1 / 2.3)
    toe_cap = (1 - np.clip(1 - (_LENGTH - along) / 26, 0, 1) ** toe) ** (1 / toe)
    return (left + right) / 2, (right - left) / 2 * heel_cap * toe_cap


def _tread(rng: np.random.Generator, surface: SolePoints, name: str | None) -> np.ndarray:
    patterns = list(TREADS.values())
    height = (TREADS[name] if name else patterns[rng.integers(len(patterns))])(rng, surface)
    if name is None and rng.random() < 0.35:
        heel = patterns[rng.integers(len(patterns))](rng, surface)
        height = np.where(surface.along < 75, heel, height)
    if rng.random() < 0.3:
        rim = rng.uniform(3.5, 6)
        height = np.where(surface.depth < rim, 0.6, np.minimum(height, surface.depth - rim - 1.5))
    return np.clip(height, -0.8, 0.7)


def _wear(rng: np.random.Generator, x: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Greatest under the ball of the foot, the big toe and the outer heel."""
    places = np.array([[52, 140], [60, 182], [36, 14]]) + rng.normal(0, 5, (3, 2))
    amounts = rng.beta(1.2, 2.2) * rng.uniform(0.4, 1.7, 3)
    patches = [
        amount * _bump(x, x0, size) * _bump(along, y0, 1.2 * size)
        for (x0, y0), amount, size in zip(places, amounts, (15, 10, 12), strict=True)
    ]
    return np.sum(patches, axis=0)


def _lift(
    rng: np.random.Generator, x: np.ndarray, along: np.ndarray, surface: SolePoints
) -> np.ndarray:
    """A raised heel leaves the whole waist blank; a flat sole lifts only under the arch."""
    if rng.random() < 0.4:
        breast = rng.uniform(52, 64) + rng.uniform(-0.006, 0.002) * surface.across**2
        fading = np.clip((rng.uniform(102, 120) + 0.25 * surface.across - along) / 14, 0, 2)
        arch = np.where(along > breast, fading, 0)
    else:
        arch = rng.uniform(1, 3.5) * _bump(x, 66, rng.uniform(12, 24)) * _bump(along, 84, 13)
    return arch + rng.uniform(0, 0.45) * np.exp(-surface.depth / 3)


def _noise(rng: np.random.Generator, x: np.ndarray, along: np.ndarray, scale: float) -> np.ndarray:
    """A smooth field of about unit variance, drawn apart from the pixels' size."""
    up = _bump(along, np.arange(0, _LENGTH + scale, 1.5 * scale), scale)
    over = _bump(x.T, np.arange(0, FRAME_WIDTH * _LENGTH + scale, 1.5 * scale), scale)
    return up @ rng.standard_normal((up.shape[1], over.shape[1])) @ over.T / 1.18


def _bump(position: np.ndarray, centre: float | np.ndarray, width: float) -> np.ndarray:
    # The cap keeps products clear of subnormal numbers, which are very slow.
    return np.exp(-0.5 * np.minimum(((position - centre) / width) ** 2, 60))
