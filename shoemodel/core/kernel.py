"""The kernel that moves an accidental from the cell where it arose."""

import math

import jax
import jax.numpy as jnp

from shoemodel.core.intensity import NO_MOVE, Array
from shoemodel.core.segment_sums import lookup


def kappa(p: jax.Array) -> jax.Array:
    """The paper's kernel along one axis.

    ``kappa[i]`` is the sum over ``j >= i`` of ``softmax(p)[j] / (2j + 1)``, on the last axis.

    Args:
        p: Any real numbers, ``[..., reach + 1]``.

    Returns:
        The chance of a move of 0, 1, ... cells to one side.
    """
    widths = jnp.broadcast_to(2 * jnp.arange(p.shape[-1], dtype=p.dtype) + 1, p.shape)
    return jax.lax.cumsum(jax.nn.softmax(p) / widths, axis=p.ndim - 1, reverse=True)


def two_sided(half: Array) -> Array:
    """The probability of each move from ``-reach`` to ``reach`` along one axis, in NumPy or JAX."""
    return half.__array_namespace__().concatenate([half[:0:-1], half])


def kernel(kappa_h: jax.Array, kappa_v: jax.Array) -> jax.Array:
    """The probability of each move, ``[rows, columns]``, with no move at the centre."""
    return jnp.outer(two_sided(kappa_v), two_sided(kappa_h))


def accidental_density(
    weights: Array, kappa_h: Array = NO_MOVE, kappa_v: Array = NO_MOVE, *, total: Array = None
) -> jax.Array:
    """The density of one accidental per cell area: the kernel convolved with the cell weights.

    That is ``p(x) = sum_a k(x - a) weights(a) / sum_a weights(a)``, with
    ``k(i, j) = kappa_h[|i|] kappa_v[|j|]``. It works under ``jit``, ``vmap`` and ``grad``.

    Args:
        weights: ``[..., rows, columns]``, not logs.
        kappa_h: The chance of a move of 0, 1, ... cells to one side, across the sole. By default
            nothing moves.
        kappa_v: The same along the sole.
        total: ``[...]``, the whole sole's weight, where ``weights`` shows only a window of it.

    Returns:
        The density on the grid padded on each side by the kernel's reach, where it sums to 1. For a
            window, it is cut by the reach instead, to the cells that nothing outside can land in.
    """
    weights = jnp.asarray(weights, float)
    along, across = (two_sided(jnp.asarray(half, float)) for half in (kappa_v, kappa_h))
    images = weights.reshape(-1, 1, *weights.shape[-2:])
    if total is None:
        total = weights.sum(axis=(-2, -1))
        images = jnp.pad(images, [(0, 0), (0, 0), (len(along) - 1,) * 2, (len(across) - 1,) * 2])
    for taps in (along[:, None], across[None, :]):
        images = jax.lax.conv(
            images, taps[None, None], (1, 1), "VALID", precision=jax.lax.Precision.HIGHEST
        )
    return (
        images.reshape(*weights.shape[:-2], *images.shape[-2:])
        / jnp.asarray(total)[..., None, None]
    )


def density_at(weights: jax.Array, windows: Array, total: Array, *kappas: Array) -> jax.Array:
    """Each accidental's density. ``windows`` index the flat ``weights``, or end past them for 0."""
    side = math.isqrt(windows.shape[1])
    around = lookup(jnp.append(weights, 0), jnp.minimum(windows, weights.size))
    around = around.reshape(-1, side, side)
    return accidental_density(around, *kappas, total=jnp.broadcast_to(total, len(windows))).ravel()
