"""The clustered model's density of a held-out shoe, with the shoe's own field integrated out."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from shoemodel.data.frame import Mask
from shoemodel.data.shoes import Shoe, Shoes
from shoemodel.errors import SamplingError
from shoemodel.inference.clustered.annealing import anneal
from shoemodel.inference.clustered.cells import Windows
from shoemodel.inference.clustered.fields import Law
from shoemodel.inference.clustered.patches import Box, FieldLikelihood, Patches
from shoemodel.inference.fit import Fit
from shoemodel.model.clustered.contact import kind_log_weights, read_surface
from shoemodel.model.clustered.family import Clustered
from shoemodel.model.clustered.field import PATCH, patch_means
from shoemodel.model.clustered.solidity import solidity_of
from shoemodel.model.intensity import Draw
from shoemodel.model.lean import LEAN, Leaning
from shoemodel.model.precision import in_float64

PARTICLES = 64
_LEAST_RUNGS, _MOST_RUNGS = 8, 2000


@in_float64
def log_density_traces(fit: Fit, shoes: Shoes, seed: int) -> np.ndarray:
    """``[shoes, draws]``. The mean of a row's exponential estimates its density without bias.

    The columns are all the fit's draws, chain after chain; ``PARTICLES`` of them are plenty. A shoe
    with an accidental beyond the kernel's reach has -inf.
    """
    family, parameters = fit.family, fit.parameters()
    if not isinstance(family, Clustered):
        raise TypeError(f"The model {fit.model!r} has no field to integrate out.")
    draws = len(parameters["field_sd"])
    repeats = max(PARTICLES // draws, 1)
    # Batches are always full, so that the annealing compiles once.
    batches = np.resize(np.arange(draws), (math.ceil(draws / PARTICLES), PARTICLES))
    traces = np.empty((len(shoes), *batches.shape))
    for batch, chosen in enumerate(batches):
        some = {name: values[chosen] for name, values in parameters.items()}
        weights = np.asarray(_kind_weights(some))
        for number, shoe in enumerate(shoes):
            rng = np.random.default_rng([seed, batch, int(shoe.fingerprint, 16)])
            traces[number, batch] = _trace(rng, shoe, family, fit.support, weights, some)
    whole = traces.reshape(len(shoes), batches.size)[:, : repeats * draws]
    return logsumexp(whole.reshape(len(shoes), repeats, draws), axis=1) - np.log(repeats)


@jax.jit
def _kind_weights(parameters: Draw) -> jax.Array:
    """With draws on the last axis."""
    return jax.vmap(lambda draw: jax.nn.softmax(kind_log_weights(draw)), out_axes=-1)(parameters)


@partial(jax.jit, static_argnums=0)
def _law(grid: tuple[int, ...], parameters: Draw, count: int, solidity: jax.Array) -> Law:
    """One shoe's, with draws on the last axis."""
    counts = jnp.array([count])
    laws = jax.vmap(lambda draw: Law.of(grid, draw, counts, solidity), out_axes=-1)(parameters)
    return jax.tree.map(lambda part: part[..., 0, :].astype(jnp.float32), laws)


def _trace(
    rng: np.random.Generator,
    shoe: Shoe,
    family: Clustered,
    support: Mask,
    kind_weights: np.ndarray,
    parameters: dict[str, np.ndarray],
) -> np.ndarray:
    count, particles = len(shoe.accidentals), kind_weights.shape[1]
    surface, box = read_surface(shoe.contact), Box.around(support)
    kinds = np.asarray(surface.kinds)
    window = Windows.of(shoe.accidentals, support, family)
    if not window.chances.any(axis=1).all():
        return np.full(particles, -np.inf)

    # Each particle draws the cells where the accidentals arose as if there were no field. The
    # importance weight of that draw is the product of the windows' totals.
    running = np.cumsum(window.chances[..., None] * kind_weights[kinds[window[:2]]], axis=1)
    levels = (1 - rng.random((count, 1, particles))) * running[:, -1:]
    chosen = np.argmax(running >= levels, axis=1)
    rows, columns = (np.take_along_axis(index, chosen, axis=1) for index in window[:2])

    wide = np.asarray(patch_means(surface.wide))[box]
    arisen = np.zeros((*wide.shape, particles))
    patch = (rows // PATCH - box.rows.start, columns // PATCH - box.columns.start)
    np.add.at(arisen, (*patch, np.arange(particles)), 1)
    weights = kind_weights[box.cells(kinds)]
    off_contact, on_contact = (
        np.einsum("krc,krcp->rcp", box.cells(support & layer), weights)
        for layer in (~shoe.contact, shoe.contact)
    )
    total = (off_contact + on_contact).sum(axis=(0, 1))

    # Rounding to float32 moves a log-weight by about 1e-6 an accidental, far below its noise.
    patches = Patches(*box.waves(support.shape), wide[..., None], np.full(particles, count))
    parts = (patches, off_contact / total, on_contact / total, arisen)
    touching = shoe.contact[rows, columns].sum(axis=0)
    rough = jax.tree.map(lambda part: np.asarray(part, np.float32), (*parts, touching))
    law = _law(support.shape, parameters, count, solidity_of(shoe.contact & support, surface.wide))
    rungs = np.int32(min(_LEAST_RUNGS + count, _MOST_RUNGS))
    key = jax.random.key(rng.integers(2**32))
    log_weights = np.asarray(anneal(key, law, _likelihood(*rough), rungs), float)
    if not np.isfinite(log_weights).all():
        raise SamplingError(
            f"Shoe {shoe.name}: the fit's fields are too extreme to score it. Check the fit's "
            "field_sd and slope_sd, and its priors."
        )
    leaning = Leaning(shoe.contact).at(shoe.accidentals)[:, None]
    within_cells = 1 + parameters.get(LEAN, 0.0) * (leaning - 1)
    return log_weights + np.log(within_cells * running[:, -1] / total).sum(axis=0)


@jax.jit
def _likelihood(
    patches: Patches,
    off_contact: jax.Array,
    on_contact: jax.Array,
    arisen: jax.Array,
    touching: jax.Array,
) -> FieldLikelihood:
    return FieldLikelihood(patches, off_contact, on_contact, patches.project(arisen, touching))
