"""The chance that so many of a print's marks are accidentals and the rest spurious.

A shoe with N accidentals, each in view with chance V, leaves k marks. With a detection rate d and s
spurious marks expected on the whole sole, a choice of j accidentals for j of the marks weighs

    d^j (1 - d V)^(N - j)  s^(k - j) exp(-s V)

times the marks' densities. A scene print keeps an unknown share of what a clean print would show,
of accidentals and spurious marks alike, and that ties d to s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, softmax, xlogy

from shoemodel.core.intensity import TYPICAL_COUNT
from shoemodel.evidence.unknowns.variation import PrintVariation

LEAST_KEPT = 0.05  # the share kept is log-uniform from here to 1
_KEPT = LEAST_KEPT ** ((np.arange(24) + 0.5) / 24)
_DETECTIONS = expit(np.arange(-6.0, 4.6, 0.15))
_SPURIOUS = np.exp(np.arange(-5.0, 7.0, 0.1))


@dataclass(frozen=True, eq=False)
class Rates:
    """The rates on a grid. A stated one is a grid of one point.

    ``in_view`` is the share of a typical shoe's accidentals that the print shows, and a stated
    ``spurious_marks`` is the number expected there.
    """

    variation: PrintVariation
    marks: int
    in_view: float = 1.0
    detection_rate: float | None = None
    spurious_marks: float | None = None

    @cached_property
    def detections(self) -> np.ndarray:
        return _DETECTIONS if self.detection_rate is None else np.array([self.detection_rate])

    @cached_property
    def spurious(self) -> np.ndarray:
        """Expected on the print."""
        stated = self.spurious_marks
        return _SPURIOUS * self.in_view if stated is None else np.array([stated])

    def prior(self, count: int) -> np.ndarray:
        """``[detections, spurious]``, for a shoe with ``count`` accidentals."""
        spurious = np.ones((len(_KEPT), 1))
        if self.spurious_marks is None:
            mean, sd = self.variation.log_spurious
            mean += self.variation.spurious_slope * np.log((count + 1) / (TYPICAL_COUNT + 1))
            spurious = softmax(-(((np.log(_SPURIOUS / _KEPT[:, None]) - mean) / sd) ** 2) / 2, 1)
        return self._detection_given_kept.T @ spurious / len(_KEPT)

    def log_weights(self, count: int) -> np.ndarray:
        """``[detections, pairs]``: the prior, times all but the factor for unseen accidentals."""
        pairs = np.arange(self.marks + 1)
        terms, top = self._spurious_terms
        with np.errstate(divide="ignore"):
            spurious = np.log(self.prior(count) @ terms) + top
        return spurious + pairs * np.log(self.detections[:, None])

    @cached_property
    def _spurious_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """``[spurious, pairs]`` with each column scaled to a top of 1, and the scales' logs."""
        expected, unpaired = self.spurious[:, None], np.arange(self.marks, -1, -1)
        logs = xlogy(unpaired, expected / self.in_view) - expected
        top = logs.max(axis=0)
        return np.exp(logs - np.where(np.isfinite(top), top, 0)), top

    @cached_property
    def _detection_given_kept(self) -> np.ndarray:
        if self.detection_rate is not None:
            return np.ones((len(_KEPT), 1))
        mean, sd = self.variation.logit_detection
        clean = _DETECTIONS / _KEPT[:, None]
        possible = clean < 1
        clean = np.where(possible, clean, 0.5)
        # The last term is the Jacobian from the clean print's logit to that of the grid.
        logs = -(((logit(clean) - mean) / sd) ** 2) / 2 + np.log((1 - _DETECTIONS) / (1 - clean))
        return softmax(np.where(possible, logs, -np.inf), axis=1)
