"""Dispersed starting values for the paper's model."""

import jax.numpy as jnp
import numpy as np

from shoemodel.model.density import Latents, Parameters, total_weight
from shoemodel.model.observations import Observations
from shoemodel.model.priors import CheckedPriors


def dispersed_start(
    rng: np.random.Generator, priors: CheckedPriors, observed: Observations
) -> tuple[Parameters, Latents]:
    values = {prior.name: prior.constrain(jnp.asarray(prior.free_start(rng))) for prior in priors}
    parameters = Parameters(**values)
    rate = parameters.concentration * total_weight(parameters, observed)
    u = jnp.asarray(rng.gamma(observed.counts)) / rate
    return parameters, Latents(u, jnp.asarray(start_z(rng, observed)))


def start_z(rng: np.random.Generator, observed: Observations) -> np.ndarray:
    """A cell of the support for each accidental, more often a near one."""
    kinds = np.asarray(observed.window_kinds)
    side = round(kinds.shape[1] ** 0.5)
    offsets = np.abs(np.arange(side) - side // 2)
    distance = (offsets[:, None] + offsets[None, :]).ravel()
    appeal = rng.gumbel(size=kinds.shape) - rng.uniform(1.0, 3.0) * distance
    outside = observed.cells[0].size
    return np.where(kinds < outside, appeal, -np.inf).argmax(axis=1).astype(np.int32)
