"""A prior along a direction that the likelihood does not see.

Call a draw's place along such a direction its *level*. Given all else, the level's posterior is its
prior. So the level can be integrated out of a ratio of priors, and drawn afresh under another.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from shoemodel.core.checked_prior import Prior
from shoemodel.core.unidentified import Direction
from shoemodel.errors import InputError

_CELLS = 192  # every third one is a coarser midpoint rule, which shows the error
_MOST_ERROR = 0.02  # of that coarser rule, in the log of the integral
_SEARCHES, _SEARCH_NODES = 7, 12
_DISTANCES = np.geomspace(1e-6, 1e6, 26)
_NEGLIGIBLE = 25.0  # a fall in the log-density
_FARTHEST_SHIFT, _FARTHEST_SCALING = 1e6, 300.0

Curve = Callable[[np.ndarray], np.ndarray]  # of steps, [draws, nodes]


@dataclass(frozen=True, eq=False)
class Levels:
    """A midpoint rule along each draw's own line. Arrays are ``[draws, cells]``."""

    edges: np.ndarray  # of the cells, as steps from the draw; one more than there are cells
    log_prior: np.ndarray
    log_measure: np.ndarray  # a cell's width, and the step's Jacobian

    @classmethod
    def of(cls, prior: Prior, direction: Direction, values: np.ndarray) -> "Levels":
        log_prior, jacobian = _along(prior, direction, values), direction.log_jacobian(prior.shape)
        farthest = _FARTHEST_SCALING if direction.scales else _FARTHEST_SHIFT
        low, high = np.clip(direction.steps_within(values, *prior.bounds), -farthest, farthest)
        # A line that misses the prior's support has no density anywhere, so any cells will do.
        high = np.where(high > low, high, low + 1)
        mode, width, low, high = _bulk(lambda t: log_prior(t) + jacobian * t, low, high)
        # Even steps in u, with t = mode + width sinh(u), serve narrow peaks and heavy tails alike.
        first, last = np.arcsinh((np.array([low, high]) - mode) / width)
        u = np.linspace(first, last, 2 * _CELLS + 1, axis=1)
        steps = mode[:, None] + width[:, None] * np.sinh(u)
        widths = width[:, None] * np.cosh(u[:, 1::2]) * (u[:, 2:3] - u[:, :1])
        middles = steps[:, 1::2]
        levels = cls(steps[:, ::2], log_prior(middles), np.log(widths) + jacobian * middles)
        if levels._error() > _MOST_ERROR:
            raise InputError(
                f"The prior on {prior.name}, {prior.description}, is too spiky to integrate over "
                f"the level of {prior.name}. Refit with Model.fit."
            )
        return levels

    def log_marginal(self, power: float = 1.0) -> np.ndarray:
        """Each draw's prior density to this power, with its level integrated out."""
        return logsumexp(power * self.log_prior + self.log_measure, axis=1)

    def draw(self, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        """For each of these draws, a step to a level from the prior."""
        below = softmax(self.log_prior[rows] + self.log_measure[rows], axis=1).cumsum(axis=1)
        cells = (below[:, :-1] < rng.random((len(rows), 1))).sum(axis=1)
        return rng.uniform(self.edges[rows, cells], self.edges[rows, cells + 1])

    def ranks(self) -> np.ndarray:
        """The prior chance of a level below the draw's own: uniform, if this is its prior."""
        below = np.clip(-self.edges[:, :-1] / np.diff(self.edges, axis=1), 0, 1)
        return (softmax(self.log_prior + self.log_measure, axis=1) * below).sum(axis=1)

    def _error(self) -> float:
        fine = self.log_marginal()
        possible = np.isfinite(fine)
        coarse = logsumexp((self.log_prior + self.log_measure)[possible, 1::3], axis=1) + np.log(3)
        return float(np.abs(coarse - fine[possible]).sum() / max(possible.sum(), 1))


def _along(prior: Prior, direction: Direction, values: np.ndarray) -> Curve:
    def log_prior(steps: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.log_probs(direction.moved(values, t)) for t in steps.T])

    if direction.scales or not prior.is_gaussian:
        return log_prior
    # A parabola, which spares hundreds of products with a large covariance.
    down, here, up = np.hsplit(log_prior(np.tile([-1.0, 0.0, 1.0], (len(values), 1))), 3)
    return lambda t: here + t * (up - down) / 2 + t**2 * (up + down - 2 * here) / 2


def _bulk(curve: Curve, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each line's mode, the width of its peak, and the ends beyond which nothing counts."""
    left, right = np.arcsinh(low), np.arcsinh(high)
    for _ in range(_SEARCHES):
        gap = (right - left) / _SEARCH_NODES
        heights = curve(np.sinh(left[:, None] + np.outer(gap, np.arange(_SEARCH_NODES) + 0.5)))
        best = left + gap * (heights.argmax(axis=1) + 0.5)
        left, right = np.maximum(left, best - gap), np.minimum(right, best + gap)
    mode, peak = np.sinh(best), heights.max(axis=1, keepdims=True)
    width, ends = high - low, []
    for sign, end in ((-1, low), (1, high)):
        room = np.abs(end - mode)[:, None]
        inside = room > _DISTANCES
        heights = curve(mode[:, None] + sign * np.minimum(_DISTANCES, room))
        fallen = inside & (heights < peak - 1)
        width = np.minimum(width, np.where(fallen, _DISTANCES, np.inf).min(axis=1))
        masses = np.where(inside, heights + np.log(_DISTANCES), -np.inf)
        counts = masses >= masses.max(axis=1, keepdims=True) - _NEGLIGIBLE
        reach = np.where(counts, _DISTANCES, 0).max(axis=1) * _DISTANCES[1] / _DISTANCES[0]
        ends.append(mode + sign * np.minimum(reach, room[:, 0]))
    return mode, width, *ends
