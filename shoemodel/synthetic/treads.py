"""Tread patterns for generated soles.

Each gives the height of the rubber: positive on a raised element, negative in a groove, and about
1 in size. Lengths are in 200ths of the sole's length, 1.5 mm on a 300 mm sole.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class SolePoints(NamedTuple):
    """Coordinates of each pixel on a sole."""

    across: np.ndarray  # from the sole's curved centre line
    along: np.ndarray  # from the heel
    depth: np.ndarray  # inward from the outline


Tread = Callable[[np.random.Generator, SolePoints], np.ndarray]


def _ribs(position: np.ndarray, period: float, raised: float) -> np.ndarray:
    """Parallel ribs that cover the fraction ``raised`` of each period."""
    phase = position / period
    return 2 * (raised - 2 * np.abs(phase - np.rint(phase)))


def _turned(surface: SolePoints, angle: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return cos * surface.across + sin * surface.along, cos * surface.along - sin * surface.across


def herringbone(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    zigzag = _ribs(surface.across, width := rng.uniform(12, 30), 0.5) * width / 4
    position = surface.along + rng.uniform(0.6, 1.2) * zigzag
    return _ribs(position, rng.uniform(7, 12), rng.uniform(0.5, 0.68))


def bars(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    across, along = _turned(surface, rng.normal(0, 0.3))
    wave = rng.uniform(0, 2.5) * np.sin(across / rng.uniform(3, 9))
    return _ribs(along + wave, rng.uniform(7, 14), rng.uniform(0.55, 0.75))


def blocks(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    across, along = _turned(surface, rng.choice([0, np.pi / 4]) + rng.normal(0, 0.08))
    bend = rng.uniform(-0.006, 0.002) * surface.across**2
    period, raised = rng.uniform(9, 15), rng.uniform(0.7, 0.82)
    return np.minimum(
        _ribs(across, period, raised), _ribs(along + bend, period * rng.uniform(1, 1.3), raised)
    )


def studs(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    across, along = _turned(surface, rng.uniform(0, np.pi))
    period = rng.uniform(9, 17)
    row = np.rint(along / (0.87 * period))
    shifted = across / period + row / 2
    distance = np.hypot(shifted - np.rint(shifted), along / period - 0.87 * row)
    height = 5 * (rng.uniform(0.34, 0.43) - distance)
    hollow = period > 13 and rng.random() < 0.6
    return np.minimum(height, 5 * (distance - 0.14)) if hollow else height


def lugs(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    """A boot: heavy bars around the edge, and another pattern within."""
    rim = rng.uniform(11, 17)
    slanted = surface.along + rng.uniform(-0.5, 0.5) * np.abs(surface.across)
    outer = _ribs(slanted, rng.uniform(12, 18), rng.uniform(0.62, 0.78))
    inner = (blocks, herringbone, studs)[rng.integers(3)](rng, surface)
    groove = (np.abs(surface.depth - rim) - 1.6) / 2
    return np.minimum(np.where(surface.depth < rim, outer, inner), groove)


def rings(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    """A court shoe: circles around the ball of the foot and the heel."""
    pivot = np.hypot(surface.across - rng.uniform(0, 14), surface.along - rng.uniform(130, 148))
    heel = np.hypot(surface.across, surface.along - rng.uniform(22, 32))
    return _ribs(np.minimum(pivot, heel), rng.uniform(7, 11), rng.uniform(0.55, 0.72))


def pods(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    """A running shoe: large pads between flex grooves."""
    wavy = surface.along + rng.uniform(2, 6) * np.sin(surface.across / 14 + rng.uniform(0, 6))
    crosswise = _ribs(wavy, rng.uniform(18, 28), 0.84)
    lengthwise = (np.abs(surface.depth - rng.uniform(15, 23)) - 2) / 4
    return 2 * np.minimum(crosswise, lengthwise)


def plain(rng: np.random.Generator, surface: SolePoints) -> np.ndarray:
    """A dress shoe: smooth, with a stitched welt."""
    return np.minimum(0.7, np.abs(surface.depth - rng.uniform(4, 8)) - rng.uniform(0, 0.9))


TREADS: dict[str, Tread] = {
    tread.__name__: tread for tread in (herringbone, bars, blocks, studs, lugs, rings, pods, plain)
}
