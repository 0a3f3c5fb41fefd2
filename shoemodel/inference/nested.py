"""Nested R-hat, for many short chains (Margossian and others, arXiv 2110.13017).

R-hat asks each chain to cover the posterior, which a short one cannot. Here the chains of a
*superchain* share a starting point, and the question is whether they have forgotten it.
"""

import numpy as np
from scipy.special import ndtri

SUPERCHAINS = 4
MANY_CHAINS = 16
LONG_CHAIN = 500  # draws, from which the usual R-hat judges any number of chains


def nested_r_hat(draws: np.ndarray, superchains: int) -> np.ndarray:
    """Of ``[chain, draw, ...]``, where chain c is in superchain ``c % superchains``.

    As for the usual R-hat, it is the larger of those of the ranks and of the folded ranks.
    """
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    return np.maximum(*(_of_values(_normal_scores(x), superchains) for x in (draws, folded)))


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
