"""Seating the accidentals of each cell at tables, as in a Chinese restaurant.

``Gamma(q + C) / Gamma(q)`` is the sum, over ways to seat C accidentals, of ``q (m - 1)!`` for each
table of m. Given the seating, an accidental alone at its table is independent of all others.
"""

import jax
import jax.numpy as jnp

from shoemodel.inference.sampler import Tree
from shoemodel.model.density import at_source
from shoemodel.model.observations import Observations


def seat(
    key: jax.Array, q: jax.Array, z: jax.Array, observed: Observations
) -> tuple[jax.Array, jax.Array]:
    """Which accidentals sit alone, and the number of tables.

    This is Feller's coupling: a cell's accidentals come in random order, and one with ``j`` still
    behind it closes the current table with probability ``q / (q + j)``.
    """
    total = len(z)
    index = jnp.arange(total, dtype=jnp.int32)
    ids = at_source(observed.window_ids, z)
    cell = jnp.full(observed.window_ids.size, total, jnp.int32).at[ids].min(index)[ids]
    order_key, close_key = jax.random.split(key)
    order = jax.random.bits(order_key, (total,), jnp.uint32)
    uniforms = jax.random.uniform(close_key, (total,))

    def least_waiting(waiting: jax.Array, values: jax.Array) -> jax.Array:
        most = jnp.full_like(values, jnp.iinfo(values.dtype).max)
        return waiting & (values == most.at[cell].min(jnp.where(waiting, values, most))[cell])

    def in_cell(flags: jax.Array) -> jax.Array:
        return jnp.zeros(total, jnp.int32).at[cell].add(flags.astype(jnp.int32))[cell]

    def next_of_each_cell(carry: Tree) -> Tree:
        waiting, behind, table_is_new, alone, tables = carry
        comes = least_waiting(least_waiting(waiting, order), index)
        closes = comes & (uniforms * (q + behind) <= q)
        alone |= closes & table_is_new
        return waiting & ~comes, behind - 1, in_cell(closes) > 0, alone, tables + closes.sum()

    everyone = jnp.ones(total, bool)
    start = (everyone, in_cell(everyone) - 1, everyone, ~everyone, jnp.zeros((), int))
    *_, alone, tables = jax.lax.while_loop(lambda carry: carry[0].any(), next_of_each_cell, start)
    return alone, tables
