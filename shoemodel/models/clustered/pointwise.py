"""Each shoe's density at every draw, for the clustered model.

One sample of the shoe's field, annealed at a central draw, is reweighted to all the others. Every
estimate is unbiased, and as they share their particles, the error changes slowly between draws.

A particle is the noise behind the amplitudes, so its field grows with a draw's sds: held fixed,
a thousand amplitudes would rule out all sds but their own. Draws with nearly the same sds share the
fields, and a ratio of priors makes up the difference. That leaves only matrix products.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from shoemodel.core.family import ShoeLikelihood
from shoemodel.core.intensity import Draw, Draws
from shoemodel.data.shoes import Shoes
from shoemodel.models.clustered.cells import Box, Cells, read_cells
from shoemodel.models.clustered.contact import kind_log_weights
from shoemodel.models.clustered.field import (
    Amplitudes,
    FieldPrior,
    field_sds,
    place_sds,
    wave_counts,
    wave_sds,
)
from shoemodel.models.clustered.particles import Particles, draw_particles

_PILOTS = 32  # draws on which the number of particles is chosen
_AIM = 0.15  # for the error in a log-density
_MOST_ROUNDS = 8
# In the log of the fine, broad and two slopes' sds. Each adds under 0.1 to a log-weight's variance.
_BIN_WIDTHS = np.array([0.02, 0.06, 0.5, 0.5])
_METHOD = "annealed importance sampling at a central draw, reweighted to every draw"


class Shared(NamedTuple):
    """What each draw says of all shoes alike. The first axis runs over draws."""

    kind_log_weights: np.ndarray  # at most 0
    place: np.ndarray  # [draws, row waves, column waves], amplitudes of the longest waves
    tilts: np.ndarray  # [draws, patches], the exponential of the effect of place
    variances: np.ndarray  # [scales, waves], of each amplitude, for a field whose sd is 1


def shoe_likelihoods(
    kappa: np.ndarray, draws: Draws, shoes: Shoes, seed: int
) -> Iterator[ShoeLikelihood]:
    shared = _shared(draws, shoes)
    total = len(shared.place)
    pilots = np.unique(np.arange(_PILOTS) * total // _PILOTS)
    # Weights are linear in the effects, so the shifts that the likelihood ignores do no harm here.
    kind_weights = softmax(shared.kind_log_weights.mean(axis=0, dtype=float))
    for number, shoe in enumerate(shoes):
        rng = np.random.default_rng([seed, int(shoe.fingerprint, 16)])
        cells = read_cells(shoes.select([number]), kappa)
        own = _field_sds(draws, cells.counts[0], cells.solidities[0])
        log_sds = np.log(np.maximum(np.column_stack([own, draws["slope_sd"]]), 1e-9))
        prior = _central_prior(shared, log_sds.mean(axis=0), shoes.shape)
        reweigh = partial(_reweighted, shared, cells, log_sds)
        draw_more = partial(draw_particles, rng, cells, prior, kind_weights)

        particles = draw_more()
        # The pilots' particles are kept: this choice's bias is of the order of the error squared.
        rounds = np.nan_to_num((reweigh(particles, pilots)[1] / _AIM) ** 2)
        for _ in range(min(math.ceil(rounds), _MOST_ROUNDS) - 1):
            particles = particles.joined(draw_more())
        values, noise = reweigh(particles, np.arange(total))
        leans = np.reshape(draws.get("lean", 0.0), (-1, 1))
        within_cells = np.log1p(leans * (cells.leaning - 1)).sum(axis=1)
        yield ShoeLikelihood(values + within_cells, noise, _METHOD)


def _shared(draws: Draws, shoes: Shoes) -> Shared:
    place = draws["place_effect"] * place_sds(shoes.shape)
    rows, columns = Box.around(np.asarray(shoes.support)).waves(shoes.shape)
    field = rows[:, : place.shape[1]] @ place @ columns[:, : place.shape[2]].T
    kinds, sds = _kinds_and_unit_sds(shoes.shape, draws)
    parts = kinds, place, np.exp(field).reshape(len(place), -1), np.reshape(sds, (-1, 2)).T ** 2
    return Shared(*(np.ascontiguousarray(part, np.float32) for part in parts))


@partial(jax.jit, static_argnums=0)
def _kinds_and_unit_sds(grid: tuple[int, ...], draws: Draw) -> tuple[jax.Array, jax.Array]:
    kinds = jax.vmap(kind_log_weights)(draws)
    return (kinds - kinds.max(1, keepdims=True)).astype("float32"), wave_sds(grid, jnp.eye(2))


_field_sds = jax.jit(jax.vmap(field_sds, (0, None, None)))


def _variances(shared: Shared, log_sds: np.ndarray) -> np.ndarray:
    """Of the waves' amplitudes and then the slopes, on the last axis."""
    squares = np.exp(2 * log_sds).astype(np.float32)
    return np.concatenate([squares[..., :2] @ shared.variances, squares[..., 2:]], axis=-1)


