"""The chance that a Poisson process pairs one to one with the marks of overlapping discs.

The discs cut the plane into regions, whose counts are independent. A dynamic programme takes the
regions in turn, and retires a mark once all its regions are done. Its state says, for each subset
of the marks still open, how many retired marks must go unpaired if that subset is to be paired.
Every term is positive, and a long chain of discs costs little more than its widest part.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

_NEVER = 100  # in place of a number of unpaired marks: the subset cannot be paired
_MOST_OPEN = 9
_REGION_COST = 20  # a region's Poisson terms take about as long as this many moves
_CACHE_VALUES = 2**17


class _Step(NamedTuple):
    """Moves between states, each for one number of points in a region."""

    region: int
    depth: int  # more points than this change nothing
    sources: np.ndarray
    terms: np.ndarray  # c for exactly c points, depth + c for c or more
    targets: csr_array


@dataclass(frozen=True, eq=False)
class Pairing:
    """A compiled programme for one cluster of discs."""

    steps: list[_Step]
    unpaired: np.ndarray  # of each final state

    @classmethod
    def compile(cls, regions: np.ndarray, missing: int, most_cost: float) -> "Pairing | None":
        """``regions[j, i]`` says if region j lies in disc i. None if it would cost too much."""
        waiting = np.ones(len(regions), bool)
        open_marks: list[int] = []
        states = np.zeros((1, 1), np.int8)
        steps: list[_Step] = []
        while waiting.any():
            region = _next_region(regions, waiting, open_marks)
            waiting[region] = False
            marks = np.flatnonzero(regions[region]).tolist()
            for mark in marks:
                if mark not in open_marks:
                    open_marks.append(mark)
                    states = np.hstack([states, np.full_like(states, _NEVER)])
            if len(open_marks) > _MOST_OPEN:
                return None
            sources, terms, states = _add_points(states, [open_marks.index(m) for m in marks])
            for mark in marks:
                if not regions[waiting, mark].any():
                    states = _retire(states, open_marks.index(mark), missing)
                    open_marks.remove(mark)
            alive = states[:, 0] < _NEVER
            states, targets = _distinct(states[alive])
            moves = np.arange(len(targets))
            gather = csr_array((np.ones(len(moves)), (targets, moves)))
            steps.append(_Step(region, len(marks), sources[alive], terms[alive], gather))
            if _cost(steps) > most_cost:
                return None
        return cls(steps, states[:, 0].astype(int))

    @property
    def cost(self) -> int:
        return _cost(self.steps)

    def chances(self, means: np.ndarray) -> np.ndarray:
        """The chance of 0, 1, ... unpaired marks, from mean counts ``[regions, cases]``."""
        result = np.zeros((self.unpaired.max() + 1, means.shape[1]), means.dtype)
        terms = [_poisson_terms(means[step.region], step.depth) for step in self.steps]
        block = max(64, _CACHE_VALUES // max(len(step.sources) for step in self.steps))
        for start in range(0, means.shape[1], block):
            cases = slice(start, start + block)
            chances = np.ones_like(means[:1, cases])
            for step, table in zip(self.steps, terms, strict=True):
                moved = chances[step.sources]
                moved *= table[step.terms, cases]
                chances = (step.targets @ moved.view(float)).view(means.dtype)
            result[self.unpaired, cases] = chances
        return result


def _cost(steps: list[_Step]) -> int:
    return sum(len(step.sources) + _REGION_COST * (step.depth > 1) for step in steps)


def _next_region(regions: np.ndarray, waiting: np.ndarray, open_marks: list[int]) -> int:
    """The smallest region of the mark that can retire with the fewest others open."""
    left = regions & waiting[:, None]
    needed = left.T @ left
    needed[:, open_marks] = True
    width = needed.sum(axis=1) * len(regions) + left.sum(axis=0)
    mark = np.argmin(np.where(left.any(axis=0), width, np.inf))
    return int(np.argmin(np.where(left[:, mark], regions.sum(axis=1), np.inf)))


def _add_points(states: np.ndarray, bits: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every move's source, term and result, for points that can pair with the marks ``bits``."""
    subsets, sources = np.arange(states.shape[1]), np.arange(len(states))
    moves = []
    for points in range(len(bits) + 1):
        after = states
        for bit in bits:
            after = np.minimum(after, states[:, subsets & ~(1 << bit)])
        full = (after == states).all(axis=1)
        moves.append((sources, points + len(bits) * full, states))
        sources, states = sources[~full], after[~full]
    sources, terms, states = map(np.concatenate, zip(*moves, strict=True))
    return sources, terms, states


def _retire(states: np.ndarray, bit: int, missing: int) -> np.ndarray:
    halves = states.reshape(len(states), -1, 2, 1 << bit)
    best = np.minimum(halves[:, :, 0] + 1, halves[:, :, 1]).reshape(len(states), -1)
    return np.where(best > min(missing, _NEVER - 1), np.int8(_NEVER), best)


def _distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.ascontiguousarray(states).view(f"V{states.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return states[first], inverse


def _poisson_terms(mean: np.ndarray, depth: int) -> np.ndarray:
    """The chances of exactly 0 to ``depth - 1`` points, then of at least 0 to ``depth``."""
    terms = np.empty((2 * depth + 1, len(mean)), mean.dtype)
    terms[0] = np.exp(-mean)
    for points in range(1, depth):
        terms[points] = terms[points - 1] * mean / points
    if depth == 1:
        terms[-1] = -np.expm1(-mean)
    else:
        # One minus the rest would lose a small tail to rounding, so sum its series there.
        small = np.abs(mean) < 1
        argument = np.where(small, mean, 0)
        series = np.zeros_like(mean)
        for power in range(12, -1, -1):
            series += math.factorial(depth - 1) / math.factorial(depth + power)
            series *= argument
        terms[-1] = np.where(small, terms[depth - 1] * series, 1 - terms[:depth].sum(axis=0))
    for points in range(depth - 1, -1, -1):
        terms[depth + points] = terms[depth + points + 1] + terms[points]
    return terms
