"""How an event's chance answers to the mass at each mark. It steers sampling and biases nothing."""

from dataclasses import dataclass

import numpy as np

from shoemodel.evidence.event import Event
from shoemodel.evidence.footprint import Footprint
from shoemodel.evidence.quadrature import Quadrature

_STEP = 0.05


@dataclass(frozen=True, eq=False)
class Guide:
    """Near one typical shoe, the log chance is a parabola in each mark's log mass."""

    log_masses: np.ndarray
    slopes: np.ndarray  # 1 for a rare mark that must pair, 0 for one that is certain to
    bends: np.ndarray  # minus the second derivatives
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
    ) -> "Guide":
        """By finite differences around one shoe, whose ``masses`` are ``[1, patches]``."""
        shares = (footprint.marks / footprint.marks.sum(axis=1, keepdims=True)).T
        nudges = _STEP * np.vstack([shares, -shares, np.zeros((2, masses.shape[1]))])
        views = np.append(np.ones(len(nudges) - 1), 1 - _STEP * footprint.has_window) * in_view
        values = quadrature.log_total(
            event.log_chance(masses * np.exp(nudges), views, quadrature.rates)
        )
        (up, down), (here, less_view) = values[:-2].reshape(2, -1), values[-2:]
        slopes = np.clip((up - down) / (2 * _STEP), 0, None)
        viewed = np.clip((less_view - here) / _STEP / max(slopes.sum(), 1e-9), 0, 1)
        far_exposure = 1 - viewed + viewed * np.array([0, 1]) / in_view
        return cls(
            log_masses=np.log(masses[0] @ footprint.marks),
            slopes=slopes,
            bends=(2 * here - up - down) / _STEP**2,
            exposure=np.interp(footprint.view, [0, 1], far_exposure),
            far_exposure=far_exposure,
        )

    def log_chance(self, footprint: Footprint, cells: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        """A rough log chance for each shoe, up to a constant."""
        masses, _ = footprint.mean_masses(cells, kernel)
        exposed = (cells @ self.exposure / cells.sum(axis=1))[:, None]
        change = np.log(masses @ footprint.marks / exposed + 1e-300) - self.log_masses
        # The parabola holds between the slopes of a certain mark and of a rare one.
        bends, steepest = np.maximum(self.bends, 1e-9), np.maximum(self.slopes, 1)
        bent = np.clip(change, (self.slopes - steepest) / bends, self.slopes / bends)
        return bent @ self.slopes - bent**2 @ bends / 2 + np.minimum(change - bent, 0) @ steepest