def _central_prior(shared: Shared, log_sds: np.ndarray, grid: tuple[int, ...]) -> FieldPrior:
    place = np.zeros((*wave_counts(grid), 1))
    place[: shared.place.shape[1], : shared.place.shape[2], 0] = shared.place.mean(axis=0)
    sds = np.sqrt(_variances(shared, log_sds))
    own = Amplitudes(sds[:-2].reshape(place.shape), sds[-2:, None])
    return FieldPrior(place, own)  # type: ignore[arg-type]


def _reweighted(
    shared: Shared, cells: Cells, log_sds: np.ndarray, particles: Particles, chosen: np.ndarray
) -> tuple[np.ndarray, float]:
    """The log-density of the accidentals' cells at the chosen draws, and its typical error."""
    size, count = particles.slots.shape
    rows, columns, wide = (np.asarray(part, np.float32) for part in cells.basis)
    patches = wide.size
    noise = np.column_stack([particles.waves.reshape(size, -1), particles.slopes])
    half_squares = noise.T**2 / 2
    touching, patch = np.divmod(particles.slots, patches)
    kinds, kind = np.unique(cells.kinds, return_inverse=True)
    sizes = csr_array(
        (cells.sizes.astype(np.float32), (cells.slots, kind)), (2 * patches, len(kinds))
    )

    # Each particle's total of every feature that a draw weighs, over its origins.
    by_kind = np.zeros((size, len(kinds)))
    np.add.at(by_kind, (np.arange(size)[:, None], np.searchsorted(kinds, particles.kinds)), 1)
    seen = by_kind.any(axis=0)
    by_kind = by_kind[:, seen].T
    row, column = np.divmod(patch, len(columns))
    by_wave = rows[row].swapaxes(1, 2) @ columns[column]
    by_place = by_wave[:, : shared.place.shape[1], : shared.place.shape[2]].reshape(size, -1).T
    features = [by_wave.reshape(size, -1), touching.sum(axis=1), wide.ravel()[patch].sum(axis=1)]
    own_totals = noise * np.column_stack(features).astype(np.float32)

    bins = np.round((log_sds[chosen] - log_sds.mean(axis=0)) / _BIN_WIDTHS)
    labels = np.unique(bins, axis=0, return_inverse=True)[1].ravel()
    log_weights = np.empty((len(chosen), size))
    for label in range(labels.max() + 1):
        members = np.flatnonzero(labels == label)
        alike = chosen[members]
        variances = _variances(shared, log_sds[alike].mean(axis=0))
        sds = np.sqrt(variances)
        amplitudes = noise * sds
        waves = amplitudes[:, :-2].reshape(-1, columns.shape[1]) @ columns.T
        field = (rows @ waves.reshape(size, -1, len(columns))).reshape(size, -1)
        field += amplitudes[:, -1:] * wide.ravel()
        peaks = field.max(axis=1)
        field -= peaks[:, None]
        tilts = np.exp(field, out=field).T

        kind_logs = shared.kind_log_weights[alike].take(kinds, axis=1)
        masses = (sizes @ np.exp(kind_logs).T).T.reshape(len(alike), 2, patches)
        masses = masses * shared.tilts[alike, None]
        totals = masses[:, 0] @ tilts + masses[:, 1] @ tilts * np.exp(amplitudes[:, -2])
        ratios = variances / _variances(shared, log_sds[alike])
        log_weights[members] = (
            kind_logs[:, seen] @ by_kind
            + shared.place[alike].reshape(len(alike), -1) @ by_place
            + own_totals @ sds
            - count * (np.log(totals, dtype=float) + peaks)
            + np.log(ratios).sum(axis=1, keepdims=True) / 2
            + (1 - ratios) @ half_squares
        )
    log_weights += particles.log_weights
    values = logsumexp(log_weights, axis=1) - np.log(size)
    spread = np.exp(log_weights - values[:, None]).var(axis=1, ddof=1)
    return values, float(np.sqrt(spread.mean() / size))
