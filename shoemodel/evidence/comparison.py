"""One print set against one suspect's shoe under one fit: the two densities of its marks."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import Mask, Points
from shoemodel.data.shoes import Print
from shoemodel.errors import InputError
from shoemodel.evidence.assumptions import Assumptions
from shoemodel.evidence.exact.observation import MarksEvent, Observation
from shoemodel.evidence.importance.average import LN10, Average, Effort, average
from shoemodel.evidence.importance.weights import PosteriorOnSole
from shoemodel.evidence.scene import Scene
from shoemodel.evidence.unknowns.ratio import RUNS, UncertainPrint
from shoemodel.evidence.wording import counted
from shoemodel.inference.fit import Fit

RatioKind = Literal["estimate", "lower-bound", "impossible"]
_MARGIN_MM = 3.0  # how far from a mark its accidental is taken to reach, if no error is stated


class Densities(NamedTuple):
    """In log10, and up to a factor that both share. ``other`` is None if the ratio is 0."""

    kind: RatioKind
    same: float = -math.inf
    same_se: float = 0.0
    other: Average | None = None
    likely_pairs: float | None = None
    log10_without_tread_effect: float | None = None  # the ratio, unless the effort was rough

    @property
    def log10_ratio(self) -> float | None:
        return None if self.other is None else self.same - self.other.value


@dataclass(frozen=True, eq=False)
class Comparison:
    """``shown`` is where the scene print could show marks, if its contact is known beyond that."""

    fit: Fit
    scene_print: Print
    accidentals: Points
    shown: Mask | None
    assumed: Assumptions
    seed: int

    @cached_property
    def scene(self) -> Scene:
        error = self.assumed.position_error_mm
        scene = Scene.of(self.fit, self.scene_print, _MARGIN_MM if error is None else 3 * error)
        return scene if self.shown is None else scene.showing(self.shown)

    def densities(self, effort: Effort) -> Densities:
        scene, assumed = self.scene, self.assumed
        if assumed.count is not None:
            _check_count(assumed.count, scene, assumed)
        if not assumed.leaves_unknowns:
            return self._with_stated_rates(scene, effort)
        uncertain = UncertainPrint(self.fit, scene, assumed)
        runs = 2 if effort.is_rough else RUNS
        plain = same = uncertain.weigh(self.accidentals, self.seed, runs=runs)
        if same.log10 == -math.inf:
            return Densities("impossible")
        pairs = float(same.weights @ (same.explanations.sources >= 0).sum(axis=1))
        other = uncertain.other_shoe(self.seed, effort)
        if self.fit.tread_effect is not None and not effort.is_rough:
            plain = uncertain.weigh(self.accidentals, self.seed, hot_spots=False, runs=runs)
        return Densities("estimate", same.log10, same.se, other, pairs, plain.log10 - other.value)

    def assuming(self, **changes: object) -> "Comparison":
        return replace(self, assumed=replace(self.assumed, **changes))  # type: ignore[arg-type]

    def _with_stated_rates(self, scene: Scene, effort: Effort) -> Densities:
        fit, assumed = self.fit, self.assumed
        observation = observation_of(fit, scene, *assumed.stated.values())
        same, exact = observation.log_density_given(scene.marks, self.accidentals)
        if same == -math.inf and not exact:
            raise InputError(
                "There are too many ways to pair these marks with the suspect's accidentals. Give "
                "a detection rate below 1 and a rate of spurious marks above 0."
            )
        if same == -math.inf:
            return Densities("impossible")
        posterior = PosteriorOnSole(fit, scene.sole, self.accidentals)
        event = MarksEvent.of(scene.marks, observation, fit.family.reach, posterior.leaning)
        counts = fit.counts if assumed.count is None else assumed.count
        plain = other = average(event, posterior, counts, self.seed, effort)
        if fit.tread_effect is not None and not effort.is_rough:
            independent = posterior.anew(tread_effect=False)
            plain = average(event, independent, counts, self.seed, effort._replace(interval=False))
        kind: RatioKind = "estimate" if exact else "lower-bound"
        return Densities(kind, same / LN10, 0.0, other, None, same / LN10 - plain.value)


def observation_of(
    fit: Fit, scene: Scene, error_mm: float, detection: float, spurious: float
) -> Observation:
    """Spurious marks are uniform over the visible cells within the support's reach."""
    reach = fit.family.reach
    area = ndimage.maximum_filter(np.pad(fit.support, reach), 2 * reach + 1, mode="constant")
    if scene.visible is not None:
        area &= np.pad(scene.visible, reach)
    density = spurious / area.sum()
    return Observation(error_mm / scene.cell_mm, detection, spurious, density, scene.visible)


def _check_count(count: int, scene: Scene, assumed: Assumptions) -> None:
    marks = len(scene.marks)
    too_few = count < marks and assumed.spurious_marks == 0
    too_many = count > marks and assumed.detection_rate == 1 and scene.visible is None
    if too_few or too_many:
        raise InputError(
            f"No shoe with {counted(count, 'accidental')} could leave {counted(marks, 'mark')} "
            f"with {'no spurious marks' if too_few else 'a detection rate of 1'}, so there is no "
            "ratio. Change the count or that rate."
        )
