"""The kernel that moves an accidental from the cell where it arose."""

import jax
import jax.numpy as jnp


def kappa(p: jax.Array) -> jax.Array:
    """``kappa[i]``, the sum over ``j >= i`` of ``softmax(p)[j] / (2j + 1)``, on the last axis."""
    widths = jnp.broadcast_to(2 * jnp.arange(p.shape[-1], dtype=p.dtype) + 1, p.shape)
    return jax.lax.cumsum(jax.nn.softmax(p) / widths, axis=p.ndim - 1, reverse=True)


def two_sided(half: jax.Array) -> jax.Array:
    """The probability of each move from ``-reach`` to ``reach`` along one axis."""
    return jnp.concatenate([half[:0:-1], half])


def kernel(kappa_h: jax.Array, kappa_v: jax.Array) -> jax.Array:
    """The probability of each move, ``[rows, columns]``, with no move at the centre."""
    return jnp.outer(two_sided(kappa_v), two_sided(kappa_h))


def smooth(weights: jax.Array, kappa_h: jax.Array, kappa_v: jax.Array) -> jax.Array:
    """Where the mass of ``[..., rows, columns]`` lands, on the grid padded by the reach."""
    reach = kappa_h.shape[0] - 1
    images = weights.reshape(-1, 1, *weights.shape[-2:])
    images = jnp.pad(images, [(0, 0), (0, 0)] + [(2 * reach, 2 * reach)] * 2)
    for taps in (two_sided(kappa_v)[:, None], two_sided(kappa_h)[None, :]):
        images = jax.lax.conv(
            images, taps[None, None], (1, 1), "VALID", precision=jax.lax.Precision.HIGHEST
        )
    return images.reshape(*weights.shape[:-2], *images.shape[-2:])
