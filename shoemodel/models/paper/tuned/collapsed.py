"""A Hamiltonian move on phi, q and the kernel, with Z summed out.

Given Z, the kernel is pinned about eight times more tightly than the data pin it, and phi with it.
Given only the seating, each table's cell sums out exactly, and is drawn again after the move.
The force is rough, which keeps the leapfrog reversible. Acceptance is judged exactly.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from shoemodel.core.sampler import Tree
from shoemodel.inference.slices import Terms
from shoemodel.models.paper.likelihood import Parameters
from shoemodel.models.paper.tuned.exposure import moments
from shoemodel.models.paper.tuned.force import RoughWindows
from shoemodel.models.paper.tuned.posterior import (
    Coordinates,
    Data,
    State,
    Tuning,
    exposures,
    scales,
)
from shoemodel.models.paper.tuned.windows import Windows

PATH_LENGTH = 2.0  # in posterior standard deviations
MAX_LEAPS = 12
FIRST_STEP = 0.4  # on the long side, since tuning lowers a step four times as fast as it raises one
TARGET_ACCEPTANCE = 0.8
_GROSS_ERROR = 4.0  # of the rough force, as a rise in energy
_DIVERGENCE = 1000.0  # a rise in energy, as in Stan and BlackJAX


def move_collapsed(
    key: jax.Array,
    state: State,
    coordinates: Coordinates,
    tuning: Tuning,
    partial: jax.Array,
    data: Data,
    gain: jax.Array,
) -> tuple[State, dict[str, jax.Array], jax.Array]:
    """The new state, the move's statistics, and the force where it began."""
    seat_key, uniform_key, momentum_key, z_key = jax.random.split(key, 4)
    start = coordinates.parameters(state.unconstrained_w, state.unconstrained)
    windows = Windows.of(seat_key, start, state.z, data)
    typical, scale = tuning.typical, jnp.zeros_like(state.log_v)
    if start.q is not None:
        scale = scales(Parameters(q=typical.q), state.log_v, moments(partial[:1], typical.phi))
    rough = RoughWindows.of(windows, start.w, scale, typical, data)
    position = tuning.warp.forward(state.unconstrained)

    def scaled(unconstrained: jax.Array) -> tuple[Parameters, jax.Array, jax.Array]:
        parameters = coordinates.parameters(state.unconstrained_w, unconstrained)
        shoe_moments = moments(partial, parameters.shape_weights)
        return parameters, scales(parameters, state.log_v, shoe_moments), shoe_moments

    def target(shift: jax.Array, accidentals: Windows | RoughWindows) -> Terms:
        unconstrained, log_jacobian = tuning.warp.inverse(position + tuning.factor @ shift)
        parameters, scale, shoe_moments = scaled(unconstrained)
        # Each table has a factor q. Counted from the start, so that float32 can carry it.
        tables = data.observed.counts.sum() - windows.joined
        return (
            coordinates.others.unconstrained_log_prob(unconstrained),
            log_jacobian,
            tables * jnp.log(parameters.concentration / start.concentration),
            -exposures(parameters, scale, shoe_moments, data.observed, accidentals is rough),
            *accidentals.terms(parameters, scale),
        )

    # A window of warm-up opens with a gain of 1. A step that the last one forced down starts anew.
    log_step = jnp.where(
        gain == 1, jnp.maximum(state.log_step, math.log(FIRST_STEP)), state.log_step
    )
    # A varied step breaks periodic paths, and lets a chain out of a corner with a steep wall.
    jitter, is_short, level = jax.random.uniform(uniform_key, (3,))
    step = jnp.exp(log_step) * (0.7 + 0.6 * jitter) * jnp.where(is_short < 0.05, 0.2, 1)
    leaps = jnp.clip(jnp.round(PATH_LENGTH / jnp.exp(log_step)), 1, MAX_LEAPS).astype(int)
    momentum = jax.random.normal(momentum_key, position.shape)
    force_at = jax.value_and_grad(
        lambda shift: sum(x.astype(float).sum() for x in target(shift, rough))
    )
    shift, last_momentum, force, rough_gain = _leapfrog(force_at, momentum, step, leaps)

    both = jax.lax.map(lambda shift: target(shift, windows), jnp.stack([0 * momentum, shift]))
    kinetic = jnp.sum(last_momentum**2 - momentum**2) / 2
    rise = kinetic - sum(jnp.sum(x[1] - x[0]) for x in both)
    chance = _chance(rise)
    proposal = tuning.warp.inverse(position + tuning.factor @ shift)[0]
    unconstrained = jnp.where(level < chance, proposal, state.unconstrained)
    z = windows.redrawn(z_key, *scaled(unconstrained)[:2])

    signal = step_signal(rise, kinetic - rough_gain)
    log_step = jnp.minimum(log_step + gain * (signal - TARGET_ACCEPTANCE), 0.0)
    energy = momentum @ momentum / 2 - sum(jnp.sum(x[0]) for x in both)
    stats = {"acceptance_rate": chance, "step_size": step, "n_steps": leaps, "energy": energy}
    stats["divergent"] = ~(rise < _DIVERGENCE)
    return state._replace(unconstrained=unconstrained, z=z, log_step=log_step), stats, force


def step_signal(rise: jax.Array, rough_rise: jax.Array) -> jax.Array:
    """The chance of acceptance that the step is tuned to, from the true and the rough energy.

    The force's error grows with the data, and a shorter step mends only the leapfrog's. So the
    former counts only where it is gross, and the path itself has to become shorter.
    """
    return jnp.where(rise - rough_rise < _GROSS_ERROR, _chance(rough_rise), 0)


def _chance(rise: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(rise), jnp.exp(-jnp.maximum(rise, 0)), 0)


def _leapfrog(
    force_at: Callable[[jax.Array], Tree], momentum: jax.Array, step: jax.Array, leaps: jax.Array
) -> tuple[jax.Array, ...]:
    """From 0: the last position and momentum, the first force, and the gain in rough log-density.

    The force is called in one place, so that it is compiled once.
    """

    def leap(number: jax.Array, carry: Tree) -> Tree:
        position, momentum, first, gain = carry
        position += jnp.where(number > 0, step, 0) * momentum
        (density, force), is_first, is_last = force_at(position), number == 0, number == leaps
        momentum += jnp.where(is_first | is_last, step / 2, step) * force
        gain += jnp.select([is_first, is_last], [-density, density])
        return position, momentum, jnp.where(is_first, force, first), gain

    zero = jnp.zeros_like(momentum)
    return jax.lax.fori_loop(0, leaps + 1, leap, (zero, momentum, zero, zero[0]))
