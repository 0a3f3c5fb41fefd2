"""How much likelier a print's marks are from the suspect's shoe than from another."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from shoemodel.data.frame import Points
from shoemodel.data.shoes import Print, Shoe, as_points
from shoemodel.errors import InputError, require_integer, require_number, require_seed
from shoemodel.evidence.cautions import cautions_about, raise_warnings
from shoemodel.evidence.exact.observation import MarksEvent, Observation
from shoemodel.evidence.importance.average import INTERVAL_PROBABILITY, LN10, Effort, average
from shoemodel.evidence.importance.weights import PosteriorOnSole
from shoemodel.evidence.match_probability import MOST_COUNT
from shoemodel.evidence.scene import Scene, as_fits
from shoemodel.evidence.wording import counted, in_words, merged_warnings, scientific
from shoemodel.inference.fit import Fit

MOST_ACCIDENTALS = 2000


@dataclass(frozen=True, kw_only=True)
class LikelihoodRatio:
    """The marks' density if the suspect's shoe left them, over that if another shoe did.

    ``kind`` is ``impossible``, and ``log10_lr`` None, if the suspect's shoe cannot have left them
    under the stated rates. It is ``lower-bound`` if there were too many pairings to sum them all.
    Of several fits' ratios, the smallest leads, and ``beside`` holds the others.
    """

    kind: Literal["estimate", "lower-bound", "impossible"]
    log10_lr: float | None
    log10_lr_se: float | None
    log10_interval: tuple[float, float] | None  # 95% credible, equal tails
    model: str
    suspect_accidentals: int
    position_error_mm: float
    detection_rate: float
    spurious_marks: float
    count: int | None
    seed: int
    warnings: tuple[str, ...]
    inputs: dict[str, str]  # the SHA-256 of the suspect's files, where known
    beside: tuple["LikelihoodRatio", ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def in_words(self) -> str:
        if self.log10_lr is None:
            return "Under the stated rates, the suspect's shoe could not have left these marks."
        sources = ["the suspect's shoe", "another shoe with the same contact surface"]
        likelier, other = sources if self.log10_lr >= 0 else sources[::-1]
        bound = "at least" if self.log10_lr >= 0 else "at most"
        return (
            f"These marks are {'about' if self.kind == 'estimate' else bound} "
            f"{in_words(abs(self.log10_lr))} times as likely if {likelier} left them as if "
            f"{other} did."
        )

    @property
    def between_models(self) -> str:
        """Which model gave the ratio, and what the others give."""
        others = [f"The {other.model} model gives {other.figure}." for other in self.beside]
        lead = f"The {self.model} model gives this ratio, which leads as the smaller."
        return " ".join([lead, *others]) if others else ""

    @property
    def figure(self) -> str:
        if self.log10_lr is None:
            return "exactly 0"
        return ("at least " if self.kind == "lower-bound" else "") + scientific(self.log10_lr)

    def __str__(self) -> str:
        rows = {}
        if self.log10_lr is not None:
            rows["log10"] = (
                f"{self.log10_lr:.3f}, Monte Carlo standard error {self.log10_lr_se:.3f}"
            )
        if self.log10_interval:
            low, high = map(scientific, self.log10_interval)
            rows[f"{INTERVAL_PROBABILITY:.0%} credible interval"] = f"{low} to {high}, equal tails"
        rows |= {
            "Model": self.model,
            "Suspect's shoe": counted(self.suspect_accidentals, "accidental"),
            "Position error": f"{self.position_error_mm:g} mm (sd along each axis)",
            "Detection rate": f"{self.detection_rate:g}",
            "Spurious marks": f"{self.spurious_marks:g} expected on the print",
        }
        lines = [f"  {name:<24}{value}" for name, value in rows.items()]
        lines += ["", textwrap.fill(self.between_models, 100)] if self.beside else []
        return "\n".join([f"Likelihood ratio: {self.figure}", f"  {self.in_words}", *lines])


def likelihood_ratio(
    fit: Fit | Sequence[Fit],
    scene_print: Print,
    suspect: Shoe | Print | ArrayLike,
    *,
    position_error_mm: float,
    detection_rate: float,
    spurious_marks: float,
    count: int | None = None,
    seed: int = 0,
) -> LikelihoodRatio:
    """Weigh "the suspect's shoe left the print" against "another with its contact surface did".

    ``suspect`` is all that shoe's accidentals in the print's grid: a ``Shoe``, the ``Print`` of a
    test impression, or ``(x, y)`` pairs. The print must hold every mark seen, not only those that
    correspond.

    Under both hypotheses an accidental shows
    with probability ``detection_rate``, displaced by Gaussian error with the sd
    ``position_error_mm`` along each axis, among a Poisson number of spurious marks whose mean is
    ``spurious_marks``. The other shoe has ``count`` accidentals, or a number from the fit's
    distribution of counts.

    Given several fits, the smallest ratio leads, as the cautious one, and the rest are ``beside``.
    """
    error = require_number("position_error_mm", position_error_mm, 0.01, 10.0)
    detection = require_number("detection_rate", detection_rate, 0.001, 1.0)
    spurious = require_number("spurious_marks", spurious_marks, 0.0, 500.0)
    seed = require_seed(seed)
    if count is not None:
        count = require_integer("count", count, 0, MOST_COUNT)
    fits = as_fits(fit)
    rates = (error, detection, spurious)
    ratios = [_under(one, scene_print, suspect, *rates, count, seed) for one in fits]
    ratios.sort(key=lambda ratio: -math.inf if ratio.log10_lr is None else ratio.log10_lr)
    warnings = merged_warnings([(ratio.model, ratio.warnings) for ratio in ratios])
    raise_warnings(warnings, fits)
    return replace(ratios[0], warnings=warnings, beside=tuple(ratios[1:]))


def _under(
    fit: Fit,
    scene_print: Print,
    suspect: Shoe | Print | ArrayLike,
    error: float,
    detection: float,
    spurious: float,
    count: int | None,
    seed: int,
) -> LikelihoodRatio:
    scene = Scene.of(fit, scene_print, 3 * error)
    accidentals = _suspects_accidentals(suspect, fit)
    if count is not None:
        _check_count(count, scene, detection, spurious)
    observation = observation_of(fit, scene, error, detection, spurious)
    same, exact = observation.log_density_given(scene.marks, accidentals)

    kind: Any = "impossible"
    log10_lr = se = interval = None
    cautions = [*fit.doubts, *scene.cautions]
    if isinstance(suspect, Print):
        own = [text for text in suspect.warnings if text not in cautions]
        cautions += [f"The suspect's shoe: {text}" for text in own]
    if len(np.unique(accidentals, axis=0)) < len(accidentals):
        cautions.append("Some of the suspect's accidentals are duplicates. Remove any repeat.")
    if same > -math.inf:
        counts = fit.counts if count is None else count
        posterior = PosteriorOnSole(fit, scene.sole)
        event = MarksEvent.of(scene.marks, observation, fit.family.reach, posterior.leaning)
        other = average(event, posterior, counts, seed, Effort())
        kind, same = "estimate" if exact else "lower-bound", same / LN10
        log10_lr, se = same - other.value, other.se
        interval = other.interval and (same - other.interval[1], same - other.interval[0])
        cautions += cautions_about(other, counts)
    elif not exact:
        raise InputError(
            "There are too many ways to pair these marks with the suspect's accidentals. Give a "
            "detection rate below 1 and a rate of spurious marks above 0."
        )
    return LikelihoodRatio(
        kind=kind,
        log10_lr=log10_lr,
        log10_lr_se=se,
        log10_interval=interval,
        model=fit.model,
        suspect_accidentals=len(accidentals),
        position_error_mm=error,
        detection_rate=detection,
        spurious_marks=spurious,
        count=count,
        seed=seed,
        warnings=tuple(cautions),
        inputs=dict(suspect.sources) if isinstance(suspect, Print) else {},
    )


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


def _suspects_accidentals(suspect: Shoe | Print | ArrayLike, fit: Fit) -> Points:
    given = suspect.accidentals if isinstance(suspect, Shoe) else suspect
    points = as_points(
        given.marks if isinstance(given, Print) else given, "The suspect's accidentals"
    )
    if len(points) > MOST_ACCIDENTALS:
        raise InputError(
            f"The suspect's shoe has {len(points):,} accidentals, above the limit of "
            f"{MOST_ACCIDENTALS:,}."
        )
    size, reach = np.array(fit.support.shape[::-1]), fit.family.reach
    for index in np.flatnonzero(((points < -reach) | (points > size + reach)).any(axis=1))[:1]:
        raise InputError(
            f"The suspect's accidental {index + 1} at ({points[index, 0]:g}, {points[index, 1]:g}) "
            "is outside the grid. Give grid coordinates in the print's frame."
        )
    return points


def _check_count(count: int, scene: Scene, detection: float, spurious: float) -> None:
    marks = len(scene.marks)
    too_few = count < marks and spurious == 0
    too_many = count > marks and detection == 1 and scene.visible is None
    if too_few or too_many:
        raise InputError(
            f"No shoe with {counted(count, 'accidental')} could leave {counted(marks, 'mark')} "
            f"with {'no spurious marks' if too_few else 'a detection rate of 1'}, so there is no "
            "ratio. Change the count or that rate."
        )
