"""Directions in which a parameter can move and leave every shoe's law as it was."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Direction:
    """A step of t adds t to the elements that move, or multiplies them by ``exp(t)``.

    Arrays have a first axis for draws, and each draw takes its own step.
    """

    scales: bool = False
    element: tuple[int, ...] | None = None  # the one that moves, where not all do

    def moving(self, shape: tuple[int, ...]) -> np.ndarray:
        mask = np.zeros(shape, bool)
        mask[self.element or ...] = True
        return mask

    def moved(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        steps = steps.reshape(-1, *[1] * (values.ndim - 1))
        moved = values * np.exp(steps) if self.scales else values + steps
        return np.where(self.moving(values.shape[1:]), moved, values) if self.element else moved

    def log_jacobian(self, shape: tuple[int, ...]) -> int:
        """For each unit of a step."""
        return int(self.moving(shape).sum()) if self.scales else 0

    def steps_within(
        self, values: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest step that keeps the moving elements within these bounds."""
        if self.scales:
            with np.errstate(divide="ignore"):
                values, low, high = np.log(values), np.log(low), np.log(high)
        moving = self.moving(values.shape[1:])
        return (low - values)[:, moving].max(axis=1), (high - values)[:, moving].min(axis=1)
