"""The seating of accidentals, given which the cell of each table can be summed out.

``Gamma(q + C) / Gamma(q)`` is the sum, over ways to seat a cell's C accidentals as in a Chinese
restaurant, of ``q (m - 1)!`` for each table of m. Tables then choose their cells independently.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array
from shoemodel.core.kernel import kappa
from shoemodel.core.segment_sums import lookup
from shoemodel.models.paper.assignments import choose_in_window
from shoemodel.models.paper.likelihood import Parameters, at_source
from shoemodel.models.paper.observations import Observations

_IMPOSSIBLE = -1e6  # a log-probability that stays a number when multiplied by 0


def seat(key: jax.Array, q: jax.Array, z: jax.Array, observed: Observations) -> jax.Array:
    """Each accidental's *leader*, the first to sit at its table."""
    total = len(z)
    index, ids = jnp.arange(total, dtype=jnp.int32), at_source(observed.window_ids, z)
    first = jnp.full(observed.window_ids.size, total, jnp.int32).at[ids].min(index)[ids]
    cell = jnp.where(observed.present, first, index)

    def next_of_each_cell(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        waiting, earlier = carry
        comes = jnp.full_like(index, total).at[cell].min(jnp.where(waiting, index, total))[cell]
        waiting &= comes != index
        return waiting, earlier + waiting

    start = (cell != index, (cell != index).astype(jnp.int32))
    _, earlier = jax.lax.while_loop(lambda carry: carry[0].any(), next_of_each_cell, start)
    sizes = jnp.zeros_like(index).at[cell].add(1)
    begins = (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)[cell]
    by_cell = jnp.zeros_like(index).at[begins + earlier].set(index)
    # Each joins any earlier one of its cell with weight 1, or opens a table with weight q.
    pick = jnp.minimum(jax.random.uniform(key, (total,)) * (q + earlier), earlier)
    joined = by_cell[begins + pick.astype(jnp.int32)]
    return jax.lax.while_loop(lambda x: (x != x[x]).any(), lambda x: x[x], joined)


class Tables(NamedTuple):
    """Tables of two or more, in a fixed number of slots. Any beyond those keep their cells."""

    slot: jax.Array  # [accidentals], or the number of slots
    leader: jax.Array  # [slots]
    size: jax.Array  # [slots], 0 where empty
    apart: jax.Array  # [along and across, slots, offset]: members by their Z less the leader's

    @classmethod
    def of(cls, leaders: jax.Array, z: jax.Array, slots: int, window: int) -> "Tables":
        side, index = math.isqrt(window), jnp.arange(len(z), dtype=jnp.int32)
        leads = jnp.zeros_like(index).at[leaders].add(1) > 1
        own = jnp.where(leads, jnp.minimum(jnp.cumsum(leads, dtype=jnp.int32) - 1, slots), slots)
        slot, places = own[leaders], jnp.stack(jnp.divmod(z, side))
        offsets, axes = places - places[:, leaders] + side - 1, jnp.arange(2)[:, None]
        apart = jnp.zeros((2, slots, 2 * side - 1), jnp.int32)
        apart = apart.at[axes, slot[None], offsets].add(1, mode="drop")
        leader = jnp.zeros(slots, jnp.int32).at[own].set(index, mode="drop")
        return cls(slot, leader, apart[0].sum(axis=1), apart)

    @property
    def seated(self) -> jax.Array:
        return self.slot < len(self.leader)

    def log_weights(self, parameters: Parameters, x: jax.Array) -> jax.Array:
        """``[slots, window]``: the members' product of ``k x / (1 + x)``, by the leader's Z."""
        side, tiny = math.isqrt(x.shape[1]), jnp.finfo(x.dtype).tiny
        moves = np.abs(np.add.outer(np.arange(1 - side, side), np.arange(side)) - side // 2)
        halves = kappa(jnp.asarray([parameters.p_v, parameters.p_h])).astype(x.dtype)
        logs = jax.vmap(lookup, (0, None))(jnp.log(halves + tiny), np.minimum(moves, side // 2))
        logs = jnp.where(moves[None] <= side // 2, logs, _IMPOSSIBLE)
        along, across = (self.apart[axis].astype(x.dtype) @ logs[axis] for axis in range(2))
        kernel = (along[:, :, None] + across[:, None, :]).reshape(x.shape)
        log_t = jnp.where(x > 0, jnp.log(jnp.where(x > 0, x / (1 + x), 1)), _IMPOSSIBLE)
        return kernel + self.size.astype(x.dtype)[:, None] * log_t

    def moved(self, key: jax.Array, log_weights: jax.Array, z: jax.Array) -> jax.Array:
        """Z, with a new cell for every table."""
        uniforms = jax.random.uniform(key, (len(self.leader), 2))
        new = jax.vmap(choose_in_window)(jax.nn.softmax(log_weights, axis=1), uniforms)
        return z + lookup(jnp.append(new - z[self.leader], 0).astype(z.dtype), self.slot)


class Pairs(NamedTuple):
    """Close accidentals, two by two. Whether such a pair shares a table can be summed out too."""

    members: Array  # [2, pairs]
    present: Array  # [pairs]
    partner: Array  # [pairs, window]: each cell of the first's window in the second's, or past it

    @classmethod
    def of(cls, members: Array, observed: Observations) -> "Pairs":
        xp, (total, window) = observed.window_ids.__array_namespace__(), observed.window_ids.shape
        present, members = members[0] < total, (members % total).astype("int32")
        first, second = observed.window_ids[members]
        same = first[:, :, None] == second[:, None, :]
        partner = xp.where(same.any(axis=2), same.argmax(axis=2), window)
        return cls(members, present, partner.astype("int32"))

    def parted(self, leaders: jax.Array) -> tuple["Pairs", jax.Array]:
        """The pairs that share no table with a third, and the seating with those set apart."""
        sizes, own = jnp.zeros_like(leaders).at[leaders].add(1), leaders[self.members]
        free = self.present & (sizes[own] == 1 + (own[0] == own[1])[None]).all(axis=0)
        members = jnp.where(free[None], self.members, len(leaders))
        return self._replace(present=free), leaders.at[members].set(members, mode="drop")

    def together(
        self, kernel: jax.Array, t: jax.Array, places: Array | slice = slice(None)
    ) -> jax.Array:
        """The weight of one table at ``places`` in the first's window, from t at those places."""
        # Without the barrier, the gradient looks each one up several times.
        second = jax.lax.optimization_barrier(
            lookup(jnp.pad(kernel, (0, 1)), self.partner[:, places])
        )
        return kernel[None, places] * second * t**2

    def odds(self, q: jax.Array, together: jax.Array, sums: jax.Array) -> jax.Array:
        """Of one table against two, given each accidental's sum over its window."""
        first, second = lookup(sums, self.members)
        return jnp.where(self.present, together.sum(axis=1) / first / second / q, 0)

    def rejoined(
        self, key: jax.Array, odds: jax.Array, together: jax.Array, z: jax.Array
    ) -> jax.Array:
        """Z, with a shared cell for the pairs that are drawn to sit together."""
        uniforms = jax.random.uniform(key, (len(odds), 3))
        first = jax.vmap(choose_in_window)(together, uniforms[:, :2])
        members = jnp.where((uniforms[:, 2] * (1 + odds) < odds)[None], self.members, len(z))
        return z.at[members].set(jnp.stack([first, at_source(self.partner, first)]), mode="drop")
