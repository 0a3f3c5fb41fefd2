"""Integrating out one shoe's field by annealed importance sampling (Neal's method).

Each particle starts as a draw of the prior and is carried to the posterior through a ladder of
tempered likelihoods. Its weight is an unbiased estimate of the likelihood's prior mean.
"""

import jax
import jax.numpy as jnp

from shoemodel.inference.clustered.fields import Law
from shoemodel.inference.clustered.hamiltonian import (
    Phase,
    Point,
    follow,
    normal_like,
    square_change,
    where_by_shoe,
)
from shoemodel.inference.clustered.patches import FieldLikelihood, Latents, posterior_scales

_STEPS = 3


@jax.jit
def anneal(key: jax.Array, law: Law, likelihood: FieldLikelihood, rungs: jax.Array) -> jax.Array:
    """Each particle's log-weight. Particles lie along the axis that otherwise runs over shoes."""
    counts = jnp.asarray(likelihood.patches.counts)
    count = counts[0]
    size = 0.65 * (1 + count / 30) ** -0.25

    def heat(rung: jax.Array) -> jax.Array:
        """Rungs crowd near 0, where a crowded shoe's posterior changes fastest."""
        crowding = count / 10
        return jnp.expm1(jnp.log1p(crowding) * (rung / rungs).astype(count.dtype)) / crowding

    def evaluate(noise: Latents) -> tuple[Latents, jax.Array, Latents]:
        return noise, *likelihood(law.amplitudes(noise))

    def climb(rung: jax.Array, carry: tuple) -> tuple:
        (noise, value, gradient), log_weight = carry
        power = heat(rung)
        sizes = Point(posterior_scales(law.sds, power * counts).times(size))
        tempered = law.sds.times(power)

        def force_at(position: Point) -> tuple[Point, tuple]:
            found = evaluate(position.own)
            return Point(tempered * found[2]), found

        momentum_key, accept_key = jax.random.split(jax.random.fold_in(key, rung))
        momentum = normal_like(momentum_key, noise)
        start = Phase(Point(noise), Point(momentum), Point(tempered * gradient), carry[0])
        end = follow(force_at, start, sizes, _STEPS)
        log_ratio = (
            power * (end.found[1] - value)
            - square_change(noise, end.found[0])
            - square_change(momentum, end.momentum.own)
        )
        accepted = jnp.log(jax.random.uniform(accept_key, value.shape, value.dtype)) < log_ratio
        current = where_by_shoe(accepted, end.found, carry[0])
        return current, log_weight + (heat(rung + 1) - power) * current[1]

    first = evaluate(normal_like(jax.random.fold_in(key, 0), likelihood.observed))
    return jax.lax.fori_loop(1, rungs, climb, (first, heat(jnp.ones_like(rungs)) * first[1]))[1]
