"""How an event's chance answers to the mass at each mark. It steers sampling and biases nothing."""

from dataclasses import dataclass

import numpy as np

from shoemodel.evidence.exact.event import Event
from shoemodel.evidence.exact.quadrature import Quadrature
from shoemodel.evidence.importance.footprint import Footprint

_STEP = 0.05


@dataclass(frozen=True, eq=False)
class QuadraticSurrogate:
    """Near one typical shoe, the log chance is a parabola in each mark's log mass."""

    log_masses: np.ndarray
    gradient: np.ndarray  # 1 for a rare mark that must pair, 0 for one that is certain to
    curvature: np.ndarray  # minus the second derivatives
    exposure: np.ndarray  # [support cells]: how much weight in each cell counts against the event
    far_exposure: np.ndarray  # the same for a cell out of view and one in view

    @classmethod
    def at(
        cls,
        event: Event,
        footprint: Footprint,
        quadrature: Quadrature,
        masses: np.ndarray,
        in_view: np.ndarray,
    ) -> "QuadraticSurrogate":
        """By finite differences around one shoe, whose ``masses`` are ``[1, patches]``."""
        shares = (footprint.marks / footprint.marks.sum(axis=1, keepdims=True)).T
        nudges = _STEP * np.vstack([shares, -shares, np.zeros((2, masses.shape[1]))])
        views = np.append(np.ones(len(nudges) - 1), 1 - _STEP * footprint.has_window) * in_view
        values = quadrature.log_total(
            event.log_chance(masses * np.exp(nudges), views, quadrature.rates)
        )
        (up, down), (here, less_view) = values[:-2].reshape(2, -1), values[-2:]
        gradient = np.clip((up - down) / (2 * _STEP), 0, None)
        viewed = np.clip((less_view - here) / _STEP / max(gradient.sum(), 1e-9), 0, 1)
        far_exposure = 1 - viewed + viewed * np.array([0, 1]) / in_view
        return cls(
            log_masses=np.log(masses[0] @ footprint.marks),
            gradient=gradient,
            curvature=(2 * here - up - down) / _STEP**2,
            exposure=np.interp(footprint.view, [0, 1], far_exposure),
            far_exposure=far_exposure,
        )

    def log_chance(self, footprint: Footprint, cells: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        """A rough log chance for each shoe, up to a constant."""
        masses, _ = footprint.mean_masses(cells, kernel)
        exposed = (cells @ self.exposure / cells.sum(axis=1))[:, None]
        change = np.log(masses @ footprint.marks / exposed + 1e-300) - self.log_masses
        # The parabola holds between the gradient of a certain mark and of a rare one.
        curvature, steepest = np.maximum(self.curvature, 1e-9), np.maximum(self.gradient, 1)
        clipped = np.clip(change, (self.gradient - steepest) / curvature, self.gradient / curvature)
        return (
            clipped @ self.gradient
            - clipped**2 @ curvature / 2
            + np.minimum(change - clipped, 0) @ steepest
        )
