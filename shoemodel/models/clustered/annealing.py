"""Annealed importance sampling of a shoe's own field (Neal's method).

Each particle starts as a draw of the field's prior and is carried to its posterior through a
sequence of tempered likelihoods ``L^beta``. Its weight, the product of ``L^(beta' - beta)``, is an
unbiased estimate of the prior mean of L.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.models.clustered.cells import FieldLikelihood, posterior_scales
from shoemodel.models.clustered.field import Amplitudes, FieldPrior
from shoemodel.models.clustered.hamiltonian import (
    Phase,
    Point,
    leapfrog,
    normal_like,
    square_change,
    where_by_shoe,
)

_LEAST_STEPS, _MOST_STEPS = 8, 2000
_LEAPS = 3


class Annealed(NamedTuple):
    log_weight: jax.Array
    noise: Amplitudes
    log_likelihood: jax.Array


def steps_for(count: int) -> np.int32:
    return np.int32(min(_LEAST_STEPS + count, _MOST_STEPS))


@partial(jax.jit, static_argnames="last_move")
def annealed(
    key: jax.Array,
    field_prior: FieldPrior,
    likelihood: FieldLikelihood,
    steps: jax.Array,
    last_move: bool = False,
) -> Annealed:
    """Particles lie along the axis that otherwise runs over shoes.

    A ``last_move`` under the whole likelihood changes no weight, so it serves only the noise.
    """
    counts = jnp.asarray(likelihood.counts)
    count = counts[0]
    size = 0.65 * (1 + count / 30) ** -0.25

    def inverse_temperature(step: jax.Array) -> jax.Array:
        """Steps crowd near 0, where a crowded shoe's posterior changes fastest."""
        crowding = count / 10
        return jnp.expm1(jnp.log1p(crowding) * (step / steps).astype(count.dtype)) / crowding

    def evaluate(noise: Amplitudes) -> tuple[Amplitudes, jax.Array, Amplitudes]:
        return noise, *likelihood(field_prior.amplitudes(noise))

    def advance(step: jax.Array, carry: tuple) -> tuple:
        (noise, value, gradient), log_weight = carry
        power = inverse_temperature(step)
        sizes = Point(posterior_scales(field_prior.sds, power * counts).times(size))
        tempered = field_prior.sds.times(power)

        def force_at(position: Point) -> tuple[Point, tuple]:
            found = evaluate(position.own)
            return Point(tempered * found[2]), found

        momentum_key, accept_key = jax.random.split(jax.random.fold_in(key, step))
        momentum = normal_like(momentum_key, noise)
        start = Phase(Point(noise), Point(momentum), Point(tempered * gradient), carry[0])
        end = leapfrog(force_at, start, sizes, _LEAPS)
        log_ratio = (
            power * (end.found[1] - value)
            - square_change(noise, end.found[0])
            - square_change(momentum, end.momentum.own)
        )
        accepted = jnp.log(jax.random.uniform(accept_key, value.shape, value.dtype)) < log_ratio
        current = where_by_shoe(accepted, end.found, carry[0])
        rise = inverse_temperature(jnp.minimum(step + 1, steps)) - power
        return current, log_weight + rise * current[1]

    first = evaluate(normal_like(jax.random.fold_in(key, 0), likelihood.observed))
    start = (first, inverse_temperature(jnp.ones_like(steps)) * first[1])
    (noise, value, _), log_weight = jax.lax.fori_loop(1, steps + last_move, advance, start)
    return Annealed(log_weight, noise, value)
