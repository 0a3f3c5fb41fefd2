"""Updating the effects of contact, with one pass over the cells for a whole trajectory.

Write each shoe's normaliser through an auxiliary ``u ~ Gamma(N, total weight)``. Given the ratios
of the u, their common scale integrates out, and the counts of each kind of cell are multinomial
with chances proportional to ``exposure * weight``: a small regression.
"""

from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from shoemodel.core.compiling import compiled_quickly
from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.core.segment_sums import sorted_segment_sum
from shoemodel.models.clustered.cells import Cells, Origins, Tilts
from shoemodel.models.clustered.contact import KINDS, kind_log_weights

STEPS = 10


class Regression(NamedTuple):
    counts: Array  # [kinds]
    exposures: Array  # [kinds]

    @classmethod
    def of(
        cls, key: jax.Array, cells: Cells, origins: Origins, tilts: Tilts, masses: jax.Array
    ) -> "Regression":
        """Draws the u, given each slot's weight before the field."""
        totals = tilts.totals(masses, cells.counts)
        present = jnp.asarray(origins.present, totals.dtype)
        # A gamma variate as a sum of exponential ones needs no loop of rejections.
        waits = present * jax.random.exponential(key, present.shape, totals.dtype)
        u = sorted_segment_sum(waits, origins.slots % len(totals), len(totals)) / totals
        counts = jnp.zeros(KINDS, jnp.int32).at[origins.kinds].add(origins.present)
        return cls(counts.astype(totals.dtype), cells.exposures(tilts.by_slot(u)))

    def log_chances(self, group: JointPrior, unconstrained: jax.Array) -> jax.Array:
        """The log-chance of each kind, per unit of exposure."""
        log_weights = kind_log_weights(group.constrain(unconstrained))
        return log_weights - jax.nn.logsumexp(log_weights + jnp.log(self.exposures))

    def log_density(self, group: JointPrior, unconstrained: jax.Array) -> jax.Array:
        return jnp.sum(
            self.counts * self.log_chances(group, unconstrained)
        ) + group.unconstrained_log_prob(unconstrained)


def move_effects(
    key: jax.Array,
    group: JointPrior,
    unconstrained: jax.Array,
    regression: Regression,
    covariance: jax.Array,
    size: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The new unconstrained effects, the chance of acceptance, and whether the path diverged."""
    hmc = blackjax.hmc(partial(regression.log_density, group), size, covariance, STEPS)
    with jax.numpy_rank_promotion("allow"):
        state, info = hmc.step(key, hmc.init(unconstrained))
    return state.position, info.acceptance_rate, info.is_divergent


def approximate_effects(group: JointPrior, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The mode and covariance of the effects if shoes had no fields: where chains start from."""
    regression = _without_fields(cells)

    def loss(unconstrained: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(group, regression, unconstrained)
        return -float(value), -np.asarray(gradient, float)

    mode = minimize(loss, group.centre(), jac=True, method="BFGS", options={"gtol": 0.01}).x
    information = np.asarray(_information(group, regression, mode), float)
    return mode, np.linalg.inv(information + np.diag(group.spread() ** -2.0))


def _without_fields(cells: Cells) -> Regression:
    origins = cells.origins(cells.nearest())
    weights = cells.counts[cells.slots % len(cells.counts)] * cells.sizes
    counts = np.bincount(origins.kinds, origins.present, KINDS)
    return jax.device_put(Regression(counts, np.bincount(cells.kinds, weights, KINDS)))


@compiled_quickly
def _value_and_gradient(
    group: JointPrior, regression: Regression, unconstrained: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(partial(regression.log_density, group))(unconstrained)


@compiled_quickly
def _information(group: JointPrior, regression: Regression, unconstrained: jax.Array) -> jax.Array:
    slopes = jax.jacfwd(partial(regression.log_chances, group))(unconstrained)
    chances = regression.exposures * jnp.exp(regression.log_chances(group, unconstrained))
    weighted = slopes.T * chances[None] * regression.counts.sum()
    return jnp.matmul(weighted, slopes, precision="highest")
