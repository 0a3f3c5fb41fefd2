"""What the pictures need from any model, through its intensity. The only JAX in the plots."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.family import Family
from shoemodel.core.intensity import Draw, Sole
from shoemodel.core.kernel import accidental_density
from shoemodel.core.precision import in_float64
from shoemodel.data.frame import Mask
from shoemodel.inference.fit import Fit

_DRAWS = 200
_FIELDS = 1200


@in_float64
def mean_density(fit: Fit, contact: Mask) -> np.ndarray:
    """The chance that an accidental lands in each cell of the grid padded by the reach.

    Shoes' fields are simulated, for the typical count. Scores are left at their mean: over
    thousands of cells, that changes a cell's chance by a few parts in ten thousand.
    """
    draws = fit.parameters(_DRAWS)
    pairs = -(-_FIELDS // (2 * len(next(iter(draws.values())))))
    return np.array(_mean_density(fit.family, pairs, draws, fit.sole(contact)))


@in_float64
def kernel_draws(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """``kappa_h`` and ``kappa_v`` as ``[draws, reach + 1]``."""
    sole = fit.sole(fit.support)
    across, along = (
        _each(fit.family, part, fit.parameters(4000), sole) for part in ("kappa_h", "kappa_v")
    )
    return np.asarray(across), np.asarray(along)


@in_float64
def weights_on_full_contact(fit: Fit) -> np.ndarray:
    """Cell weights where every cell is contact, ``[draws, rows, columns]``, each of mean 1."""
    sole = fit.sole(np.ones_like(fit.support))
    weights = np.asarray(_each(fit.family, "weights", fit.parameters(2 * _DRAWS), sole))
    return weights / weights[:, fit.support].mean(axis=1)[:, None, None]


@partial(jax.jit, static_argnums=(0, 1))
def _mean_density(family: Family, pairs: int, draws: Draw, sole: Sole) -> jax.Array:
    def add(total: jax.Array, item: tuple[Draw, jax.Array]) -> tuple[jax.Array, None]:
        draw, key = item
        intensity = family.intensity(draw, sole)
        weights = intensity.weights[None]
        if intensity.field is not None:
            fields = jax.vmap(intensity.field)(
                jax.random.normal(key, (pairs, intensity.field.size))
            )
            weights = weights * jnp.exp(jnp.concatenate([fields, -fields]))
        mu = (weights / weights.sum(axis=(1, 2), keepdims=True)).mean(axis=0)
        return total + accidental_density(mu, intensity.kappa_h, intensity.kappa_v), None

    keys = jax.random.split(jax.random.key(0), len(next(iter(draws.values()))))
    start = jnp.pad(jnp.zeros(sole.support.shape), family.reach)
    return jax.lax.scan(add, start, (draws, keys))[0] / len(keys)


@partial(jax.jit, static_argnums=(0, 1))
def _each(family: Family, part: str, draws: Draw, sole: Sole) -> jax.Array:
    """One part of each draw's intensity."""
    return jax.lax.map(lambda draw: getattr(family.intensity(draw, sole), part), draws)
