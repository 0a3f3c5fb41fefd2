"""A Hamiltonian move on phi, q and the kernel, with Z summed out.

Given Z, the kernel is pinned about eight times more tightly than the data pin it, and phi with it.
Given only the seating, the Z of each accidental that sits alone sums out exactly. That is about
98% of real ones. The rest keep their cells, and the summed ones are drawn again after the move.
"""

from functools import partial as bind

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc

from shoemodel.inference.assignments import lookup, redraw_z
from shoemodel.inference.slices import Terms, relative_to
from shoemodel.inference.tuned.exposure import moments, to_unit
from shoemodel.inference.tuned.posterior import (
    Coordinates,
    Data,
    State,
    Tuning,
    exposures,
    scales,
    u_of,
)
from shoemodel.inference.tuned.tables import seat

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
    start = coordinates.parameters(state.free_w, state.free)
    if start.q is None:
        alone, tables = jnp.ones(len(state.z), bool), jnp.zeros(())
    else:
        alone, tables = seat(seat_key, start.q, state.z, observed)
    shapes = len(start.shape_weights)
    possible = alone[:, None] | (jnp.arange(observed.window_ids.shape[1])[None] == state.z[:, None])
    w_of_kind = jnp.append(jnp.repeat(to_unit(start.w), shapes), 0.0)
    window_w = jnp.where(possible, lookup(w_of_kind, observed.window_kinds), 0.0)
    window_shapes = observed.window_kinds % shapes

    position = tuning.warp.position(state.free)

    def target(shift: jax.Array) -> Terms:
        free, log_jacobian = tuning.warp.free(position + tuning.factor @ shift)
        parameters = coordinates.parameters(state.free_w, free)
        phi, k = parameters.shape_weights, parameters.window_kernel
        shoe_moments = moments(partial, phi)
        scale = scales(parameters, state.log_v, shoe_moments)
        each = (lookup(scale, observed.shoe), to_unit(phi), k, window_w, window_shapes)
        return (
            coordinates.log_prior(free),
            log_jacobian,
            log_window_sums(start.q is not None, *each),
            tables * jnp.log(parameters.concentration / start.concentration),
            -exposures(parameters, scale, shoe_moments, observed),
        )

    origin = jnp.zeros_like(state.free)
    log_density, _ = relative_to(target, origin)
    # A varied step breaks periodic paths, and lets a chain out of a corner with a steep wall.
    step = jnp.exp(state.log_step) * jax.random.uniform(step_key, minval=0.7, maxval=1.3)
    leaps = jnp.clip(jnp.round(PATH_LENGTH / jnp.exp(state.log_step)), 1, MAX_LEAPS).astype(int)
    moved, info = hmc.build_kernel()(
        move_key, hmc.init(origin, log_density), log_density, step, jnp.ones_like(origin), leaps
    )
    free = tuning.warp.free(position + tuning.factor @ moved.position)[0]
    free = jnp.where(info.is_accepted, free, state.free)
    parameters = coordinates.parameters(state.free_w, free)
    u = u_of(parameters, state.log_v, moments(partial, parameters.shape_weights))
    z = jnp.where(alone, redraw_z(z_key, parameters, u, observed), state.z)
    log_step = jnp.minimum(state.log_step + gain * (info.acceptance_rate - TARGET_ACCEPTANCE), 0.0)
    stats = {"acceptance_rate": info.acceptance_rate, "step_size": step, "n_steps": leaps}
    return state._replace(free=free, z=z, log_step=log_step), stats, moved.logdensity_grad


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
