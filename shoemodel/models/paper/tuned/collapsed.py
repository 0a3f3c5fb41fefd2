"""A Hamiltonian move on phi, q and the kernel, with Z summed out.

Given Z, the kernel is pinned about eight times more tightly than the data pin it, and phi with it.
Given only the seating, the Z of each accidental that sits alone sums out exactly. That is about
98% of real ones. The rest keep their cells, and the summed ones are drawn again after the move.
"""

from functools import partial as bind

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc

from shoemodel.core.sampler import Tree
from shoemodel.inference.slices import Terms, relative_to
from shoemodel.models.paper.assignments import lookup, redraw_z
from shoemodel.models.paper.likelihood import at_source
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.tuned.exposure import moments, to_unit
from shoemodel.models.paper.tuned.posterior import (
    Coordinates,
    Data,
    State,
    Tuning,
    exposures,
    scales,
    u_of,
)

PATH_LENGTH = 2.0  # in posterior standard deviations
MAX_LEAPS = 12
TARGET_ACCEPTANCE = 0.75


def move_collapsed(
    key: jax.Array,
    state: State,
    coordinates: Coordinates,
    tuning: Tuning,
    partial: jax.Array,
    data: Data,
    gain: jax.Array,
) -> tuple[State, dict[str, jax.Array], jax.Array]:
    """The new state, the move's statistics, and the log-density's slope there."""
    seat_key, step_key, move_key, z_key = jax.random.split(key, 4)
    observed = data.observed
    start = coordinates.parameters(state.unconstrained_w, state.unconstrained)
    if start.q is None:
        alone, tables = jnp.ones(len(state.z), bool), jnp.zeros(())
    else:
        alone, tables = seat(seat_key, start.q, state.z, observed)
    shapes = len(start.shape_weights)
    possible = alone[:, None] | (jnp.arange(observed.window_ids.shape[1])[None] == state.z[:, None])
    w_of_kind = jnp.append(jnp.repeat(to_unit(start.w), shapes), 0.0)
    window_w = jnp.where(possible, lookup(w_of_kind, observed.window_kinds), 0.0)
    window_shapes = observed.window_kinds % shapes

    position = tuning.warp.forward(state.unconstrained)

    def target(shift: jax.Array) -> Terms:
        unconstrained, log_jacobian = tuning.warp.inverse(position + tuning.factor @ shift)
        parameters = coordinates.parameters(state.unconstrained_w, unconstrained)
        phi, k = parameters.shape_weights, parameters.window_kernel
        shoe_moments = moments(partial, phi)
        scale = scales(parameters, state.log_v, shoe_moments)
        each = (lookup(scale, observed.shoe), to_unit(phi), k, window_w, window_shapes)
        return (
            coordinates.others.unconstrained_log_prob(unconstrained),
            log_jacobian,
            log_window_sums(start.q is not None, *each),
            tables * jnp.log(parameters.concentration / start.concentration),
            -exposures(parameters, scale, shoe_moments, observed),
        )

    origin = jnp.zeros_like(state.unconstrained)
    log_density, _ = relative_to(target, origin)
    # A varied step breaks periodic paths, and lets a chain out of a corner with a steep wall.
    step = jnp.exp(state.log_step) * jax.random.uniform(step_key, minval=0.7, maxval=1.3)
    leaps = jnp.clip(jnp.round(PATH_LENGTH / jnp.exp(state.log_step)), 1, MAX_LEAPS).astype(int)
    moved, info = hmc.build_kernel()(
        move_key, hmc.init(origin, log_density), log_density, step, jnp.ones_like(origin), leaps
    )
    unconstrained = tuning.warp.inverse(position + tuning.factor @ moved.position)[0]
    unconstrained = jnp.where(info.is_accepted, unconstrained, state.unconstrained)
    parameters = coordinates.parameters(state.unconstrained_w, unconstrained)
    u = u_of(parameters, state.log_v, moments(partial, parameters.shape_weights))
    z = jnp.where(alone, redraw_z(z_key, parameters, u, observed), state.z)
    log_step = jnp.minimum(state.log_step + gain * (info.acceptance_rate - TARGET_ACCEPTANCE), 0.0)
    stats = {"acceptance_rate": info.acceptance_rate, "step_size": step, "n_steps": leaps}
    # The move's energy is relative to its start, which would leave only the momentum's part.
    at_start = sum(jnp.sum(term) for term in target(origin))
    stats |= {"energy": info.energy - at_start, "divergent": info.is_divergent}
    return (
        state._replace(unconstrained=unconstrained, z=z, log_step=log_step),
        stats,
        moved.logdensity_grad,
    )


@bind(jax.custom_vjp, nondiff_argnums=(0,))
def log_window_sums(
    damped: bool, scale: jax.Array, phi: jax.Array, k: jax.Array, w: jax.Array, shapes: jax.Array
) -> jax.Array:
    """Each accidental's ``log sum k x / (1 + x)`` over its window, where ``x = scale w phi``.

    This is the sampler's inner loop. The hand-written gradient takes half the time of JAX's own.
    """
    return _forward(damped, scale, phi, k, w, shapes)[0]


def _forward(
    damped: bool, scale: jax.Array, phi: jax.Array, k: jax.Array, w: jax.Array, shapes: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    x = scale[:, None] * w * lookup(phi, shapes)
    h = x / (1 + x) if damped else x
    sums = h @ k
    return jnp.log(sums), (h, sums, scale, phi, k, shapes)


def _backward(
    damped: bool, saved: tuple[jax.Array, ...], cotangent: jax.Array
) -> tuple[jax.Array | None, ...]:
    h, sums, scale, phi, k, shapes = saved
    per_sum = cotangent / sums
    by_log_x = per_sum[:, None] * k[None] * (h * (1 - h) if damped else h)
    by_log_phi = (
        jnp.zeros_like(phi)
        .at[shapes]
        .add(by_log_x, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return by_log_x.sum(axis=1) / scale, by_log_phi / phi, per_sum @ h, None, None


log_window_sums.defvjp(_forward, _backward)


def seat(
    key: jax.Array, q: jax.Array, z: jax.Array, observed: Observations
) -> tuple[jax.Array, jax.Array]:
    """Which accidentals sit alone, and the number of tables.

    ``Gamma(q + C) / Gamma(q)`` is the sum, over ways to seat a cell's C accidentals as in a Chinese
    restaurant, of ``q (m - 1)!`` for each table of m.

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
