"""Z and q in turn. q rests on the few accidentals that share a cell, and moves as they regroup."""

import jax
import jax.numpy as jnp

from shoemodel.core.sampler import Tree
from shoemodel.core.segment_sums import lookup
from shoemodel.inference.slices import Terms, slice_step
from shoemodel.models.paper.assignments import Visits
from shoemodel.models.paper.likelihood import occupancy, tally_of
from shoemodel.models.paper.tuned.exposure import moments
from shoemodel.models.paper.tuned.posterior import (
    Coordinates,
    Data,
    State,
    Tuning,
    exposures,
    scales,
    u_of,
    x_at_source,
)

ROUNDS = 2  # of a slice on q, and then a visit to the close accidentals or to all
WIDTH = 3.0  # in posterior standard deviations


def move_z_and_q(
    key: jax.Array,
    state: State,
    coordinates: Coordinates,
    tuning: Tuning,
    partial: jax.Array,
    data: Data,
) -> tuple[State, jax.Array]:
    """The slices sum out the Z of the schedule's first step, which is the next to be drawn.

    v is fixed, so every x is inversely proportional to q.
    """
    observed, schedule, places = data.observed, data.schedule, None
    if data.close is not None:
        schedule, places = data.close, data.core
    prior, slot = coordinates.priors["q"], coordinates.others.slots["q"].start
    start = coordinates.parameters(state.unconstrained_w, state.unconstrained)
    shoe_moments = moments(partial, start.shape_weights)
    visits = Visits.of(start, u_of(start, state.log_v, shoe_moments), observed, schedule, places)
    scale, sharing = scales(start, state.log_v, shoe_moments), occupancy(state.z, observed)
    tally = tally_of(state.z, observed, len(data.schedule), sharing)
    sources = visits.sources(state.z)
    staying = x_at_source(start, scale, tally, observed)
    staying = staying.at[visits.moving(sources, len(staying))].set(0, mode="drop")
    moves = (sources >= 0).astype(float)

    def one_round(carry: Tree, turn: Tree) -> tuple[Tree, jax.Array]:
        (unconstrained, sources, sharing, fuller_than), (key, uniforms) = carry, turn
        own = sources[0][:, None] == jnp.arange(len(visits.places))[None]
        others = lookup(sharing, visits.ids[0]) - own
        fuller_without = fuller_than.at[jnp.sum(own * others, axis=1)].add(-moves[0])
        x = jnp.take_along_axis(visits.x, sources[..., None], -1, mode="clip")[..., 0]
        x = jnp.append(staying, (moves * x)[1:])

        def target(shift: jax.Array) -> Terms:
            q = prior.constrain(unconstrained + shift)
            ratio = start.concentration / q
            sums = ((q + others) * visits.x[0] / (1 / ratio + visits.x[0])) @ visits.kernel
            return (
                prior.unconstrained_log_prob(unconstrained + shift),
                fuller_without * jnp.log((q + jnp.arange(len(fuller_than))) * ratio),
                jnp.log(jnp.where(sources[0] >= 0, sums, 1)),
                -exposures(start._replace(q=q), scale * ratio, shoe_moments, observed),
                -_log1p_by_twos(x * ratio),
            )

        shift, failed = slice_step(key, target, WIDTH * tuning.spreads[slot])
        if start.p_h is not None:
            q = prior.constrain(unconstrained + shift)
            sources, sharing, met = visits.draw(
                uniforms, q, start.concentration / q, sources, sharing
            )
            fuller_than = fuller_than.at[met].add(jnp.stack([-moves, moves], axis=-1))
        return (unconstrained + shift, sources, sharing, fuller_than), failed

    z_key, slice_key = jax.random.split(key)
    turns = (
        jax.random.split(slice_key, ROUNDS),
        jax.random.uniform(z_key, (ROUNDS, *schedule.shape, 2)),
    )
    first = (state.unconstrained[slot], sources, sharing, tally.fuller_than)
    (last, sources, _, _), failed = jax.lax.scan(one_round, first, turns)
    unconstrained, z = state.unconstrained.at[slot].set(last), visits.written(sources, state.z)
    return state._replace(unconstrained=unconstrained, z=z), failed.any()


def _log1p_by_twos(x: jax.Array) -> jax.Array:
    """Terms with the sum of ``log(1 + x)``, for half as many logarithms."""
    a, b = jnp.pad(x, (0, len(x) % 2)).reshape(2, -1)
    return jnp.log1p(a + b + a * b)
