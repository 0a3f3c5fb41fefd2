"""A weighted sample of one shoe's field and origins, at one draw of the parameters."""

from typing import NamedTuple

import jax
import numpy as np

from shoemodel.models.clustered.annealing import annealed, steps_for
from shoemodel.models.clustered.cells import Cells, FieldLikelihood
from shoemodel.models.clustered.field import Amplitudes, FieldPrior
from shoemodel.models.clustered.held_out import PARTICLES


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
    noise, log_weights = _anneal(np.uint32(rng.integers(2**32)), steps_for(count), *single)
    proposing = np.log(running[:, -1] / kind_weights[kinds]).sum(axis=1)
    waves, slopes = (np.moveaxis(np.asarray(x), -1, 0).copy() for x in (noise.waves, noise.slopes))
    return Particles(waves, slopes, slots, kinds, np.asarray(log_weights, float) + proposing)


@jax.jit
def _anneal(
    seed: jax.Array, steps: jax.Array, prior: FieldPrior, *parts: jax.Array
) -> tuple[Amplitudes, jax.Array]:
    """The last noise, and its log-weight as a sample of the prior."""
    key, likelihood = jax.random.key(seed), FieldLikelihood.of(*parts)  # type: ignore[arg-type]
    end = annealed(key, prior, likelihood, steps, last_move=True)
    return end.noise, end.log_weight - end.log_likelihood
