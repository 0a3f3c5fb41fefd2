"""Drawing accidentals from a model."""

import jax
import jax.numpy as jnp

from shoemodel.model.intensity import Intensity, draw_cell_weights
from shoemodel.model.kernel import two_sided

# Keeps a point inside its cell after rounding to float32 or to four decimals in a file.
EDGE = 1e-4


def place_accidentals(
    key: jax.Array, mu: jax.Array, kappa_h: jax.Array, kappa_v: jax.Array, count: int
) -> jax.Array:
    """``count`` independent points ``(x, y)`` from one shoe's cell weights."""
    cell_key, h_key, v_key, within_key = jax.random.split(key, 4)
    rows, columns = jnp.divmod(_choose(cell_key, mu.ravel(), count), mu.shape[1])
    reach = kappa_h.shape[0] - 1
    columns += _choose(h_key, two_sided(kappa_h), count) - reach
    rows += _choose(v_key, two_sided(kappa_v), count) - reach
    within = jax.random.uniform(within_key, (count, 2), mu.dtype, EDGE, 1 - EDGE)
    return jnp.stack([columns, rows], axis=1).astype(mu.dtype) + within


def simulate_accidentals(key: jax.Array, intensity: Intensity, count: int) -> jax.Array:
    """``count`` accidentals of one new shoe. Given the shoe, they are independent."""
    shoe_key, place_key = jax.random.split(key)
    mu = draw_cell_weights(shoe_key, intensity)
    return place_accidentals(place_key, mu, intensity.kappa_h, intensity.kappa_v, count)


def _choose(key: jax.Array, probabilities: jax.Array, count: int) -> jax.Array:
    return jax.random.choice(key, probabilities.shape[0], (count,), p=probabilities)
