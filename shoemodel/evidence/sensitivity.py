"""How a match probability or a likelihood ratio changes with each choice behind it."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

from shoemodel.errors import InputError
from shoemodel.evidence.match_probability import SKETCH, estimate_again
from shoemodel.evidence.ratio_result import LikelihoodRatio
from shoemodel.evidence.result import MatchProbability
from shoemodel.evidence.rule import MatchRule, Rule

RADII_MM = (1.0, 2.0, 3.0, 4.0, 5.0)
COUNTS = (10, 20, 50, 100, 200)
ASSUMPTIONS: dict[str, tuple[float, ...]] = {
    "position_error_mm": (0.5, 1.0, 3.0),
    "detection_rate": (0.1, 0.5, 0.9),
    "spurious_marks": (0.5, 3.0, 20.0),
    "count": (10, 100),
}


class VariedRatio(NamedTuple):
    assumption: str
    value: float | None  # None for one that is integrated over
    log10_lr: float | None  # None if the ratio is 0


def by_radius(result: MatchProbability) -> list[tuple[float, MatchProbability]]:
    """With all else unchanged. A user's own rule has no radius to change."""
    rule = result.rule
    if type(rule) is not MatchRule:
        return []
    return [
        (radius, _varied(result, replace(rule, radius_mm=radius), result.count))
        for radius in sorted({*RADII_MM, rule.radius_mm})
    ]


def by_count(result: MatchProbability) -> list[tuple[int | None, MatchProbability]]:
    """With all else unchanged. The last is averaged over the population's counts."""
    counts = sorted({*COUNTS, COUNTS[0] if result.count is None else result.count})
    return [(count, _varied(result, result.rule, count)) for count in [*counts, None]]


def _varied(result: MatchProbability, rule: Rule, count: int | None) -> MatchProbability:
    if (rule, count) == (result.rule, result.count):
        return result
    return estimate_again(result, SKETCH, rule=rule, count=count)


def by_assumption(ratio: LikelihoodRatio) -> list[VariedRatio]:
    """Under the leading model, with one assumption changed at a time.

    Assumptions under which no other shoe could have left the marks are left out.
    """
    comparison = ratio.comparison
    if comparison is None:
        return []
    assumed = comparison.assumed
    changes: list[tuple[str, Any]] = [
        (name, value)
        for name, values in ASSUMPTIONS.items()
        for value in (*values, None)
        if value != getattr(assumed, name)
    ]
    changes.append(("shared_error", not assumed.shared_error))

    def varied(change: tuple[str, Any]) -> VariedRatio | None:
        name, value = change
        also = {"alignment_error_mm": 0.0} if name == "shared_error" else {}
        try:
            log10 = (
                comparison.assuming(**{name: value}, **also)
                .densities(SKETCH._replace(log10_se=0.1))
                .log10_ratio
            )
        except InputError:
            return None
        divided = None if log10 is None else log10 - math.log10(ratio.placements)
        return VariedRatio(name, value, divided)

    with ThreadPoolExecutor(2) as pool:
        return [row for row in pool.map(varied, changes) if row]
