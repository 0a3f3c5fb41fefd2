"""Both densities of a print's marks, each integrated over all that is unknown.

With g a typical shoe's density of marks, the other shoe's side is the product of two factors:

- the mean, over the shared error and the position error, of the product of g at the marks;
- the mean, over shoes and rates, of the marks' density relative to that product. It holds the
  number of marks and their clustering, which hardly change as the marks move together. So it is
  found once, with the marks where they were given and a typical position error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from shoemodel.data.frame import Points
from shoemodel.evidence.assumptions import Assumptions
from shoemodel.evidence.exact.observation import MarksEvent, Observation
from shoemodel.evidence.features import feature_means
from shoemodel.evidence.importance.average import LN10, Average, Effort, average
from shoemodel.evidence.importance.footprint import Footprint
from shoemodel.evidence.importance.weights import PosteriorOnSole
from shoemodel.evidence.scene import Scene
from shoemodel.evidence.unknowns.density import MarkDensity, typical_shoes
from shoemodel.evidence.unknowns.other_shoe import PairsPrior, RelativeMarksEvent
from shoemodel.evidence.unknowns.rates import Rates
from shoemodel.evidence.unknowns.same_shoe import Explanations, SameShoe
from shoemodel.evidence.unknowns.shared_error import GivenContact, SharedError, modes_at
from shoemodel.evidence.unknowns.variation import PositionErrors
from shoemodel.inference.fit import Fit

RUNS = 6
_EFFECT_DRAWS, _RESAMPLED = 256, 64


class Weighed(NamedTuple):
    """The suspect's side over the other shoe's first factor, and what explains the marks."""

    log10: float  # minus infinity if nothing does
    se: float
    explanations: Explanations
    given: GivenContact

    @property
    def weights(self) -> np.ndarray:
        return softmax(self.explanations.log_weight)


@dataclass(frozen=True, eq=False)
class UncertainPrint:
    """A print's marks under one fit, ready to be weighed against any shoe."""

    fit: Fit
    scene: Scene
    assumed: Assumptions

    def other_shoe(self, seed: int, effort: Effort) -> Average:
        """The second factor."""
        counts = self.fit.counts if self.assumed.count is None else self.assumed.count
        pairs = PairsPrior.of(self._rates, counts)
        posterior, reach = self._posterior, self.fit.family.reach
        seen = self._observation(self._errors.typical)
        marks = MarksEvent.of(self.scene.marks, seen, reach, posterior.leaning)
        event = RelativeMarksEvent(marks, self._usual_masses(marks), pairs)
        return average(event, posterior, pairs.typical_count, seed, effort)

    def weigh(
        self,
        accidentals: Points,
        seed: int,
        hot_spots: bool = True,
        runs: int = RUNS,
        features: np.ndarray | None = None,
    ) -> Weighed:
        """With ``hot_spots``, the accidentals say where any shoe of the tread has more."""
        rng, marks, shared = np.random.default_rng(seed), self.scene.marks, self._shared
        density, effect = self._density, self.fit.tread_effect
        if hot_spots and effect is not None:
            density = density.times(np.exp(effect.log_factor(accidentals, self.fit.support)))
        given = shared.given_contact(density, self._errors, rng)
        shifts = self.shared_mm[:2] if shared.size else np.zeros(2)
        in_view = self._observation(np.hypot(self._errors.typical, shifts)).in_view(accidentals)
        features = np.arange(len(accidentals)) if features is None else features
        same = SameShoe(
            shared,
            accidentals,
            features,
            feature_means(in_view, features),
            self._rates,
            self._errors,
            self.scene.cell_mm,
            density,
            given,
        )
        # Neighbours share most of their error, so they show soonest which pairings are wrong.
        upward = np.argsort(marks[:, 1], kind="stable")
        starts = np.arange(runs) // 2 * len(marks) // max((runs + 1) // 2, 1)
        orders = [np.roll(upward[:: (-1) ** run], -start) for run, start in enumerate(starts)]
        each = [same.explain(order, rng) for order in orders]
        explanations = Explanations(*map(np.concatenate, zip(*each, strict=True)))
        if not len(explanations.log_weight):
            return Weighed(-np.inf, 0.0, explanations, given)
        totals = [logsumexp(np.append(run.log_weight, -np.inf)) for run in each]
        (top, top_se), (bottom, bottom_se) = _mean(totals), _mean(list(given.log_densities))
        return Weighed(top - bottom, float(np.hypot(top_se, bottom_se)), explanations, given)

    def by_tread_effect(self, accidentals: Points, weighed: Weighed) -> np.ndarray:
        """How far each draw of the tread effect moves the log10 that was found at its mean.

        The effect enters only through the density of marks that are none of this shoe's
        accidentals. So the draws behind both sides are reweighted by that density.
        """
        effect, grid = self.fit.tread_effect, np.ones_like(self.fit.support)
        if effect is None:
            return np.zeros(1)
        # Taken in order of strength, a few draws cover the tails evenly.
        chosen = np.argsort(effect.strengths)[_resampled(np.zeros(len(effect)), _EFFECT_DRAWS)]
        factors = effect.factors(accidentals, grid).reshape(-1, *grid.shape)
        sides = []
        for side in (weighed.explanations, weighed.given):
            rows = _resampled(side.log_weight, _RESAMPLED)
            free: Any = side.sources[rows] < 0 if isinstance(side, Explanations) else True
            places = self._shared.corrected(side.coefficients[rows])
            sides.append((places, side.error_mm[rows, None], free))
        densities = (self._density.times(factors[draw]) for draw in (*chosen, -1))
        logs = np.array(
            [[np.log(g(x, sd)).sum(axis=1, where=free) for x, sd, free in sides] for g in densities]
        )
        same, other = logsumexp(logs[:-1] - logs[-1], axis=2).T
        return (same - other) / LN10

    @cached_property
    def shared_mm(self) -> np.ndarray:
        """Each mode's sd. An alignment's own error widens the shifts, the turn and the scale."""
        sds = np.array(self.assumed.variation.shared_mm)
        sds[:4] = np.hypot(sds[:4], self.assumed.alignment_error_mm)
        return sds if self.assumed.shared_error else sds[:0]

    @cached_property
    def _shared(self) -> SharedError:
        modes = modes_at(self.scene.marks, self.fit.support.shape)[..., : len(self.shared_mm)]
        return SharedError(self.scene.marks, modes * self.shared_mm / self.scene.cell_mm[:, None])

    @cached_property
    def _errors(self) -> PositionErrors:
        return PositionErrors(self.assumed.variation, self.assumed.position_error_mm)

    @cached_property
    def _posterior(self) -> PosteriorOnSole:
        return PosteriorOnSole(self.fit, self.scene.sole)

    @cached_property
    def _density(self) -> MarkDensity:
        return MarkDensity.of(self._posterior, self._errors.levels, self.scene.cell_mm)

    @cached_property
    def _rates(self) -> Rates:
        visible, assumed = self.scene.visible, self.assumed
        in_view = 1.0 if visible is None else np.clip(self._density.share_in(visible), 1e-6, 1)
        stated = (assumed.detection_rate, assumed.spurious_marks)
        return Rates(assumed.variation, len(self.scene.marks), float(in_view), *stated)

    def _observation(self, error_mm: np.ndarray | float) -> Observation:
        return Observation(error_mm / self.scene.cell_mm, 1.0, 0.0, 0.0, self.scene.visible)

    def _usual_masses(self, marks: MarksEvent) -> np.ndarray:
        """g at each mark as the event computes it, so that nothing but clustering is left."""
        posterior = self._posterior
        none = np.zeros(int(posterior.support.sum()), bool)
        footprint = Footprint.of(marks, posterior.support, self.fit.family.reach, none)
        shoes = typical_shoes(posterior)
        return footprint.mean_masses(shoes.cells, shoes.kernel)[0].mean(axis=0) + 1e-300


def _resampled(log_weights: np.ndarray, size: int) -> np.ndarray:
    """Systematic resampling."""
    return np.searchsorted(softmax(log_weights).cumsum(), (np.arange(size) + 0.5) / size)


def _mean(logs: list[float]) -> tuple[float, float]:
    """The log10 of the mean of independent estimates, and its standard error."""
    values = np.exp(np.array(logs) - max(logs))
    se = values.std(ddof=1) / values.mean() / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(max(logs) + np.log(values.mean())) / LN10, float(se) / LN10
