"""The marks' density from an unknown shoe, over the rates, as an event to average over shoes.

Given a shoe's density m at each mark, and the density g of a spurious mark, it is the product of g
times the sum over j of e_j(m / g) W_j. Here e_j sums the products of every j of its arguments, and
W_j holds the rates and the count. A shoe's accidentals cluster, so marks close together are
likelier from it than g says.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import gammaln, logsumexp, xlog1py

from shoemodel.core.counts import CountDistribution
from shoemodel.evidence.exact.event import Patches
from shoemodel.evidence.exact.observation import MarksEvent
from shoemodel.evidence.unknowns.rates import Rates

_VIEWS = 16
_EXACT_COUNTS, _COUNT_STEP = 30, 1.07  # beyond the marks and so many more, counts are binned
_NEVER = -1e5


@dataclass(frozen=True, eq=False)
class PairsPrior:
    """The chance of the print's number of marks, by how many of them are accidentals."""

    log_views: np.ndarray
    table: np.ndarray  # [views, pairs]: log of C(k, j) W_j V^j, for a shoe with V in view
    typical_count: int  # the other shoe's median count, given the number of marks

    @classmethod
    def of(cls, rates: Rates, counts: CountDistribution | int) -> "PairsPrior":
        marks, view = rates.marks, rates.in_view
        views = np.ones(1) if view == 1 else np.geomspace(view / 8, min(8 * view, 1), _VIEWS)
        pairs, terms = np.arange(marks + 1), []
        sizes, chances = _binned(counts, marks)
        for count, chance in zip(sizes, chances, strict=True):
            left = np.maximum(count - pairs, 0)
            unseen = xlog1py(left, -views[:, None, None] * rates.detections[:, None])
            chosen = np.where(pairs <= count, gammaln(count + 1) - gammaln(left + 1), -np.inf)
            terms.append(np.log(chance) + chosen + _log_sum(rates.log_weights(count) + unseen, 1))
        ways = gammaln(marks + 1) - gammaln(pairs + 1) - gammaln(marks - pairs + 1)
        by_count = np.array(terms) + ways + pairs * np.log(views[:, None])
        totals = _log_sum(by_count[:, np.argmin(np.abs(views - view))], 1)
        running = np.exp(totals - totals.max()).cumsum()
        typical = sizes[np.searchsorted(running, running[-1] / 2)]
        return cls(np.log(views), _log_sum(by_count, 0), int(typical))

    def at(self, in_view: np.ndarray) -> np.ndarray:
        if len(self.log_views) == 1:
            return self.table
        within = np.clip(np.log(in_view), self.log_views[0], self.log_views[-1])
        return PchipInterpolator(self.log_views, self.table)(within)


@dataclass(frozen=True, eq=False)
class RelativeMarksEvent:
    """The marks' density over the product of ``usual``, a typical shoe's density at each."""

    marks: MarksEvent
    usual: np.ndarray
    pairs: PairsPrior

    @property
    def patches(self) -> Patches:
        return self.marks.patches

    @property
    def window(self) -> np.ndarray | None:
        return self.marks.window

    @property
    def leaning_window(self) -> np.ndarray | None:
        return self.marks.leaning_window

    @property
    def cost(self) -> float:
        return len(self.usual) ** 2 / 10

    def log_chance(self, masses: np.ndarray, in_view: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The count is in ``pairs`` already, so it is the same at every rate."""
        ratios = masses / self.usual / in_view[:, None]
        scale = ratios.mean(axis=1, keepdims=True) + 1e-300
        pairs = np.arange(ratios.shape[1] + 1)
        means = np.zeros((len(ratios), len(pairs)))  # e_j over its number of terms, at most 1
        means[:, 0] = 1
        for seen, ratio in enumerate((ratios / scale).T, 1):
            new = pairs[1 : seen + 1] / seen
            step = ratio[:, None] * means[:, :seen] - means[:, 1 : seen + 1]
            means[:, 1 : seen + 1] += new * step
        terms = np.log(means + 1e-300) + pairs * np.log(scale) + self.pairs.at(in_view)
        return logsumexp(terms, axis=1)[:, None] + np.zeros(rates.shape[-1], rates.dtype)


def _binned(counts: CountDistribution | int, marks: int) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(counts, CountDistribution):
        return np.array([counts]), np.ones(1)
    every, exact = np.arange(counts.most + 1), marks + _EXACT_COUNTS
    beyond = np.log(np.maximum(every / exact, 1)) // np.log(_COUNT_STEP)
    bins, chances = np.minimum(every, exact) + beyond.astype(int), counts.pmf(every)
    totals = np.bincount(bins, chances)
    kept = totals > 1e-300
    return np.round(np.bincount(bins, chances * every)[kept] / totals[kept]), totals[kept]


def _log_sum(logs: np.ndarray, axis: int) -> np.ndarray:
    """Finite, so that it can be interpolated."""
    logs = np.maximum(logs, _NEVER)
    top = logs.max(axis=axis, keepdims=True)
    return np.squeeze(top, axis) + np.log(np.exp(logs - top).sum(axis=axis))
