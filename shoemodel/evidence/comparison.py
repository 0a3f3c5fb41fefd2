"""One print set against one suspect's shoe under one fit: the two densities of its marks."""

import math
from collections.abc import Iterable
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
from shoemodel.evidence.features import Features, Reading, readings
from shoemodel.evidence.importance.average import LN10, Average, Effort, average
from shoemodel.evidence.importance.weights import PosteriorOnSole
from shoemodel.evidence.scene import MANY_MARKS, Scene
from shoemodel.evidence.unknowns.ratio import RUNS, UncertainPrint, Weighed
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
    averaged: bool = True  # over the other shoe's count
    log10_at_count: float | None = None  # the ratio at a stated count, even if it is the larger
    log10_as_entered: float | None = None  # and with no point merged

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

    @cached_property
    def shoe_features(self) -> Features:
        return Features.of(self.accidentals * self.scene.cell_mm)

    def densities(self, effort: Effort) -> Densities:
        """Those with the smallest ratio: of each reading, at a stated count and the averaged one.

        A print's number of marks says that the other shoe is unlikely to have a far larger or
        smaller count. A stated one would turn that alone into evidence against the suspect.
        """
        count, every = self.assumed.count, readings(self.scene.features, self.shoe_features)
        choices: list[tuple[Reading, int | None]] = []
        if count is not None:
            faults = {one: self._fault_of_count(count, len(one.marks)) for one in every}
            if all(faults.values()):
                raise InputError(faults[every[0]])
            choices += [(one, count) for one in every if not faults[one]]
        choices += [(one, None) for one in every]
        method = (_WithUnknowns if self.assumed.leaves_unknowns else _WithStatedRates)(self, effort)
        found = {choice: method.densities(*choice) for choice in choices}

        def least(among: Iterable[tuple[Reading, int | None]]) -> tuple[Reading, int | None]:
            return min(among, key=lambda one: _or_minus_infinity(found[one].log10_ratio))

        reading, its_count = least(choices)
        best = found[reading, its_count]
        if best.other is not None and not effort.is_rough:
            best = method.with_side_figures(best, reading, its_count)
        at_count = found[least(one for one in choices if one[1] == count)].log10_ratio
        return best._replace(
            averaged=its_count is None,
            log10_at_count=None if count is None else at_count,
            log10_as_entered=found[least(one for one in choices if one[0] == every[0])].log10_ratio,
        )

    def assuming(self, **changes: object) -> "Comparison":
        return replace(self, assumed=replace(self.assumed, **changes))  # type: ignore[arg-type]

    def _fault_of_count(self, count: int, marks: int) -> str | None:
        too_few = count < marks and self.assumed.spurious_marks == 0
        too_many = count > marks and self.assumed.detection_rate == 1 and self.scene.visible is None
        if not (too_few or too_many):
            return None
        return (
            f"No shoe with {counted(count, 'accidental')} could leave {counted(marks, 'mark')} "
            f"with {'no spurious marks' if too_few else 'a detection rate of 1'}, so there is no "
            "ratio. Change the count or that rate."
        )


class _WithUnknowns:
    """The suspect's side serves both counts, and the other's every reading with the same marks."""

    def __init__(self, comparison: Comparison, effort: Effort) -> None:
        self._of, self._effort = comparison, effort
        self._runs = 2 if effort.is_rough or len(comparison.scene.marks) > MANY_MARKS else RUNS
        self._same: dict[Reading, tuple[UncertainPrint, Weighed]] = {}
        self._other: dict[tuple[tuple[int, ...], int | None], Average] = {}

    def densities(self, reading: Reading, count: int | None) -> Densities:
        seed, runs = self._of.seed, self._runs
        if reading not in self._same:
            uncertain = self._uncertain(reading, None)
            shoe, features = reading.shoe(self._of.accidentals)
            self._same[reading] = uncertain, uncertain.weigh(shoe, seed, True, runs, features)
        uncertain, same = self._same[reading]
        if same.log10 == -math.inf:
            return Densities("impossible")
        if (key := (reading.marks, count)) not in self._other:
            uncertain = uncertain if count is None else self._uncertain(reading, count)
            self._other[key] = uncertain.other_shoe(seed, self._effort)
        pairs = float(same.weights @ (same.explanations.sources >= 0).sum(axis=1))
        return Densities("estimate", same.log10, same.se, self._other[key], pairs)

    def with_side_figures(self, found: Densities, reading: Reading, _: int | None) -> Densities:
        (uncertain, same), other = self._same[reading], found.other
        shoe, features = reading.shoe(self._of.accidentals)
        assert other is not None
        if self._of.fit.tread_effect is not None:
            other = other.varying_by(-uncertain.by_tread_effect(shoe, same))
            same = uncertain.weigh(shoe, self._of.seed, False, self._runs, features)
        return found._replace(other=other, log10_without_tread_effect=same.log10 - other.value)

    def _uncertain(self, reading: Reading, count: int | None) -> UncertainPrint:
        scene, assumed = self._of.scene.keeping(reading.marks), self._of.assumed
        return UncertainPrint(self._of.fit, scene, replace(assumed, count=count))


class _WithStatedRates:
    def __init__(self, comparison: Comparison, effort: Effort) -> None:
        self._of, self._effort = comparison, effort
        self._seen = observation_of(
            comparison.fit, comparison.scene, *comparison.assumed.stated.values()
        )

    def densities(self, reading: Reading, count: int | None) -> Densities:
        marks = self._of.scene.marks[list(reading.marks)]
        shoe, features = reading.shoe(self._of.accidentals)
        same, exact = self._seen.log_density_given(marks, shoe, features)
        if same == -math.inf and not exact:
            raise InputError(
                "There are too many ways to pair these marks with the suspect's accidentals. Give "
                "a detection rate below 1 and a rate of spurious marks above 0."
            )
        if same == -math.inf:
            return Densities("impossible")
        other = self._other_shoe(reading, count, shoe, self._effort)
        return Densities("estimate" if exact else "lower-bound", same / LN10, 0.0, other)

    def with_side_figures(self, found: Densities, reading: Reading, count: int | None) -> Densities:
        plain = found.other
        if self._of.fit.tread_effect is not None:
            plain = self._other_shoe(reading, count, None, self._effort._replace(interval=False))
        assert plain is not None
        return found._replace(log10_without_tread_effect=found.same - plain.value)

    def _other_shoe(
        self, reading: Reading, count: int | None, mate: Points | None, effort: Effort
    ) -> Average:
        fit, scene = self._of.fit, self._of.scene.keeping(reading.marks)
        posterior = PosteriorOnSole(fit, scene.sole, mate)
        event = MarksEvent.of(scene.marks, self._seen, fit.family.reach, posterior.leaning)
        counts = fit.counts if count is None else count
        return average(event, posterior, counts, self._of.seed, effort)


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


def _or_minus_infinity(log10: float | None) -> float:
    return -math.inf if log10 is None else log10
