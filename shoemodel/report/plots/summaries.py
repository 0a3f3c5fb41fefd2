"""What the pictures need from any model, through its intensity. The only JAX in the plots."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.frame import Mask
from shoemodel.inference.fit import Fit
from shoemodel.model.intensity import Draw, Family
from shoemodel.model.kernel import smooth
from shoemodel.model.observations import check_grid
from shoemodel.model.precision import in_float64

_DRAWS = 200
_FIELDS = 2000


@in_float64
def mean_density(fit: Fit, contact: Mask) -> np.ndarray:
    """The chance that an accidental lands in each cell of the grid padded by the reach.

    Shoes' fields are simulated, for the typical count. Scores are left at their mean: over
    thousands of cells, that changes a cell's chance by a few parts in ten thousand.
    """
    check_grid(contact, fit.support)
    draws = fit.parameters(_DRAWS)
    pairs = -(-_FIELDS // (2 * len(next(iter(draws.values())))))
    return np.array(_mean_density(fit.family, pairs, draws, contact, fit.support))


@in_float64
def kernel_draws(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """``kappa_h`` and ``kappa_v`` as ``[draws, reach + 1]``."""
    across, along = _kernels(fit.family, fit.parameters(4000), fit.support)
    return np.asarray(across), np.asarray(along)


@in_float64
def weights_on_full_contact(fit: Fit) -> np.ndarray:
    """Cell weights where every cell is contact, ``[draws, rows, columns]``, each of mean 1."""
    weights = np.asarray(_weights(fit.family, fit.parameters(2 * _DRAWS), fit.support))
    return weights / weights[:, fit.support].mean(axis=1)[:, None, None]


@partial(jax.jit, static_argnums=(0, 1))
def _mean_density(
    family: Family, pairs: int, draws: Draw, contact: jax.Array, support: jax.Array
) -> jax.Array:
    def add(total: jax.Array, item: tuple[Draw, jax.Array]) -> tuple[jax.Array, None]:
        draw, key = item
        intensity = family.intensity(draw, contact, support)
        weights = intensity.weights[None]
        if intensity.field is not None:
            fields = jax.vmap(intensity.field)(
                jax.random.normal(key, (pairs, intensity.field.size))
            )
            weights = weights * jnp.exp(jnp.concatenate([fields, -fields]))
        mu = (weights / weights.sum(axis=(1, 2), keepdims=True)).mean(axis=0)
        return total + smooth(mu, intensity.kappa_h, intensity.kappa_v), None

    keys = jax.random.split(jax.random.key(0), len(next(iter(draws.values()))))
    start = jnp.pad(jnp.zeros(support.shape), family.reach)
    return jax.lax.scan(add, start, (draws, keys))[0] / len(keys)


@partial(jax.jit, static_argnums=0)
def _kernels(family: Family, draws: Draw, support: jax.Array) -> tuple[jax.Array, jax.Array]:
    def of(draw: Draw) -> tuple[jax.Array, jax.Array]:
        intensity = family.intensity(draw, support, support)
        return intensity.kappa_h, intensity.kappa_v

    return jax.lax.map(of, draws)


@partial(jax.jit, static_argnums=0)
def _weights(family: Family, draws: Draw, support: jax.Array) -> jax.Array:
    everywhere = jnp.ones_like(support)
    return jax.lax.map(lambda draw: family.intensity(draw, everywhere, support).weights, draws)
