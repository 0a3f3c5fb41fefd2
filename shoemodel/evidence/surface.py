"""A fit's cell weights on one contact surface, handed from JAX to NumPy in batches."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.frame import Mask
from shoemodel.inference.fit import Fit
from shoemodel.model.intensity import (
    TYPICAL_COUNT,
    Draw,
    Family,
    Field,
    depends_on_count,
    intensity_given_count,
)
from shoemodel.model.lean import LEAN, Leaning
from shoemodel.model.precision import in_float64

BATCH = 64
MOST_DRAWS = 4000


class Weights(NamedTuple):
    """A batch of shoes before their scores are drawn.

    With a lean, the kernel comes twice: times the share that is uniform, and the share that leans.
    """

    cells: np.ndarray  # [shoes, support cells]
    kernel: np.ndarray  # [shoes, kernel values], by vertical then horizontal distance
    q: np.ndarray | None


class Surface:
    """Draws are numbered from 0, and ``centre`` numbers the posterior mean, which only guides."""

    @in_float64
    def __init__(self, fit: Fit, contact: Mask) -> None:
        self.family, self.support = fit.family, fit.support
        self._table = {
            name: np.concatenate([values, values.mean(axis=0, keepdims=True)])
            for name, values in fit.parameters(MOST_DRAWS).items()
        }
        self.draws = self.centre = len(next(iter(self._table.values()), np.zeros(2))) - 1
        self._cells = np.flatnonzero(fit.support)
        self._contact = np.asarray(contact, bool)
        self._probe = np.random.default_rng(0).standard_normal(fit.support.shape)
        self.leaning = Leaning(contact) if LEAN in self._table else None
        self.reads_count = depends_on_count(self.family, self._table)
        self._field: Field | None = None
        self.centre_on(TYPICAL_COUNT)
        self.noise_size = 0 if self._field is None else self._field.size

    @in_float64
    def centre_on(self, count: int) -> None:
        """Give this count to the central field, and to shoes for which none is stated."""
        self._count = count
        if self.family.has_field:
            centre = {name: values[-1] for name, values in self._table.items()}
            self._field = _field(self.family, centre, self._contact, self.support, count)

    @in_float64
    def weights(
        self, draws: np.ndarray, noise: np.ndarray, counts: np.ndarray | None = None
    ) -> Weights:
        """For at most ``BATCH`` draws, each with its own row of the field's noise and count."""
        parts = _weights(*self._batch(draws, counts), noise[_padding(draws)], self._cells)
        return jax.tree.map(lambda part: np.asarray(part)[: len(draws)], parts)

    @in_float64
    def gains(self, draws: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """``[shoes, noise]``: how strongly each element acts, relative to the central field."""
        if self._field is None:
            return np.ones((len(draws), 0))
        gains = _gains(*self._batch(draws, counts), self._field, self._probe)
        return np.asarray(gains)[: len(draws)]

    def _batch(
        self, draws: np.ndarray, counts: np.ndarray | None
    ) -> tuple[Family, Any, Any, Any, Any]:
        counts = np.full(len(draws), self._count) if counts is None else counts
        padded = _padding(draws)
        batch = {name: values[draws[padded]] for name, values in self._table.items()}
        return self.family, batch, counts[padded], self._contact, self.support

    @in_float64
    def field(self, noise: np.ndarray) -> np.ndarray:
        """The central draw's field on the support, for each row of noise."""
        return np.asarray(_forward(self._field, noise, self._cells))

    @in_float64
    def field_transposed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_backward(self._field, values, self._cells))


def _padding(draws: np.ndarray) -> np.ndarray:
    """Batches have one shape, so that each function compiles once."""
    return np.arange(BATCH) % len(draws)


@partial(jax.jit, static_argnums=0)
def _weights(
    family: Family,
    draws: Draw,
    counts: jax.Array,
    contact: jax.Array,
    support: jax.Array,
    noise: jax.Array,
    cells: jax.Array,
) -> Weights:
    def shared(shoe: tuple[Draw, jax.Array]) -> Weights:
        intensity = intensity_given_count(family, shoe[0], contact, support, shoe[1])
        kernel = jnp.outer(intensity.kappa_v, intensity.kappa_h).ravel()
        if (lean := shoe[0].get(LEAN)) is not None:
            kernel = jnp.concatenate([(1 - lean) * kernel, lean * kernel])
        return Weights(intensity.weights.ravel()[cells], kernel, intensity.q)  # type: ignore[arg-type]

    def own(draw: Draw, noise: jax.Array, count: jax.Array) -> jax.Array:
        field = intensity_given_count(family, draw, contact, support, count).field
        return jnp.ones(1) if field is None else jnp.exp(field(noise).ravel()[cells])

    # On a CPU, look-ups are several times faster in a loop, and matrix products in a batch.
    weights = jax.lax.map(shared, (draws, counts))
    return weights._replace(cells=weights.cells * jax.vmap(own)(draws, noise, counts))


@partial(jax.jit, static_argnums=0)
def _gains(
    family: Family,
    draws: Draw,
    counts: jax.Array,
    contact: jax.Array,
    support: jax.Array,
    central: Field,
    probe: jax.Array,
) -> jax.Array:
    """Exact, whatever the probe, for fields that differ only in the sd of each element."""

    def response(field: Any) -> jax.Array:
        return jnp.abs(jax.vjp(field, jnp.zeros(field.size))[1](probe)[0])

    def own(draw: Draw, count: jax.Array) -> jax.Array:
        return response(intensity_given_count(family, draw, contact, support, count).field)

    usual = response(central)[None]
    return jnp.where(usual > 0, jax.vmap(own)(draws, counts) / usual, 1.0)


@partial(jax.jit, static_argnums=0)
def _field(
    family: Family, draw: Draw, contact: jax.Array, support: jax.Array, count: int
) -> Field | None:
    return intensity_given_count(family, draw, contact, support, count).field


@jax.jit
def _forward(field: Field, noise: jax.Array, cells: jax.Array) -> jax.Array:
    return jax.vmap(lambda row: field(row).ravel()[cells])(noise)


@jax.jit
def _backward(field: Field, values: jax.Array, cells: jax.Array) -> jax.Array:
    origin = jnp.zeros((len(values), field.size))
    return jax.vjp(lambda noise: _forward(field, noise, cells), origin)[1](values)[0]
