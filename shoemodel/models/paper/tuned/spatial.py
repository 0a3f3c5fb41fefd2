"""Elliptical slices on log w, around an approximation of its conditional.

They hold u times a weighted mean of w fixed, so that the likelihood has one term a region. The
slices run on a rough form of those terms, and a Metropolis test then makes the whole move exact.
"""

import jax
import jax.numpy as jnp

from shoemodel.core.segment_sums import segment_sum
from shoemodel.inference.slices import Terms, ellipse_step
from shoemodel.models.paper.likelihood import Parameters, Tally
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.tuned.exposure import moments, summed_over_shapes, to_unit
from shoemodel.models.paper.tuned.posterior import (
    Coordinates,
    Data,
    Ellipse,
    State,
    scales,
    terms_given_z,
    x_at_source,
)

ELLIPSES = 8
# A Student t in place of the Gaussian, so that a chain far out in a tail comes back.
FREEDOM = 60
_LEAST_BEND = 1e-6


def move_w(
    key: jax.Array,
    state: State,
    coordinates: Coordinates,
    ellipse: Ellipse,
    tally: Tally,
    data: Data,
    gain: jax.Array,
) -> tuple[State, jax.Array, jax.Array]:
    """The new state, whether the move failed, and the bend of each region's term."""
    observed, prior = data.observed, coordinates.priors["log_w"]
    start = coordinates.parameters(state.unconstrained_w, state.unconstrained)
    partial = summed_over_shapes(data.cells_by_shape, start.shape_weights, coordinates.terms)

    def at(unconstrained_w: jax.Array) -> tuple[Parameters, jax.Array]:
        """The parameters, and w over its weighted mean."""
        parameters = start._replace(log_w=prior.constrain(unconstrained_w))
        w = to_unit(parameters.w)
        return parameters, w / (ellipse.exposed @ w)

    held = (
        scales(start, state.log_v, moments(partial[:1], start.w))
        / at(state.unconstrained_w)[1].max()
    )
    # The rough terms and one Newton step start from a fixed point and not from the current w,
    # which keeps the move exact.
    central, central_w = at(ellipse.centre)
    first, bend = _exposure_near(central, held * central_w.max(), partial, tally, observed)

    def rough(unconstrained_w: jax.Array) -> Terms:
        ratio = at(unconstrained_w)[1] / central_w
        likelihood = tally.by_region * jnp.log(ratio) - first / bend * jnp.log1p((ratio - 1) * bend)
        return prior.unconstrained_log_prob(unconstrained_w), likelihood

    slope = jax.grad(lambda point: sum(map(jnp.sum, rough(point))))(ellipse.centre)
    centre = ellipse.centre + ellipse.factor @ (ellipse.factor.T @ (slope + ellipse.tilt))
    spread_key, slice_key, test_key = jax.random.split(key, 3)
    normals = jax.random.normal(spread_key, (ELLIPSES, FREEDOM + len(centre)))

    def one_ellipse(unconstrained_w: jax.Array, turn: tuple) -> tuple[jax.Array, jax.Array]:
        (key, chi_squared), white = turn, ellipse.inverse_factor @ (unconstrained_w - centre)
        # The t is a scale mixture of Gaussians: draw the scale, then slice around that Gaussian.
        spread = jnp.sqrt((FREEDOM + white @ white) / chi_squared)

        def position(noise: jax.Array) -> jax.Array:
            return unconstrained_w + ellipse.factor @ (spread * noise - white)

        def over_t(noise: jax.Array) -> Terms:
            log_t = -(FREEDOM + len(centre)) / 2 * jnp.log1p(spread**2 * (noise @ noise) / FREEDOM)
            return *rough(position(noise)), -log_t

        noise, failed = ellipse_step(key, over_t, white / spread)
        return position(noise), failed

    turns = (jax.random.split(slice_key, ELLIPSES), jnp.sum(normals**2, axis=1))
    proposal, failed = jax.lax.scan(one_ellipse, state.unconstrained_w, turns)

    def true_over_rough(unconstrained_w: jax.Array) -> tuple[Terms, jax.Array]:
        parameters, w = at(unconstrained_w)
        shoe_moments = moments(partial, parameters.w)
        log_v = jnp.log(held * w.max() * parameters.concentration * shoe_moments[0])
        true = terms_given_z(parameters, log_v, shoe_moments, tally, observed)
        return [*true, -rough(unconstrained_w)[1]], log_v

    both, log_v = jax.lax.map(true_over_rough, jnp.stack([state.unconstrained_w, proposal]))
    change = sum(jnp.sum(term[1] - term[0]) for term in both)
    # Far from the centre the rough terms could hold a chain back, so warm-up goes without the test.
    accepted = (jnp.log(jax.random.uniform(test_key)) < change) | (gain > 0)
    state = state._replace(
        unconstrained_w=jnp.where(accepted, proposal, state.unconstrained_w),
        log_v=jnp.where(accepted, log_v[1], state.log_v),
    )
    return state, failed.any() | jnp.isnan(change), bend


def _exposure_near(
    parameters: Parameters,
    scale: jax.Array,
    partial: jax.Array,
    tally: Tally,
    observed: Observations,
) -> tuple[jax.Array, jax.Array]:
    """Each region's sum of ``t = x / (1 + x)``, and that of ``t^2`` over it.

    If its w is multiplied by s, a cell's factor gains ``(1 + (s - 1) t)^-(q + C)``.
    """
    to_x = jnp.outer(jnp.where(observed.counts > 0, scale, 0), to_unit(parameters.w))
    if parameters.q is None:
        first = jnp.sum(to_x * partial[0], axis=0)
        return first, jnp.full_like(first, _LEAST_BEND)
    tiny = jnp.finfo(to_x.dtype).tiny
    typical = to_x * partial[1] / (partial[0] + tiny)
    sums = parameters.q * to_x * partial[0] / (1 + typical)
    x, regions = (
        x_at_source(parameters, scale, tally, observed),
        tally.kinds // observed.cells.shape[2],
    )
    t, t_squared = (segment_sum((x / (1 + x)) ** n, regions, sums.shape[1]) for n in (1, 2))
    first, second = sums.sum(axis=0) + t, jnp.sum(sums * typical / (1 + typical), 0) + t_squared
    return first, jnp.clip(second / (first + tiny), _LEAST_BEND, 0.99)
