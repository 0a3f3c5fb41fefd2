"""Nested R-hat, for many short chains (Margossian and others, arXiv 2110.13017).

R-hat asks each chain to cover the posterior, which a short one cannot. Here the chains of a
*superchain* share a starting point, and the question is whether they have forgotten it.

That cannot see stuck chains that every superchain has its share of, so two more checks look at the
chains one by one. ``benchmarks/convergence.py`` measures what they catch and what they cost.
"""

import numpy as np
from scipy.special import ndtri

SUPERCHAINS = 4
MANY_CHAINS = 16
LONG_CHAIN = 500  # draws, from which the usual R-hat judges any number of chains
SHORTEST_CHAIN = 20  # draws: with fewer, a sound chain can look stuck
# A tenth of the chains apart from the rest give 1.23 however long they run. Sound chains pass once
# each is worth about three independent draws.
MAX_CHAIN_R_HAT = 1.15
MOST_STILL = 0.05  # the share of chains
_STILL = 0.05  # of the mean variance within a chain


def nested_r_hat(draws: np.ndarray, superchains: int) -> np.ndarray:
    """Of ``[chain, draw, ...]``, where chain c is in superchain ``c % superchains``.

    As for the usual R-hat, it is the larger of those of the ranks and of the folded ranks.
    """
    return np.maximum(*(_of_values(x, superchains) for x in _plain_and_folded(draws)))


def chain_by_chain(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usual rank-normalised R-hat but unsplit, and the share of chains that barely move."""
    scores, length = _plain_and_folded(draws), draws.shape[1]
    within = [x.var(axis=1, ddof=1) for x in scores]
    ratios = [
        x.mean(axis=1).var(axis=0, ddof=1) / variances.mean(axis=0)
        for x, variances in zip(scores, within, strict=True)
    ]
    still = within[0] <= _STILL * within[0].mean(axis=0) + 1e-12  # or rounding, if none moves
    return np.sqrt((length - 1) / length + np.fmax(*ratios)), still.mean(axis=0)


def _plain_and_folded(draws: np.ndarray) -> list[np.ndarray]:
    return [_normal_scores(x) for x in (draws, np.abs(draws - np.median(draws, axis=(0, 1))))]


def _of_values(values: np.ndarray, superchains: int) -> np.ndarray:
    groups = [values[first::superchains] for first in range(superchains)]
    between = np.var([group.mean(axis=(0, 1)) for group in groups], axis=0, ddof=1)
    within = [
        g.mean(axis=1).var(axis=0, ddof=1) + g.var(axis=1, ddof=1).mean(axis=0) for g in groups
    ]
    return np.sqrt(1 + between / np.mean(within, axis=0))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata  # slow to load

    ranks = rankdata(draws.reshape(-1, *draws.shape[2:]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
