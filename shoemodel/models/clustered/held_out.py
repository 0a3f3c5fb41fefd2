"""The clustered model's density of a held-out shoe, with the shoe's own field integrated out."""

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
from shoemodel.models.clustered.annealing import annealed, steps_for
from shoemodel.models.clustered.cells import Cells, FieldLikelihood, read_cells
from shoemodel.models.clustered.contact import KINDS, kind_log_weights
from shoemodel.models.clustered.field import FieldPrior
from shoemodel.models.clustered.hamiltonian import (
    cast,
)

PARTICLES = 64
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
    key = jax.random.key(rng.integers(2**32))
    log_weights = np.asarray(
        annealed(key, prior, _likelihood(*parts), steps_for(count)).log_weight, float
    )
    within_cells = 1 + draws.get("lean", 0.0) * (cells.leaning[:, None] - 1)
    return log_weights + np.log(within_cells * running[:, -1] / total).sum(axis=0)
