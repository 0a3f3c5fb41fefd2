"""How a second print of a shoe differs from the first: distributions learnt from real pairs."""

import json
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from scipy.special import ndtr

# The pairs are clean prints from one laboratory. A scene print may be marked less exactly.
COARSE_SHARE, COARSEST = 0.25, 5.0


@dataclass(frozen=True)
class PrintVariation:
    """Each pair of numbers is the mean and sd of a normal distribution.

    Attributes:
        shared_mm: The sd of each of ``shared_error.MODES``.
        log_position_error: Of a mark's sd along each axis, in millimetres.
        logit_detection: Of the chance that an accidental shows again on a clean print.
        log_spurious: Of the expected marks with no known accidental, on a clean whole print of a
            shoe with 30 accidentals.
        spurious_slope: How that log rises with the log of the shoe's count.
    """

    shared_mm: tuple[float, ...]
    log_position_error: tuple[float, float]
    logit_detection: tuple[float, float]
    log_spurious: tuple[float, float]
    spurious_slope: float


@dataclass(frozen=True)
class PositionErrors:
    """The distribution of a mark's sd along each axis, in millimetres, unless it is ``stated``.

    It is that of clean prints, but for a share of scene prints, whose error is larger by a
    log-uniform factor.
    """

    variation: PrintVariation
    stated: float | None = None

    @property
    def typical(self) -> float:
        return self.stated or float(np.exp(self.variation.log_position_error[0]))

    @property
    def levels(self) -> np.ndarray:
        """A few that cover them all, for what depends little on the error."""
        return self.typical * (np.ones(1) if self.stated else 1.7 ** np.arange(5))

    def spread(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Errors on an even grid of logs with a random offset, and their log weights."""
        if self.stated:
            return np.full(size, self.stated), np.full(size, -np.log(size))
        mean, sd = self.variation.log_position_error
        widest = np.log(COARSEST) / sd
        step = (widest + 7) / size
        z = -4 + step * (np.arange(size) + rng.random())
        clean, coarse = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), ndtr(z) - ndtr(z - widest)
        density = (1 - COARSE_SHARE) * clean + COARSE_SHARE * coarse / widest
        return np.exp(mean + sd * z), np.log(density * step)


@cache
def learnt() -> dict[str, Any]:
    """What ``benchmarks/reprints.py`` found."""
    return json.loads((resources.files(__package__) / "reprints.json").read_text("utf-8"))


def shipped_variation() -> PrintVariation:
    stored = learnt()["variation"]
    values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    return PrintVariation(**values)
