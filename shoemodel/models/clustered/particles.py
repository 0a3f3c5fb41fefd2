"""A weighted sample of one shoe's field and origins, at one draw of the parameters.

It is the annealing of ``held_out``, which keeps only the weights, with the particles kept too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.models.clustered.cells import Cells, FieldLikelihood, posterior_scales
from shoemodel.models.clustered.field import Amplitudes, FieldPrior
from shoemodel.models.clustered.hamiltonian import (
    Phase,
    Point,
    leapfrog,
    normal_like,
    square_change,
    where_by_shoe,
)
from shoemodel.models.clustered.held_out import PARTICLES

_LEAST_STEPS, _MOST_STEPS = 8, 2000
_LEAPS = 3


class Particles(NamedTuple):
    """The first axis runs over particles.

    For any f, ``exp(log_weights) f`` has as its mean the sum of f over the origins, weighted by the
    chances of their moves, and averaged over standard normal noise.
    """

    waves: np.ndarray  # the noise behind each amplitude
    slopes: np.ndarray
    slots: np.ndarray  # [particles, accidentals], of the origins
    kinds: np.ndarray
    log_weights: np.ndarray

    def joined(self, other: "Particles") -> "Particles":
        return Particles(*map(np.concatenate, zip(self, other, strict=True)))


def draw_particles(
    rng: np.random.Generator,
    cells: Cells,
    prior: FieldPrior,
    kind_weights: np.ndarray,
) -> Particles:
    """``PARTICLES`` of them. ``prior`` ends in an axis of length 1."""
    count, shape = len(cells.leaning), (2, *cells.basis.wide.shape[:2], PARTICLES)
    # Origins are drawn as if there were no field, and stay as they are.
    running = np.cumsum(cells.window_chances * kind_weights[cells.window_kinds], axis=1)
    levels = (1 - rng.random((PARTICLES, count, 1))) * running[:, -1:]
    chosen = np.arange(count), np.argmax(running >= levels, axis=2)
    slots, kinds = cells.window_slots[chosen], cells.window_kinds[chosen]
    arisen = np.zeros(shape)
    np.add.at(arisen.reshape(-1, PARTICLES), (slots.T, np.arange(PARTICLES)), 1)
    masses = np.bincount(cells.slots, cells.sizes * kind_weights[cells.kinds], arisen[..., 0].size)
    masses = (masses / masses.sum()).reshape(*shape[:3], 1)

    parts = prior, cells.basis, np.full(PARTICLES, count), masses, arisen
    single = jax.tree.map(lambda part: np.asarray(part, np.float32), parts)
    steps = np.int32(min(_LEAST_STEPS + count, _MOST_STEPS))
    noise, log_weights = _anneal(np.uint32(rng.integers(2**32)), steps, *single)
    proposing = np.log(running[:, -1] / kind_weights[kinds]).sum(axis=1)
    waves, slopes = (np.moveaxis(np.asarray(x), -1, 0).copy() for x in (noise.waves, noise.slopes))
    return Particles(waves, slopes, slots, kinds, np.asarray(log_weights, float) + proposing)


@jax.jit
def _anneal(
    seed: jax.Array, steps: jax.Array, prior: FieldPrior, *parts: jax.Array
) -> tuple[Amplitudes, jax.Array]:
    """The last noise, and its log-weight as a sample of the prior."""
    key, likelihood = jax.random.key(seed), FieldLikelihood.of(*parts)  # type: ignore[arg-type]
    counts = likelihood.counts
    size, crowding = 0.65 * (1 + counts[0] / 30) ** -0.25, counts[0] / 10

    def power_at(step: jax.Array) -> jax.Array:
        return jnp.expm1(jnp.log1p(crowding) * (step / steps).astype(counts.dtype)) / crowding

    def evaluate(noise: Amplitudes) -> tuple[Amplitudes, jax.Array, Amplitudes]:
        return noise, *likelihood(prior.amplitudes(noise))

    def advance(step: jax.Array, carry: tuple) -> tuple:
        (noise, value, gradient), log_weight = carry
        power = power_at(step)
        sizes = Point(posterior_scales(prior.sds, power * counts).times(size))
        tempered = prior.sds.times(power)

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
        rise = (power - power_at(step - 1)) * value
        return where_by_shoe(accepted, end.found, carry[0]), log_weight + rise

    first = evaluate(normal_like(jax.random.fold_in(key, 0), likelihood.observed))
    last, log_weight = jax.lax.fori_loop(1, steps + 1, advance, (first, jnp.zeros_like(counts)))
    return last[0], log_weight - last[1]
