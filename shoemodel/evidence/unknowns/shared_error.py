"""The error of alignment that all of a print's marks share.

It is a sum of modes, each with a standard normal coefficient. The marks alone say something about
the coefficients, since accidentals keep to the contact surface, and that counts under both
explanations of the print.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from shoemodel.data.frame import Points
from shoemodel.evidence.unknowns.density import MarkDensity
from shoemodel.evidence.unknowns.variation import PositionErrors

MODES = (
    "shift across",
    "shift along",
    "turn",
    "scale",
    "stretch",
    "shear",
    "bend across",
    "bend along",
)
_DRAWS, _ROUNDS = 1024, 4
_WIDENING = 1.3  # of a proposal's variance: one too narrow would miss the true alignment


def modes_at(points: Points, shape: tuple[int, ...]) -> np.ndarray:
    """``[points, 2, modes]``: each mode's displacement in x and y, about 1 at the sole's ends."""
    rows, columns = shape
    along = (points[:, 1] / rows - 0.5) * 2.4  # from -1 at the heel to 1 at the toe
    across = points[:, 0] / columns - 0.5  # in the same unit
    one, zero, bend = np.ones_like(along), np.zeros_like(along), 2 * along**2 - 1
    x = [one, zero, -along, across, -across, zero, bend, zero]
    y = [zero, one, across, along, along, across, zero, bend]
    return np.array([x, y]).transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class SharedError:
    """``moves[mark] @ coefficients`` is how far a mark is displaced, in cells."""

    marks: Points
    moves: np.ndarray

    @property
    def size(self) -> int:
        return self.moves.shape[-1]

    def corrected(self, coefficients: np.ndarray) -> np.ndarray:
        """``[draws, marks, 2]``: where the marks lie on the sole under each row."""
        moved = coefficients @ self.moves.reshape(2 * len(self.marks), self.size).T
        return self.marks - moved.reshape(len(coefficients), len(self.marks), 2)

    def given_contact(
        self, density: MarkDensity, errors: PositionErrors, rng: np.random.Generator
    ) -> "GivenContact":
        """By importance sampling, whose normal proposal is fitted to its own weighted draws."""
        mean, covariance, estimates = np.zeros(self.size), np.eye(self.size), []
        kept = []
        for step in range(2 * _ROUNDS):
            white, root = rng.standard_normal((_DRAWS, self.size)), np.linalg.cholesky(covariance)
            draws = mean + white @ root.T
            error, log_weight = errors.spread(_DRAWS, rng)
            logs = log_weight + np.log(density(self.corrected(draws), error[:, None])).sum(axis=1)
            logs += (white**2 - draws**2).sum(axis=1) / 2 + np.log(root.diagonal()).sum()
            if step >= _ROUNDS:
                estimates.append(logsumexp(logs))
                kept.append((logs, draws, error))
                continue
            weights = _tempered(logs)
            mean = weights @ draws
            covariance = _WIDENING * (weights * (draws - mean).T) @ (draws - mean)
        weighted = map(np.concatenate, zip(*kept, strict=True))
        return GivenContact(mean, covariance, np.array(estimates), *weighted)


class GivenContact(NamedTuple):
    """A normal that covers the coefficients, were the marks independent draws from a density."""

    mean: np.ndarray
    covariance: np.ndarray
    log_densities: np.ndarray  # independent estimates of the marks' density, over the error
    log_weight: np.ndarray  # of the draws behind those, which follow
    coefficients: np.ndarray
    error_mm: np.ndarray


def _tempered(logs: np.ndarray) -> np.ndarray:
    """Weights flattened until enough draws carry them to estimate a covariance."""
    while (weights := softmax(logs)) @ weights > 1 / 100:
        logs = 0.8 * logs
    return weights
