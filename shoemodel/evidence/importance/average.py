"""An event's chance, averaged over the posterior, the count, and a shoe's own scores and field.

Given a shoe's cell weights the chance is exact. Everything else is importance sampled, so the
estimate is unbiased and its error does not grow as the event gets rarer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from shoemodel.core.counts import CountDistribution
from shoemodel.evidence.exact.event import Event
from shoemodel.evidence.importance.by_draw import LN10, ChancesByDraw
from shoemodel.evidence.importance.shoe_sampler import Shoes, ShoeSampler
from shoemodel.evidence.importance.weights import BATCH, PosteriorOnSole

INTERVAL_PROBABILITY = 0.95

_ROUND = 16 * BATCH
_INTERVAL_DRAWS, _INTERVAL_SHOES, _COUNT_DRAWS = 256, 8, 16
_INTERVAL_NOISE = 0.02  # the relative variance aimed at for each draw's chance
_EVEN_SHARE = 0.15  # of the shoes go to draws chosen evenly, in case the surrogate misjudges them
_MILD_EFFECT = np.e  # with a larger factor, proposals tuned to it may not suit shoes without it


class Effort(NamedTuple):
    """When to stop sampling, and whether to find the credible interval."""

    log10_se: float = 0.015
    interval: bool = True
    is_rough: bool = False  # for a table of variations: shorter rounds, and no side figures


@dataclass(frozen=True)
class Average:
    """All in log10. ``se`` is this run's error; ``draws_se`` comes from the fit's finite draws."""

    value: float
    se: float
    draws_se: float
    draws: np.ndarray | None  # of the chance, over the parameters and the counts' distribution
    shoes: int  # how many were sampled
    component_shares: np.ndarray  # of the answer, from each component of the counts
    by_draw: ChancesByDraw
    without_tread_effect: float | None = None

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        if self.draws is None:
            return None
        tail = (1 - INTERVAL_PROBABILITY) / 2
        low, high = np.quantile(self.draws, [tail, 1 - tail])
        return float(low), float(high)

    def varying_by(self, changes: np.ndarray) -> "Average":
        """With a further uncertainty, given as draws of a change that is independent of it."""
        return self if self.draws is None else replace(self, draws=self.draws[:, None] + changes)


def average(
    event: Event,
    posterior: PosteriorOnSole,
    counts: CountDistribution | int,
    seed: int,
    effort: Effort,
    plain_too: bool = False,
) -> Average:
    """``plain_too`` asks for the figure without the tread effect, if the same shoes can give it."""
    factors = posterior.factors
    plain_too = plain_too and factors is not None and factors.max() <= _MILD_EFFECT
    sampler = ShoeSampler(event, posterior, counts, np.random.default_rng(seed), effort.is_rough)
    rough = softmax(sampler.rough_log_chances())
    chosen = (1 - _EVEN_SHARE) * rough + _EVEN_SHARE / posterior.draws
    size = int(np.clip(0 if effort.is_rough else sampler.affordable // 4, 4 * BATCH, _ROUND))
    rounds, sampled = [], np.empty(0, int)
    while True:
        draws = sampler.rng.choice(posterior.draws, size, p=chosen)
        rounds.append(sampler.sample(draws, plain_too))
        sampled = np.append(sampled, draws)
        odds, weights = posterior.draws * chosen[sampled], sampler.quadrature.weights
        mean, *plain = (_Mean.of(shoes, odds, weights) for shoes in zip(*rounds, strict=True))
        precise = all(one.se <= effort.log10_se for one in (mean, *plain))
        if precise or len(sampled) + size > sampler.affordable:
            break
    totals = mean.terms.sum(axis=1)
    return Average(
        value=mean.value,
        se=mean.se,
        draws_se=_batch_means_se(rough),
        draws=_draws(sampler, totals.var() / totals.mean() ** 2) if effort.interval else None,
        shoes=len(totals),
        component_shares=mean.terms.sum(axis=0) / totals.sum(),
        by_draw=ChancesByDraw(rough, sampled, chosen[sampled], totals),
        without_tread_effect=plain[0].value if plain else None,
    )


class _Mean(NamedTuple):
    value: float  # in log10, as is its error
    se: float
    terms: np.ndarray  # [shoes, components], up to a constant factor

    @classmethod
    def of(cls, rounds: Sequence[Shoes], odds: np.ndarray, weights: np.ndarray) -> "_Mean":
        """``odds`` are how much likelier each shoe's draw was than under an even choice."""
        log_scales, components = map(np.concatenate, zip(*rounds, strict=True))
        log_terms = log_scales - np.log(odds)
        terms = np.exp(log_terms - log_terms.max())[:, None] * components * weights
        totals = terms.sum(axis=1)
        se = float(totals.std(ddof=1) / totals.mean() / np.sqrt(len(totals)) / LN10)
        return cls(float(log_terms.max() + np.log(totals.mean())) / LN10, se, terms)


def _draws(sampler: ShoeSampler, noise: float) -> np.ndarray:
    """The log10 of the chance at draws of the parameters and of the counts' distribution.

    Each draw's chance is itself estimated, which widens the interval a little. ``noise`` is
    the relative variance of one shoe's estimate.
    """
    draws = min(sampler.posterior.draws, _INTERVAL_DRAWS)
    wanted = int(np.clip(np.ceil(noise / _INTERVAL_NOISE), 2, _INTERVAL_SHOES))
    shoes = max(min(_INTERVAL_DRAWS * wanted, sampler.affordable // 2) // draws, 2)
    spaced = np.arange(draws) * sampler.posterior.draws // draws
    scale, components = sampler.sample(np.repeat(spaced, shoes))[0]
    if sampler.count_proposal:
        # One count says little about a draw's other components, so all draws share a profile.
        profile = np.exp(scale - scale.max()) @ components
        mean = sampler.quadrature.weights
        components = np.outer(components @ mean, profile / (profile @ mean))
    weights = np.ones((draws, 1, 1))
    if isinstance(sampler.counts, CountDistribution):
        each = _COUNT_DRAWS * _INTERVAL_DRAWS // draws
        weights = sampler.counts.draw_weights(sampler.rng, draws * each).reshape(draws, each, -1)
    chances = weights @ components.reshape(draws, shoes, -1).transpose(0, 2, 1)
    log_chances = logsumexp(scale.reshape(draws, 1, shoes) + np.log(chances + 1e-300), axis=2)
    return (log_chances.ravel() - np.log(shoes)) / LN10


def _batch_means_se(chances: np.ndarray) -> float:
    """The log10 error of a mean over draws, from runs of neighbours, which may be correlated."""
    if len(chances) < 2:
        return float("nan")
    means = np.array([run.mean() for run in np.array_split(chances, min(len(chances), 32))])
    return float(means.std(ddof=1) / means.mean() / np.sqrt(len(means)) / LN10)
