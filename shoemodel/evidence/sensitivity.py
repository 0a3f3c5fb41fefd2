"""How a match probability changes with the radius and with the count."""

from dataclasses import replace

from shoemodel.evidence.match_probability import ROUGH, estimate_again
from shoemodel.evidence.result import MatchProbability
from shoemodel.evidence.rule import MatchRule, Rule

RADII_MM = (1.0, 2.0, 3.0, 4.0, 5.0)
COUNTS = (10, 20, 50, 100, 200)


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
    return estimate_again(result, ROUGH, rule=rule, count=count)
