"""The clustered model's density of a held-out shoe, with the shoe's own field integrated out.

This is annealed importance sampling (Neal's method). Each particle starts as a draw of the field's
prior and is carried to its posterior through a sequence of tempered likelihoods ``L^beta``. Its
weight, the product of ``L^(beta' - beta)``, is an unbiased estimate of the prior mean of L.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from shoemodel.core.intensity import Draw, Draws
from shoemodel.data.shoes import Shoes
from shoemodel.errors import SamplingError
from shoemodel.models.clustered.cells import Cells, FieldLikelihood, posterior_scales, read_cells
from shoemodel.models.clustered.contact import KINDS, kind_log_weights
from shoemodel.models.clustered.field import Amplitudes, FieldPrior
from shoemodel.models.clustered.hamiltonian import (
    Phase,
    Point,
    cast,
    leapfrog,
    normal_like,
    square_change,
    where_by_shoe,
)

PARTICLES = 64
_LEAST_STEPS, _MOST_STEPS = 8, 2000
_LEAPS = 3
_likelihood = jax.jit(FieldLikelihood.of)


def log_density_traces(kappa: np.ndarray, draws: Draws, shoes: Shoes, seed: int) -> np.ndarray:
    """``[shoes, draws]``. Each draw is a particle, and ``PARTICLES`` of them are plenty."""
    total = len(draws["field_sd"])
    repeats = max(PARTICLES // total, 1)
    # Batches are always full, so that the annealing compiles once.
    batches = np.resize(np.arange(total), (math.ceil(total / PARTICLES), PARTICLES))
    traces = np.empty((len(shoes), *batches.shape))
    for batch, chosen in enumerate(batches):
        some = {name: values[chosen] for name, values in draws.items()}
        weights = np.asarray(_kind_weights(some))
        for number, shoe in enumerate(shoes):
            rng = np.random.default_rng([seed, batch, int(shoe.fingerprint, 16)])
            cells = read_cells(shoes.select([number]), kappa)
            traces[number, batch] = _trace(rng, cells, shoes.shape, weights, some)
            if not np.isfinite(traces[number, batch]).all():
                raise SamplingError(
                    f"Shoe {shoe.name}: the fit's fields are too extreme to score it. Check the "
                    "fit's field_sd and slope_sd, and its priors."
                )
    whole = traces.reshape(len(shoes), batches.size)[:, : repeats * total]
    return logsumexp(whole.reshape(len(shoes), repeats, total), axis=1) - np.log(repeats)


@jax.jit
def _kind_weights(draws: Draw) -> jax.Array:
    """With draws on the last axis."""
    return jax.vmap(lambda draw: jax.nn.softmax(kind_log_weights(draw)), out_axes=-1)(draws)


@partial(jax.jit, static_argnums=0)
def _field_priors(grid: tuple[int, ...], draws: Draw, count: int, solidity: float) -> FieldPrior:
    """One shoe's, with draws on the last axis."""
    priors = jax.vmap(lambda draw: FieldPrior.of(grid, draw, count, solidity), out_axes=-1)(draws)
    return cast(priors, jnp.float32)


def _trace(
    rng: np.random.Generator,
    cells: Cells,
    grid: tuple[int, ...],
    kind_weights: np.ndarray,
    draws: Draws,
) -> np.ndarray:
    """The sampler's likelihood for one shoe, with particles where it has shoes."""
    count, shape = len(cells.leaning), (2, *cells.basis.wide.shape[:2], PARTICLES)
    # Each particle draws the cells where the accidentals arose as if there were no field. The
    # importance weight of that draw is the product of the windows' totals.
    running = np.cumsum(cells.window_chances[..., None] * kind_weights[cells.window_kinds], axis=1)
    levels = (1 - rng.random((count, 1, PARTICLES))) * running[:, -1:]
    origins = np.take_along_axis(cells.window_slots, np.argmax(running >= levels, axis=1), axis=1)
    arisen = np.zeros(shape)
    np.add.at(arisen.reshape(-1, PARTICLES), (origins, np.arange(PARTICLES)), 1)
    sizes = csr_array(
        (1.0 * cells.sizes, (cells.slots, cells.kinds)), (math.prod(shape[:3]), KINDS)
    )
    masses = (sizes @ kind_weights).reshape(shape)
    total = masses.sum(axis=(0, 1, 2))

    # Rounding to float32 moves a log-weight by about 1e-6 an accidental, far below its noise.
    parts = cast((cells.basis, np.full(PARTICLES, count), masses / total, arisen), jnp.float32)
    prior = _field_priors(grid, draws, count, cells.solidities[0])
    steps = np.int32(min(_LEAST_STEPS + count, _MOST_STEPS))
    key = jax.random.key(rng.integers(2**32))
    log_weights = np.asarray(anneal(key, prior, _likelihood(*parts), steps), float)
    within_cells = 1 + draws.get("lean", 0.0) * (cells.leaning[:, None] - 1)
    return log_weights + np.log(within_cells * running[:, -1] / total).sum(axis=0)


@jax.jit
def anneal(
    key: jax.Array, field_prior: FieldPrior, likelihood: FieldLikelihood, steps: jax.Array
) -> jax.Array:
    """Each particle's log-weight. Particles lie along the axis that otherwise runs over shoes."""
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
        return current, log_weight + (inverse_temperature(step + 1) - power) * current[1]

    first = evaluate(normal_like(jax.random.fold_in(key, 0), likelihood.observed))
    return jax.lax.fori_loop(
        1, steps, advance, (first, inverse_temperature(jnp.ones_like(steps)) * first[1])
    )[1]
