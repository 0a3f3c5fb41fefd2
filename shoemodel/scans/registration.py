"""One contact surface registered on another, by the pattern of its tread alone.

Both are band-passed, so that lugs count and the sole's outline and wear hardly do. A search over
turns, scales and shifts finds the right lug, and an affine fit then maximises the correlation.
The work is done on the standard grid, whatever the shoes' own.
"""

from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from shoemodel.data.frame import HEIGHT, SHAPE, WIDTH, Mask, cell_size_mm

_BAND = (1.0, 4.0)  # the sds of two blurs, in cells
_DEGREES, _WIDTHS, _LENGTHS = (-4, -2, 0, 2, 4), (0.93, 1, 1.07), (0.96, 1, 1.04)
_SHIFTS = np.arange(-9, 10)
# Waves shorter than four cells are blurred away, so the search leaves them out.
_ROW_WAVES, _COLUMN_WAVES = np.arange(-HEIGHT // 4, HEIGHT // 4 + 1), np.arange(WIDTH // 4 + 1)
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 1e-4)
_MOST_STRAIN = 0.25  # a fit that stretches a sole by more has wandered off


class Registration(NamedTuple):
    """``matrix`` takes ``(x, y, 1)`` on the moving sole to the fixed one, in grid coordinates."""

    matrix: np.ndarray
    correlation: float


class Pattern:
    """The band-passed contact inside a support. Its spectrum serves many registrations."""

    def __init__(self, contact: Mask, support: Mask) -> None:
        rows, columns = contact.shape
        self._contact, self._support = contact, support
        # OpenCV puts whole numbers at the centres of cells, and the frame at their corners.
        self.to_pixels = np.array([[WIDTH / columns, 0, -0.5], [0, HEIGHT / rows, -0.5], [0, 0, 1]])

    def image(self) -> np.ndarray:
        """Made anew each time, since those of many shoes would fill the memory."""
        inside = (self._contact & self._support).astype(np.float32)
        image = cv2.resize(inside, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
        sharp, blurred = (cv2.GaussianBlur(image, (0, 0), sd) for sd in _BAND)
        return _unit(sharp - blurred)

    @cached_property
    def spectrum(self) -> np.ndarray:
        return _spectrum(self.image())


class Search:
    """A moving pattern at every trial turn and scale, ready to be set on many fixed ones."""

    def __init__(self, moving: Pattern) -> None:
        self._image, self._to_pixels = moving.image(), moving.to_pixels
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        views = [
            cv2.warpAffine(self._image, one[:2], SHAPE[::-1], flags=flags) for one in _trials()
        ]
        self._spectra = _spectrum(np.array([_unit(view) for view in views]))

    def on(self, fixed: Pattern, refine_above: float = 0.0) -> Registration:
        """The best affine placement. A start that correlates under ``refine_above`` stays as is."""
        along, across = _shift_waves()
        scores = (along @ ((self._spectra * fixed.spectrum.conj()) @ across)).real
        trial, row, column = np.unravel_index(scores.argmax(), scores.shape)
        warp = _trials()[trial] @ [[1, 0, _SHIFTS[column]], [0, 1, _SHIFTS[row]], [0, 0, 1]]
        correlation = float(scores.max())
        if correlation > refine_above:
            warp, correlation = _refined(fixed.image(), self._image, warp, correlation)
        matrix = np.linalg.solve(warp @ fixed.to_pixels, self._to_pixels)
        return Registration(matrix, correlation)


def register(moving: Mask, fixed: Mask, support: Mask) -> Registration:
    """Where one contact surface lies best on another, both in the frame."""
    return Search(Pattern(moving, support)).on(Pattern(fixed, support))


def _refined(
    fixed: np.ndarray, moving: np.ndarray, start: np.ndarray, correlation: float
) -> tuple[np.ndarray, float]:
    try:
        found, warp = cv2.findTransformECC(  # type: ignore[call-overload]
            fixed, moving, start[:2].astype(np.float32), cv2.MOTION_AFFINE, _STOP, None, 1
        )
    except cv2.error:  # how OpenCV says that the correlation has no peak nearby
        return start, correlation
    if found < correlation or np.abs(warp[:, :2] - np.eye(2)).max() > _MOST_STRAIN:
        return start, correlation
    return np.vstack([warp, [0, 0, 1]]), min(float(found), 1.0)


@cache
def _trials() -> np.ndarray:
    """``[trials, 3, 3]``: turns and scales about the frame's centre. Cells are not square."""
    cell, centre, trials = cell_size_mm(1.0), np.array([WIDTH, HEIGHT]) / 2, []
    for angle, width, length in product(np.radians(_DEGREES), _WIDTHS, _LENGTHS):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        linear = turn * cell / cell[:, None] * [width, length]
        trials.append([*np.column_stack([linear, centre - linear @ centre]), [0, 0, 1]])
    return np.array(trials)


@cache
def _shift_waves() -> tuple[np.ndarray, np.ndarray]:
    """The inverse Fourier transform at the trial shifts only, as a matrix for each axis."""
    along = np.exp(2j * np.pi * np.outer(_SHIFTS, _ROW_WAVES) / HEIGHT) / HEIGHT
    across = np.exp(2j * np.pi * np.outer(_COLUMN_WAVES, _SHIFTS) / WIDTH) / WIDTH
    across[1:] *= 2  # each stands for its mirror image too
    return along.astype(np.complex64), across.astype(np.complex64)


def _spectrum(images: np.ndarray) -> np.ndarray:
    columns = fft.rfft(images, axis=-1)[..., : len(_COLUMN_WAVES)]
    return np.ascontiguousarray(fft.fft(columns, axis=-2)[..., _ROW_WAVES, :])


def _unit(image: np.ndarray) -> np.ndarray:
    """A sole without a pattern stays at 0, and so correlates with nothing."""
    size = np.linalg.norm(image)
    return image / size if size > 1e-3 else np.zeros_like(image)
