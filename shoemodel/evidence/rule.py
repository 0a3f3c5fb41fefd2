"""When a shoe's accidentals count as matching a print's marks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from shoemodel.data.frame import Points
from shoemodel.errors import require_integer, require_number

Rule = Callable[[Points, Points], bool]

RADIUS_LIMITS_MM = (0.01, 30.0)


@dataclass(frozen=True)
class MatchRule:
    """Each mark pairs with a different accidental of the shoe, at most ``radius_mm`` away.

    Up to ``missing`` marks may go unpaired, and the shoe may have accidentals to spare. A rule is
    called with the marks and one shoe's accidentals, both ``[n, 2]`` in millimetres.
    """

    radius_mm: float = 3.0
    missing: int = 0

    def __post_init__(self) -> None:
        radius = require_number("radius_mm", self.radius_mm, *RADIUS_LIMITS_MM)
        object.__setattr__(self, "radius_mm", radius)
        object.__setattr__(self, "missing", require_integer("missing", self.missing, 0))

    def __call__(self, marks: Points, accidentals: Points) -> bool:
        near = self.near(marks, accidentals)
        needed = len(near) - self.missing
        return int(near.any(axis=1).sum()) >= needed and most_pairs(near) >= needed

    def near(self, marks: Points, accidentals: Points) -> np.ndarray:
        """Whether each mark (rows) is within the radius of each accidental (columns)."""
        gaps = np.reshape(marks, (-1, 1, 2)) - np.reshape(accidentals, (1, -1, 2))
        return np.hypot(gaps[..., 0], gaps[..., 1]) <= self.radius_mm


def most_pairs(near: np.ndarray) -> int:
    """The size of the largest one-to-one pairing of rows with columns."""
    if near.sum(axis=0).max(initial=0) <= 1:
        return int(near.any(axis=1).sum())
    return int((maximum_bipartite_matching(csr_array(near), perm_type="column") >= 0).sum())
