"""Slices along single coordinates, given Z."""

import jax
import jax.numpy as jnp

from shoemodel.inference.slices import Terms, slice_step
from shoemodel.models.paper.likelihood import Tally, by_shoe
from shoemodel.models.paper.tuned.exposure import moments
from shoemodel.models.paper.tuned.posterior import (
    Coordinates,
    Data,
    State,
    damping,
    exposures,
    scales,
)

UNIDENTIFIED_WIDTH = 6.0
KERNEL_WIDTH = 8.0


def move_kernel(
    key: jax.Array, state: State, coordinates: Coordinates, tally: Tally
) -> tuple[State, jax.Array]:
    """A wide slice on each element of p.

    Few accidentals leave the kernel with long tails, which the Hamiltonian move seldom enters
    unless warm-up has seen them.
    """
    slots = coordinates.others.slots
    elements = jnp.arange(slots["p_h"].start, slots["p_v"].stop)

    def one_slice(unconstrained: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        def target(shift: jax.Array) -> Terms:
            moved = unconstrained.at[index].add(shift)
            parameters = coordinates.parameters(state.unconstrained_w, moved)
            return coordinates.others.unconstrained_log_prob(moved), tally.kernel_terms(parameters)

        shift, failed = slice_step(jax.random.fold_in(key, index), target, KERNEL_WIDTH)
        return unconstrained.at[index].add(shift), failed

    unconstrained, failed = jax.lax.scan(one_slice, state.unconstrained, elements)
    return state._replace(unconstrained=unconstrained), failed.any()


def move_unidentified(
    key: jax.Array, state: State, coordinates: Coordinates
) -> tuple[State, jax.Array]:
    """Slices along the directions that only the priors see: phi's scale, and each p's level."""
    priors = [coordinates.priors[name] for name in coordinates.others.slots if name != "q"]

    def one_slice(values: list[jax.Array], turn: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        def moved(shift: jax.Array) -> tuple[list[jax.Array], jax.Array]:
            new, log_density = [], jnp.zeros(())
            for number, (prior, value) in enumerate(zip(priors, values, strict=True)):
                own = jnp.where(turn == number, shift, 0.0)
                if prior.name == "phi":
                    new.append(value * jnp.exp(own))
                    log_density += len(value) * own  # the Jacobian of scaling every element
                else:
                    new.append(value + own)
                log_density += prior.log_prob(new[-1])
            return new, log_density

        shift, failed = slice_step(
            jax.random.fold_in(key, turn), lambda shift: moved(shift)[1:], UNIDENTIFIED_WIDTH
        )
        return moved(shift)[0], failed

    if not priors:
        return state, jnp.asarray(False)
    start = [
        prior.constrain(state.unconstrained[coordinates.others.slots[prior.name]])
        for prior in priors
    ]
    values, failed = jax.lax.scan(one_slice, start, jnp.arange(len(priors)))
    unconstrained = state.unconstrained
    for prior, value in zip(priors, values, strict=True):
        unconstrained = unconstrained.at[coordinates.others.slots[prior.name]].set(
            prior.unconstrain(value)
        )
    return state._replace(unconstrained=unconstrained), failed.any()


def move_v(
    key: jax.Array,
    state: State,
    coordinates: Coordinates,
    partial: jax.Array,
    tally: Tally,
    data: Data,
) -> tuple[State, jax.Array]:
    """A slice on each shoe's log v, vmapped over shoes.

    The slice runs on the conditional that a shoe would have if its cells were all alike, with
    the same two moments. A Metropolis test against the true conditional then makes it exact.
    """
    observed = data.observed
    parameters = coordinates.parameters(state.unconstrained_w, state.unconstrained)
    shoe_moments = moments(partial, parameters.shape_weights)
    scale = scales(parameters, state.log_v, shoe_moments)
    counts = jnp.maximum(observed.counts, 1)  # a spare shoe's move is thrown away

    def rough_exposure(scale: jax.Array, count: jax.Array, shoe_moments: jax.Array) -> jax.Array:
        if parameters.q is None:
            return scale * shoe_moments[0]
        typical = shoe_moments[1] / shoe_moments[0]
        return (parameters.q * shoe_moments[0] / typical + count) * jnp.log1p(scale * typical)

    def one_shoe(key: jax.Array, scale: jax.Array, *shoe: jax.Array) -> tuple[jax.Array, jax.Array]:
        def target(shift: jax.Array) -> Terms:
            return shoe[0] * shift, -rough_exposure(scale * jnp.exp(shift), *shoe)

        return slice_step(key, target, 8 / jnp.sqrt(shoe[0]))

    def true_over_rough(scale: jax.Array) -> jax.Array:
        true = exposures(parameters, scale, shoe_moments, observed)
        true += by_shoe(damping(parameters, scale, tally, observed), observed)
        return rough_exposure(scale, counts, shoe_moments) - true

    slice_key, test_key = jax.random.split(key)
    keys = jax.random.split(slice_key, len(scale))
    shift, failed = jax.vmap(one_shoe)(keys, scale, counts, shoe_moments.T)
    old, new = jax.lax.map(true_over_rough, jnp.stack([scale, scale * jnp.exp(shift)]))
    accepted = jnp.log(jax.random.uniform(test_key, scale.shape)) < new - old
    log_v = state.log_v + jnp.where(accepted & (observed.counts > 0), shift, 0.0)
    return state._replace(log_v=log_v), failed.any() | jnp.isnan(new - old).any()
