"""Drawing the other shoe, with a weight, from proposals that favour one event."""

import os
from functools import partial
from typing import NamedTuple

import numpy as np

from shoemodel.core.counts import CountDistribution
from shoemodel.core.precision import Threads
from shoemodel.evidence.exact.event import Event
from shoemodel.evidence.exact.quadrature import Quadrature, Saddles, for_count, for_population
from shoemodel.evidence.importance.count_proposal import CountPrior, CountProposal
from shoemodel.evidence.importance.field_proposal import (
    ROUGH_RANK,
    FieldPosterior,
    FieldProposal,
    rank_for,
)
from shoemodel.evidence.importance.footprint import Footprint
from shoemodel.evidence.importance.score_proposal import draw_masses, heavy_cells
from shoemodel.evidence.importance.surrogate import QuadraticSurrogate
from shoemodel.evidence.importance.weights import BATCH, PosteriorOnSole, Weights

# Work is counted in array operations, not seconds, so that a seed gives one answer everywhere.
_WORK = 2.5e9
_SHOE_WORK, _LINK_WORK = 5e4, 15
_ALIKE = 0.7  # the sd of the draws' log chances, below which choosing among them hardly pays
_CIRCLE_RATES = 54  # the most real numbers in one count's quadrature


class Shoes(NamedTuple):
    """Each shoe's weighted chance under each component of the counts, on a scale of its own."""

    log_scales: np.ndarray
    components: np.ndarray


class ShoeSampler:
    """Proposals tuned to one event, and weighted shoes from them."""

    def __init__(
        self,
        event: Event,
        posterior: PosteriorOnSole,
        counts: CountDistribution | int,
        rng: np.random.Generator,
        hasty: bool = False,
    ) -> None:
        """A ``hasty`` one takes less trouble over its proposals, which biases nothing."""
        self._hasty = hasty
        self.event, self.posterior, self.counts, self.rng = event, posterior, counts, rng
        self.field = FieldProposal.prior(posterior.noise_size)
        self.count_prior: CountPrior | None = None
        self.count_proposal: CountProposal | None = None
        if not isinstance(counts, CountDistribution):
            posterior.centre_on(counts)
        elif posterior.reads_count:
            self.count_prior = CountPrior.of(counts, rng)
        mode = np.zeros(posterior.noise_size)
        centre = posterior.weights(np.array([posterior.centre]), mode[None])
        heavy = heavy_cells(centre.cells[0]) & (centre.q is not None)
        self.footprint = Footprint.of(event, posterior.support, posterior.family.reach, heavy)
        typical = self._tune(centre.cells, centre.kernel)
        if posterior.noise_size:
            given_event = FieldPosterior(posterior, self.footprint, centre)
            for _ in range(4):
                mode, before = given_event.mode(self.surrogate, mode), mode
                if self.count_prior:  # the choice of counts needs the curvature
                    self.field = given_event.proposal(self.surrogate, mode, rng, ROUGH_RANK)
                typical = self._tune(given_event.weights(mode)[None], centre.kernel)
                if np.linalg.norm(mode - before) < 0.3:
                    break
            mode = given_event.mode(self.surrogate, mode)  # tuning has moved the central count
            rank = rank_for(len(self.footprint.mark_links), hasty)
            self.field = given_event.proposal(self.surrogate, mode, rng, rank)
        if isinstance(counts, CountDistribution):
            weights = np.vstack([counts.weights, counts.draw_weights(rng, 100)])
            log_chance = event.log_chance(*typical, self.quadrature.rates)[0]
            self.quadrature: Quadrature = self.quadrature.pruned(log_chance, weights)
        rates = _CIRCLE_RATES if self.count_proposal else self.quadrature.rates.view(float).size
        work = _SHOE_WORK + _LINK_WORK * len(self.footprint.cells) + event.cost * rates
        self.affordable = int(_WORK / work)

    def _tune(self, cells: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        typical = self.footprint.mean_masses(cells, kernel)

        def log_chance(rates: np.ndarray) -> np.ndarray:
            return self.event.log_chance(*typical, rates)[0]

        if isinstance(self.counts, CountDistribution):
            self.quadrature = for_population(self.counts, len(self.footprint.mark_links))
        else:
            self.quadrature = for_count(self.counts, log_chance)
        self.surrogate = QuadraticSurrogate.at(
            self.event, self.footprint, self.quadrature, *typical
        )
        if self.count_prior:
            counts = self.count_prior.counts
            saddles, tilt = Saddles.up_to(counts[-1], log_chance), self._log_tilt(counts)
            self.count_proposal = CountProposal.of(self.count_prior, saddles, tilt)
            self.posterior.centre_on(self.count_proposal.typical)
        return typical

    def _log_tilt(self, counts: np.ndarray) -> np.ndarray:
        """How the strength of field that goes with each count changes the chance."""
        some = np.unique(np.geomspace(1, counts[-1], BATCH).astype(int))
        return np.interp(counts, some, self._rough(np.full(len(some), self.posterior.centre), some))

    def rough_log_chances(self) -> np.ndarray:
        """The surrogate's view of every draw."""
        total = self.posterior.draws
        some = np.arange(BATCH) * total // BATCH
        if self._hasty and total > BATCH and self._rough(some).std() < _ALIKE:
            return np.zeros(total)
        with _threads() as pool:
            parts = pool.map(self._rough, _batches(np.arange(self.posterior.draws)))
            return np.concatenate(list(parts))

    def _rough(self, draws: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        noise, log_factor = self.field.laplace(self.posterior.gains(draws, counts))
        shoes = self.posterior.weights(draws, noise, counts)
        return self.surrogate.log_chance(self.footprint, shoes.cells, shoes.kernel) + log_factor

    def sample(self, draws: np.ndarray, plain_too: bool = False) -> list[Shoes]:
        """One shoe from each draw, and with ``plain_too`` the same without the tread effect."""
        batches = _batches(draws)
        with _threads() as pool:
            one = partial(self._sample, plain_too)
            results = list(pool.map(one, batches, self.rng.spawn(len(batches))))
        return [
            Shoes(*map(np.concatenate, zip(*parts, strict=True)))
            for parts in zip(*results, strict=True)
        ]

    def _sample(self, plain_too: bool, draws: np.ndarray, rng: np.random.Generator) -> list[Shoes]:
        counts, by_component, quadrature = None, np.ones(1), self.quadrature
        if self.count_proposal:
            counts, by_component = self.count_proposal.draw(rng, len(draws))
            quadrature = self.count_proposal.saddles.for_counts(counts)
        noise, log_weight = self.field.draw(rng, self.posterior.gains(draws, counts))

        def weighed(shoes: Weights) -> Shoes:
            if shoes.q is None:
                masses, in_view = self.footprint.mean_masses(shoes.cells, shoes.kernel)
                of_scores = np.zeros(1)
            else:
                masses, in_view, of_scores = draw_masses(
                    rng, self.footprint, self.surrogate, shoes.cells, shoes.kernel, shoes.q
                )
            log_chance = self.event.log_chance(masses, in_view, quadrature.rates)
            scale, components = quadrature.components(log_chance)
            return Shoes(scale + log_weight + of_scores, components * by_component)

        shoes = self.posterior.plain_weights(draws, noise, counts)
        plain = [weighed(shoes)] if plain_too else []
        self.posterior.add_tread_effect(draws, shoes.cells)
        return [weighed(shoes), *plain]


def _batches(draws: np.ndarray) -> list[np.ndarray]:
    return [draws[start : start + BATCH] for start in range(0, len(draws), BATCH)]


def _threads() -> Threads:
    return Threads(min(os.cpu_count() or 1, 4))
