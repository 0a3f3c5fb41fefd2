"""When a shoe's accidentals count as matching a print's marks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shoemodel.data.frame import Points
from shoemodel.errors import require_integer, require_number
from shoemodel.evidence.features import Features
from shoemodel.evidence.placement import best_placement, most_pairs

Rule = Callable[[Points, Points], bool]

RADIUS_LIMITS_MM = (0.01, 30.0)
LIMITS = {"radius_mm": RADIUS_LIMITS_MM, "slack_mm": (0.0, 20.0), "slack_degrees": (0.0, 15.0)}


@dataclass(frozen=True)
class MatchRule:
    """Each mark pairs with a different accidental of the shoe, at most ``radius_mm`` away.

    The shoe may have accidentals to spare. A rule is called with the marks and one shoe's
    accidentals, both ``[n, 2]`` in millimetres, and says whether they match.

    Args:
        radius_mm: From 0.01 to 30.
        missing: How many marks may go unpaired.
        slack_mm: How far the print may first be slid in any direction, up to 20.
        slack_degrees: How far it may first be turned about its marks' centre, up to 15.
    """

    radius_mm: float = 3.0
    missing: int = 0
    slack_mm: float = 0.0
    slack_degrees: float = 0.0

    def __post_init__(self) -> None:
        for name, limits in LIMITS.items():
            object.__setattr__(self, name, require_number(name, getattr(self, name), *limits))
        object.__setattr__(self, "missing", require_integer("missing", self.missing, 0))

    def __call__(self, marks: Points, accidentals: Points) -> bool:
        near = self.near(marks, accidentals)
        needed = len(near) - self.missing
        if int(near.any(axis=1).sum()) >= needed and most_pairs(near) >= needed:
            return True
        if not self.has_slack:
            return False
        points = (np.reshape(marks, (-1, 2)), np.reshape(accidentals, (-1, 2)))
        _, pairs = best_placement(
            *points, self.radius_mm, self.slack_mm, self.slack_degrees, wanted=needed
        )
        return pairs >= needed

    @property
    def has_slack(self) -> bool:
        return bool(self.slack_mm or self.slack_degrees)

    def near(self, marks: Points, accidentals: Points) -> np.ndarray:
        """Whether each mark (rows) is within the radius of each accidental (columns)."""
        gaps = np.reshape(marks, (-1, 1, 2)) - np.reshape(accidentals, (1, -1, 2))
        return np.hypot(gaps[..., 0], gaps[..., 1]) <= self.radius_mm


def features_under(rule: Rule, marks_mm: Points) -> Features:
    """A user's own rule gets every mark, since it may know more of each by its position."""
    return Features.of(marks_mm) if type(rule) is MatchRule else Features.as_entered(len(marks_mm))
