"""Importance sampling of the other shoe's count, for models whose field depends on it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import softmax

from shoemodel.core.counts import CountDistribution
from shoemodel.evidence.exact.quadrature import Saddles

_WEIGHT_DRAWS = 32
_FLATTENING = 0.3


@lru_cache(2)
def _components(counts: CountDistribution) -> np.ndarray:
    """A report asks about one distribution many times."""
    return np.exp(counts.log_components(np.arange(counts.most + 1)))


@dataclass(frozen=True, eq=False)
class CountPrior:
    """The population's chance of every count from 0 up."""

    components: np.ndarray  # [counts, rungs]
    log_mean: np.ndarray  # [counts]
    draws: np.ndarray  # [draws of the components' weights, counts]

    @classmethod
    def of(cls, counts: CountDistribution, rng: np.random.Generator) -> "CountPrior":
        components = _components(counts)
        weights = np.vstack([counts.weights, counts.draw_weights(rng, _WEIGHT_DRAWS)])
        chances = weights @ components + 1e-300
        return cls(components.T, np.log(chances[0]), chances[1:])

    @property
    def counts(self) -> np.ndarray:
        return np.arange(len(self.log_mean))


@dataclass(frozen=True, eq=False)
class CountProposal:
    prior: CountPrior
    saddles: Saddles
    chances: np.ndarray  # of proposing each count
    typical: int  # the median count given the event

    @classmethod
    def of(cls, prior: CountPrior, saddles: Saddles, log_tilt: np.ndarray) -> "CountProposal":
        """``log_tilt`` is how each count's own field changes the chance that ``saddles`` gives.

        The count's rough posterior is mixed with a flatter copy, in case it is misjudged, and
        with its posteriors under other weights, which the credible interval needs.
        """
        log_chance = saddles.rough_log_chances(prior.counts) + log_tilt
        posterior = softmax(prior.log_mean + log_chance)
        flatter = softmax(_FLATTENING * (prior.log_mean + log_chance))
        chance = np.exp(log_chance - log_chance.max())
        others = chance * ((1 / (prior.draws @ chance)) @ prior.draws) / len(prior.draws)
        typical = int(np.searchsorted(posterior.cumsum(), 0.5))
        return cls(prior, saddles, 0.6 * posterior + 0.15 * flatter + 0.25 * others, typical)

    def draw(self, rng: np.random.Generator, shoes: int) -> tuple[np.ndarray, np.ndarray]:
        """Each shoe's count, and its importance weight under each component."""
        counts = rng.choice(len(self.chances), shoes, p=self.chances)
        return counts, self.prior.components[counts] / self.chances[counts, None]
