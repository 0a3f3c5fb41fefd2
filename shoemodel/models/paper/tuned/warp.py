"""Coordinates in which the Hamiltonian move sees a nearly Gaussian posterior.

The data bound a small weight, such as phi off contact or the kernel's outer tier, from above only.
Its logarithm then has a steep wall on one side and a long tail on the other, and trade-offs
between weights are curved. So a log weight is written ``knee + log(softplus(t))``: t follows the
weight itself above the knee, and its logarithm below. A knee far above the draws changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from shoemodel.core.intensity import Array

NO_BEND = 8.0
_KNEES = (-0.5, 0.0, 0.5, 1.0, 2.0, NO_BEND)  # above the median


class Warp(NamedTuple):
    to_logs: Array  # from ``unconstrained`` to log weights
    from_logs: Array
    knees: Array

    @classmethod
    def unbent(cls, slots: dict[str, slice], centre: np.ndarray) -> "Warp":
        to_logs = _to_logs(slots, np.zeros_like(centre))
        return cls(to_logs, np.linalg.inv(to_logs), to_logs @ centre + NO_BEND)

    def forward(self, unconstrained: jax.Array) -> jax.Array:
        weights = jnp.exp(self.to_logs @ unconstrained - self.knees)
        return weights + jnp.log(-jnp.expm1(-weights))

    def inverse(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse of ``forward``, and the terms of its log Jacobian."""
        logs = jnp.log(jax.nn.softplus(position))
        return self.from_logs @ (self.knees + logs), jax.nn.log_sigmoid(position) - logs

    def refitted(
        self, slots: dict[str, slice], unconstrained: np.ndarray, slopes: np.ndarray
    ) -> tuple["Warp", np.ndarray, np.ndarray, np.ndarray]:
        """On the host: the knees under which draws look most Gaussian, as in Box and Cox's method.

        Also the draws and their log-density's ``slopes`` in the new coordinates, and the typical
        Jacobian of the new coordinates by the old.
        """
        _, old_stretch, drift = _bend(unconstrained @ self.to_logs.T - self.knees)
        to_logs = _to_logs(slots, unconstrained.mean(axis=0))
        logs, from_logs = unconstrained @ to_logs.T, np.linalg.inv(to_logs)
        slopes_by_log = (slopes - drift) / old_stretch @ self.to_logs @ from_logs
        trials = np.median(logs, axis=0) + np.array(_KNEES)[:, None]
        positions, stretches, _ = _bend(logs - trials[:, None])
        fits = -np.log(positions.std(axis=1) + 1e-12) - np.log(stretches).mean(axis=1)
        knees = trials[fits.argmax(axis=0), np.arange(logs.shape[1])]
        positions, stretch, drift = _bend(logs - knees)
        units = np.outer(1 / np.median(stretch, axis=0), np.median(old_stretch, axis=0))
        jacobian = to_logs @ self.from_logs * units
        return Warp(to_logs, from_logs, knees), positions, slopes_by_log * stretch + drift, jacobian


def _to_logs(slots: dict[str, slice], typical: np.ndarray) -> np.ndarray:
    """Each p becomes its level and its log ratios to its largest tier, which is known best."""
    to_logs = np.eye(len(typical))
    for slot in (slots[name] for name in ("p_h", "p_v") if name in slots):
        largest = slot.start + typical[slot].argmax()
        to_logs[slot, largest] = -1
        to_logs[largest, slot] = 1 / (slot.stop - slot.start)
    return to_logs


def _bend(above_knee: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, the derivative of the log weight by t, and the derivative of that one's logarithm."""
    weights = np.exp(above_knee)
    positions = weights + np.log(-np.expm1(-weights))
    stretch = expit(positions) / weights
    return positions, stretch, expit(-positions) - stretch
