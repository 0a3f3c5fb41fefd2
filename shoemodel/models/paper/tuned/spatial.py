"""Elliptical slices on log w, around an approximation of its conditional."""

import jax
import jax.numpy as jnp

from shoemodel.inference.slices import Terms, ellipse_step
from shoemodel.models.paper.likelihood import Tally
from shoemodel.models.paper.tuned.exposure import moments, partial_moments
from shoemodel.models.paper.tuned.posterior import Coordinates, Data, Ellipse, State, terms_given_z

ELLIPSES = 3
# A Student t in place of the Gaussian, so that a chain far out in a tail comes back.
FREEDOM = 60


def move_w(
    key: jax.Array,
    state: State,
    coordinates: Coordinates,
    ellipse: Ellipse,
    tally: Tally,
    data: Data,
) -> tuple[State, jax.Array]:
    observed, prior = data.observed, coordinates.priors["log_w"]
    others = coordinates.parameters(state.unconstrained_w, state.unconstrained)
    partial = partial_moments(observed.cells, others.shape_weights, coordinates.terms)

    def conditional(unconstrained_w: jax.Array) -> Terms:
        parameters = others._replace(log_w=prior.constrain(unconstrained_w))
        likelihood = terms_given_z(
            parameters, state.log_v, moments(partial, parameters.w), tally, observed
        )
        return prior.unconstrained_log_prob(unconstrained_w), *likelihood

    # One Newton step follows the conditional as Z changes. It starts from a fixed point and not
    # from the current w, which keeps the move exact.
    slope = jax.grad(lambda unconstrained_w: sum(map(jnp.sum, conditional(unconstrained_w))))(
        ellipse.centre
    )
    centre = ellipse.centre + ellipse.factor @ (ellipse.factor.T @ (slope + ellipse.tilt))
    size = len(centre)

    def one_ellipse(unconstrained_w: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        spread_key, slice_key = jax.random.split(key)
        white = ellipse.inverse_factor @ (unconstrained_w - centre)
        # The t is a scale mixture of Gaussians: draw the scale, then slice around that Gaussian.
        chi_squared = jnp.sum(jax.random.normal(spread_key, (FREEDOM + size,)) ** 2)
        spread = jnp.sqrt((FREEDOM + white @ white) / chi_squared)

        def position(noise: jax.Array) -> jax.Array:
            return unconstrained_w + ellipse.factor @ (spread * noise - white)

        def over_t(noise: jax.Array) -> Terms:
            log_t = -(FREEDOM + size) / 2 * jnp.log1p(spread**2 * (noise @ noise) / FREEDOM)
            return *conditional(position(noise)), -log_t

        noise, failed = ellipse_step(slice_key, over_t, white / spread)
        return position(noise), failed

    unconstrained_w, failed = jax.lax.scan(
        one_ellipse, state.unconstrained_w, jax.random.split(key, ELLIPSES)
    )
    return state._replace(unconstrained_w=unconstrained_w), failed.any()
