"""Second prints of known shoes: how they differ from the first, and how ratios fare on them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree
from scipy.special import logit

from shoemodel.core.intensity import TYPICAL_COUNT
from shoemodel.data.frame import Points
from shoemodel.data.shoes import Print, Shoe
from shoemodel.errors import InputError
from shoemodel.evidence.assumptions import Assumptions
from shoemodel.evidence.scene import Scene
from shoemodel.evidence.unknowns.ratio import UncertainPrint
from shoemodel.evidence.unknowns.variation import PrintVariation
from shoemodel.inference.fit import Fit

# Wide enough that each pair speaks for itself, and so no pair's figures rest on another's.
VAGUE = PrintVariation((3.0,) * 6 + (1.5, 1.5), (np.log(0.5), 0.6), (0, 1.5), (np.log(30), 1.5), 0)

# Cells on each axis: what rounding to one decimal and to two can do. Of the 2,302 marks on JESA's
# second prints, 6 lie within the first of an accidental on the first print, and none within the
# second.
_ROUNDED, _EXACT = 0.0501, 0.00501


def check_not_copied(shoe: Shoe, marks: Points) -> None:
    """Refuse a second print whose marks are the first's: it would agree better than any can."""
    if not len(shoe.accidentals) or not len(marks):
        return
    gaps = KDTree(shoe.accidentals).query(marks, p=np.inf)[0]
    rounded, exact = (int((gaps <= limit).sum()) for limit in (_ROUNDED, _EXACT))
    if exact >= min(3, len(marks)) or rounded >= max(3, len(marks) / 2):
        raise InputError(
            f"The second print of shoe {shoe.name}: {rounded:,} of its {len(marks):,} marks are at "
            "the very places of the shoe's accidentals, so they are a copy of the first print's "
            "rows. Give --reprints the marks of another print, found without sight of the first."
        )


class Difference(NamedTuple):
    """Posterior means for one shoe and its second print."""

    accidentals: int
    marks: int
    pairs: float
    log_position_error: float
    squared_shared_mm: np.ndarray

    @classmethod
    def between(cls, fit: Fit, shoe: Shoe, marks: Points, seed: int = 0) -> "Difference":
        check_not_copied(shoe, marks)
        scene = Scene.of(fit, Print(shoe.contact, marks), 0.0)
        weighed = UncertainPrint(fit, scene, Assumptions(variation=VAGUE)).weigh(
            shoe.accidentals, seed, runs=4
        )
        weights, (_, error_mm, coefficients, sources) = weighed.weights, weighed.explanations
        return cls(
            len(shoe.accidentals),
            len(marks),
            float(weights @ (sources >= 0).sum(axis=1)),
            float(weights @ np.log(error_mm)),
            weights @ (coefficients * np.array(VAGUE.shared_mm)) ** 2,
        )


def learn_variation(differences: Iterable[Difference]) -> PrintVariation:
    """By moments. Each pair's own sampling noise is left in, which widens the distributions."""
    count, marks, pairs, log_error, squares = map(np.array, zip(*differences, strict=True))
    detection, spurious = logit((pairs + 0.5) / (count + 1)), np.log(marks - pairs + 0.5)
    size = np.log((count + 1) / (TYPICAL_COUNT + 1))
    slope = np.polyfit(size, spurious, 1)[0]
    return PrintVariation(
        shared_mm=tuple(np.sqrt(squares.mean(axis=0)).tolist()),
        log_position_error=_normal(log_error),
        logit_detection=_normal(detection),
        log_spurious=_normal(spurious - slope * size),
        spurious_slope=float(slope),
    )


def _normal(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1))


@dataclass(frozen=True, eq=False)
class Performance:
    """log10 ratios of comparisons with the true shoe and with others."""

    same: np.ndarray
    different: np.ndarray

    @property
    def cllr(self) -> float:
        """The log-likelihood-ratio cost: 0 is perfect, and always saying 1 costs 1."""
        costs = (np.logaddexp2(0, np.log2(10) * wrong) for wrong in (-self.same, self.different))
        return float(sum(cost.mean() for cost in costs) / 2)

    def recalibrated(self) -> "Performance":
        """The best ratios in the same order, by pooling adjacent violators."""
        values = np.concatenate([self.same, self.different])
        is_same = np.arange(len(values)) < len(self.same)
        order, shares = np.lexsort([~is_same, values]), np.empty(len(values))
        shares[order] = isotonic_regression(is_same[order]).x
        ratios = (logit(shares) - np.log(len(self.same) / len(self.different))) / np.log(10)
        return Performance(ratios[is_same], ratios[~is_same])

    @property
    def supported(self) -> tuple[float, float]:
        """The empirical bounds of Vergeer and others (2016), in log10.

        Beyond them, someone who decides by the ratio would have done better to ignore it, had
        there been one more misleading comparison of each kind.
        """
        steps = np.arange(1, 1000) / 100
        return -self._last_useful(-steps), self._last_useful(steps)

    def _last_useful(self, thresholds: np.ndarray) -> float:
        last = 0.0
        for threshold in thresholds:
            odds = 10**threshold
            missed = (np.sum(self.same <= threshold) + 1) / (len(self.same) + 1)
            accused = (np.sum(self.different > threshold) + 1) / (len(self.different) + 1)
            if missed + odds * accused > min(odds, 1):
                break
            last = abs(float(threshold))
        return last
