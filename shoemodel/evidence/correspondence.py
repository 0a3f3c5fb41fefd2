"""Which of a print's marks pair with a suspect's accidentals under a rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shoemodel.data.frame import Points
from shoemodel.evidence.placement import Placement, best_placement
from shoemodel.evidence.rule import MatchRule, Rule, features_under
from shoemodel.evidence.wording import counted


@dataclass(frozen=True, eq=False)
class Correspondence:
    """The most pairs that the rule allows, and of those the closest.

    A user's own rule says whether the shoe matches, but names no pairs, so the default rule's are
    given.

    Attributes:
        marks: The print's, in grid coordinates, after the ``placement``.
        accidentals: The shoe's, in grid coordinates.
        pairs: A row for each pair: the mark's position in the print and the accidental's on the
            shoe, counted from 0.
        distances_mm: How far apart each pair lies.
        placement: The print's anticlockwise turn in ``degrees``, then its slide by ``x_mm`` and
            ``y_mm``.
        radius_mm: That within which they were paired.
        matches: Whether the shoe meets the rule.
        counted: The positions of the marks that count, which is one for each feature.
        paired: The number of pairs.
        unpaired: The marks that count and have no accidental, numbered from 1.
    """

    marks: Points
    accidentals: Points
    pairs: np.ndarray
    distances_mm: np.ndarray
    placement: Placement
    radius_mm: float
    matches: bool
    counted: np.ndarray

    @classmethod
    def of(
        cls, rule: Rule, marks: Points, accidentals: Points, cell_mm: Points
    ) -> "Correspondence":
        from scipy.optimize import linear_sum_assignment  # slow to load, and only for a suspect

        own = rule if isinstance(rule, MatchRule) else MatchRule()
        marks_mm, accidentals_mm = marks * cell_mm, accidentals * cell_mm
        slack = (own.slack_mm, own.slack_degrees)
        kept = features_under(rule, marks_mm).kept
        placement, _ = best_placement(marks_mm[kept], accidentals_mm, own.radius_mm, *slack)
        placed = placement.of(marks_mm, marks_mm[kept]) if any(placement) else marks_mm
        near = own.near(placed, accidentals_mm) & np.isin(range(len(marks)), kept)[:, None]
        distances = np.linalg.norm(placed[:, None] - accidentals_mm, axis=-1)
        # One more pair outweighs any saving in distance.
        unpaired = (len(marks) + 1) * own.radius_mm**2
        rows, columns = linear_sum_assignment(np.where(near, distances**2, unpaired))
        pairs = np.column_stack([rows, columns])[near[rows, columns]]
        standard = type(rule) is MatchRule
        matches = (
            len(pairs) >= len(kept) - own.missing
            if standard
            else bool(rule(marks_mm, accidentals_mm))
        )
        apart = distances[pairs[:, 0], pairs[:, 1]]
        placed = placed / cell_mm
        return cls(placed, accidentals, pairs, apart, placement, own.radius_mm, matches, kept)

    @property
    def paired(self) -> int:
        return len(self.pairs)

    @property
    def unpaired(self) -> list[int]:
        return [int(mark) + 1 for mark in np.setdiff1d(self.counted, self.pairs[:, 0])]

    @property
    def in_words(self) -> str:
        x, y, degrees = self.placement
        after = (
            f", after a slide of {np.hypot(x, y):.1f} mm and a turn of {abs(degrees):.1f} degrees"
        )
        return (
            f"{self.paired} of the print's {counted(len(self.counted), 'mark')} "
            f"{'pairs' if self.paired == 1 else 'pair'} with the suspect's "
            f"{counted(len(self.accidentals), 'accidental')} within {self.radius_mm:g} mm"
            f"{after if any(self.placement) else ''}. "
            f"The shoe {'matches' if self.matches else 'does not match'} under the rule."
        )

    def to_dict(self) -> dict[str, Any]:
        """Marks and accidentals are numbered from 1, in their files' order."""
        return {
            "paired": self.paired,
            "matches": self.matches,
            "pairs": [
                {"mark": mark + 1, "accidental": accidental + 1, "distance_mm": apart}
                for (mark, accidental), apart in zip(
                    self.pairs.tolist(), self.distances_mm.tolist(), strict=True
                )
            ],
            "placement": self.placement._asdict(),
        }
