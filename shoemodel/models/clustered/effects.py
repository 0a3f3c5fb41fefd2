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

from shoemodel.core.priors import JointPrior
from shoemodel.models.clustered.cells import Cells
from shoemodel.models.clustered.contact import KINDS, kind_log_weights

STEPS = 10


class Regression(NamedTuple):
    counts: jax.Array  # [kinds]
    exposures: jax.Array  # [kinds]

    @classmethod
    def of(cls, cells: Cells, kinds: jax.Array, slot_weights: jax.Array) -> "Regression":
        counts = jnp.zeros(KINDS, slot_weights.dtype).at[kinds].add(1)
        return cls(counts, cells.exposures(slot_weights))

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


@jax.jit
def _without_fields(cells: Cells) -> Regression:
    _, kinds = cells.plain_origins()
    counts = jnp.broadcast_to(cells.counts, (2, *cells.basis.wide.shape))
    return Regression.of(cells, kinds, counts)


@jax.jit
def _value_and_gradient(
    group: JointPrior, regression: Regression, unconstrained: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(partial(regression.log_density, group))(unconstrained)


@jax.jit
def _information(group: JointPrior, regression: Regression, unconstrained: jax.Array) -> jax.Array:
    slopes = jax.jacfwd(partial(regression.log_chances, group))(unconstrained)
    chances = regression.exposures * jnp.exp(regression.log_chances(group, unconstrained))
    weighted = slopes.T * chances[None] * regression.counts.sum()
    return jnp.matmul(weighted, slopes, precision="highest")
