"""Segment sums, and look-ups whose gradient is one, in the form that suits the device.

A CPU is quickest with a scatter-add. On a GPU, the threads that add to one bin must take turns,
and a TPU makes every addition in turn. So accelerators get dense reductions. Each form gives the
same sums for any indices that are not negative, and drops those past the end.
"""

from functools import partial

import jax
import jax.numpy as jnp

from shoemodel.core.intensity import Array
from shoemodel.core.precision import accelerated

# A one-hot sum compares each value with every bin. Beyond both limits it gives way to a scatter.
_FEW_BINS, _FEW_COMPARISONS = 64, 2**23
_CROWDED = 4  # values a bin; with fewer, a scatter seldom waits
_BLOCK = 32


def segment_sum(values: Array, indices: Array, size: int) -> jax.Array:
    """For indices in any order, of the shape of ``values``."""
    if _suits_one_hot(indices, size):
        return _where_equal(indices.ravel(), values.ravel()[None], size).sum(1, values.dtype)
    return jnp.zeros(size, values.dtype).at[indices].add(values, mode="drop")


def sorted_segment_sum(values: Array, indices: Array, size: int) -> jax.Array:
    """For vectors with ascending indices, and any number of bins."""
    if accelerated():
        return _by_blocks(values, indices, size)
    return jax.ops.segment_sum(values, indices, size, indices_are_sorted=True)


def lookup(table: Array, indices: Array) -> jax.Array:
    """``table[indices]`` without bounds checks, which double the cost of a small gather."""
    # Without the barrier, XLA works each entry of a computed table out again at every use.
    table = jax.lax.optimization_barrier(jnp.asarray(table))
    if table.ndim == 1 and table.dtype.kind == "f" and _suits_one_hot(indices, len(table)):
        return _gather_with_dense_gradient(table, indices)
    return _gather(table, indices)


def _suits_one_hot(indices: Array, size: int) -> bool:
    count = jnp.size(indices)
    is_cheap = size <= _FEW_BINS or size * count <= _FEW_COMPARISONS
    return count > _CROWDED * size and is_cheap and accelerated()


def _gather(table: jax.Array, indices: Array) -> jax.Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


_gather_with_dense_gradient = jax.custom_jvp(_gather)


@_gather_with_dense_gradient.defjvp
def _one_hot_tangent(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Its transpose is the one-hot sum."""
    table, indices = primals
    tangent = tangents[0].reshape(-1, *[1] * jnp.ndim(indices))
    return _gather(table, indices), _where_equal(indices, tangent, len(table)).sum(axis=0)


def _where_equal(indices: Array, values: jax.Array, size: int) -> jax.Array:
    """``[bins, ...]``. XLA fuses it into the sum that follows, so it is never stored."""
    bins = jax.lax.broadcasted_iota(jnp.int32, (size, *jnp.shape(indices)), 0)
    return jnp.where(bins == jnp.asarray(indices, jnp.int32)[None], values, 0)


@partial(jax.jit, static_argnums=2)
def _by_blocks(values: jax.Array, indices: jax.Array, size: int) -> jax.Array:
    """The run that opens each block is summed densely, and those sums are treated alike.

    Only the other runs are scattered. Each begins in its block, so no bin gets more than a block's
    additions at once.
    """
    totals, indices = jnp.zeros(size, values.dtype), indices.astype(jnp.int32)
    while len(values) > _BLOCK:
        spare = (0, -len(values) % _BLOCK)
        values = jnp.pad(values, spare).reshape(-1, _BLOCK)
        indices = jnp.pad(indices, spare, constant_values=size).reshape(-1, _BLOCK)
        opening = indices == indices[:, :1]
        totals = totals.at[jnp.where(opening, size, indices)].add(values, mode="drop")
        values, indices = jnp.where(opening, values, 0).sum(1, values.dtype), indices[:, 0]
    return totals.at[indices].add(values, mode="drop")
