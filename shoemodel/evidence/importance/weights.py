"""A fit's cell weights on one sole, handed from JAX to NumPy in batches."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from shoemodel.core.family import Family
from shoemodel.core.intensity import TYPICAL_COUNT, Draw, Field, Intensity, Sole
from shoemodel.core.lean import Leaning
from shoemodel.core.precision import in_float64
from shoemodel.inference.fit import Fit

BATCH = 64
MOST_DRAWS = 4000


class Weights(NamedTuple):
    """A batch of shoes before their scores are drawn.

    With a lean, the kernel comes twice: times the share that is uniform, and the share that leans.
    """

    cells: np.ndarray  # [shoes, support cells]
    kernel: np.ndarray  # [shoes, kernel values], by vertical then horizontal distance
    q: np.ndarray | None


class PosteriorOnSole:
    """Draws are numbered from 0, and ``centre`` numbers the posterior mean, which only guides.

    ``seen`` are ``[n, 2]`` grid points known to be accidentals of another shoe of this tread. They
    act through the fit's tread effect, whose draws are paired with the posterior's in turn.
    """

    @in_float64
    def __init__(self, fit: Fit, sole: Sole, seen: ArrayLike | None = None) -> None:
        self.family, self.support, self._sole = fit.family, fit.support, sole
        draws = fit.parameters(MOST_DRAWS)
        self._mean = {name: values.mean(axis=0) for name, values in draws.items()}
        self._table = {
            name: np.concatenate([draws[name], [mean]]) for name, mean in self._mean.items()
        }
        self.draws = self.centre = len(next(iter(draws.values())))
        self._cells = np.flatnonzero(fit.support)
        self._factors = fit.tread_factors(seen)
        self._probe = np.random.default_rng(0).standard_normal(fit.support.shape)
        shapes = _intensity.eval_shape(self.family, self._mean, sole)
        self.leaning = None if shapes.lean is None else Leaning(sole.contact)
        self.noise_size = shapes.noise_size
        self.reads_count = self.family.reads_count(draws)
        self.centre_on(TYPICAL_COUNT)

    @in_float64
    def centre_on(self, count: int) -> None:
        """Give this count to the central field, and to shoes for which none is stated."""
        self._count = count
        self._field = (
            _field(self.family, self._mean, self._sole, count) if self.noise_size else None
        )

    @in_float64
    def weights(
        self, draws: np.ndarray, noise: np.ndarray, counts: np.ndarray | None = None
    ) -> Weights:
        """For at most ``BATCH`` draws, each with its own row of the field's noise and count."""
        parts = _weights(*self._batch(draws, counts), noise[_padding(draws)], self._cells)
        found: Weights = jax.tree.map(lambda part: np.asarray(part)[: len(draws)], parts)
        if self._factors is None:
            return found
        rows = np.where(draws == self.centre, -1, draws % (len(self._factors) - 1))
        return found._replace(cells=found.cells * self._factors[rows])

    @in_float64
    def gains(self, draws: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """``[shoes, noise]``: how strongly each element acts, relative to the central field."""
        if self._field is None:
            return np.ones((len(draws), 0))
        gains = _gains(*self._batch(draws, counts), self._field, self._probe)
        return np.asarray(gains)[: len(draws)]

    def _batch(self, draws: np.ndarray, counts: np.ndarray | None) -> tuple[Family, Any, Any, Sole]:
        counts = np.full(len(draws), self._count) if counts is None else counts
        padded = _padding(draws)
        batch = {name: values[draws[padded]] for name, values in self._table.items()}
        return self.family, batch, counts[padded], self._sole

    @in_float64
    def field(self, noise: np.ndarray) -> np.ndarray:
        """The central draw's field on the support, for each row of noise."""
        return np.asarray(_forward(self._field, noise, self._cells))

    @in_float64
    def field_transposed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_backward(self._field, values, self._cells))


def compile_for(fit: Fit) -> None:
    """Compile now, beside other work, what any print will need."""
    posterior, draws = PosteriorOnSole(fit, fit.sole(fit.support)), np.zeros(1, int)
    posterior.weights(draws, np.zeros((1, posterior.noise_size)))
    posterior.gains(draws)


def _padding(draws: np.ndarray) -> np.ndarray:
    """Batches have one shape, so that each function compiles once."""
    return np.arange(BATCH) % len(draws)


@partial(jax.jit, static_argnums=0)
def _weights(
    family: Family, draws: Draw, counts: jax.Array, sole: Sole, noise: jax.Array, cells: jax.Array
) -> Weights:
    def shared(shoe: tuple[Draw, jax.Array]) -> Weights:
        law = family.intensity(shoe[0], sole, shoe[1])
        kernel: Any = jnp.outer(law.kappa_v, law.kappa_h).ravel()
        if law.lean is not None:
            kernel = jnp.concatenate([(1 - law.lean) * kernel, law.lean * kernel])
        return Weights(law.weights.ravel()[cells], kernel, law.q)

    def own(draw: Draw, noise: jax.Array, count: jax.Array) -> jax.Array:
        field = family.intensity(draw, sole, count).field
        return jnp.ones(1) if field is None else jnp.exp(field(noise).ravel()[cells])

    # On a CPU, look-ups are several times faster in a loop, and matrix products in a batch.
    weights = jax.lax.map(shared, (draws, counts))
    return weights._replace(cells=weights.cells * jax.vmap(own)(draws, noise, counts))


@partial(jax.jit, static_argnums=0)
def _gains(
    family: Family, draws: Draw, counts: jax.Array, sole: Sole, central: Field, probe: jax.Array
) -> jax.Array:
    """Exact, whatever the probe, for fields that differ only in the sd of each element."""

    def response(field: Any) -> jax.Array:
        return jnp.abs(jax.vjp(field, jnp.zeros(field.size))[1](probe)[0])

    def own(draw: Draw, count: jax.Array) -> jax.Array:
        return response(family.intensity(draw, sole, count).field)

    usual = response(central)[None]
    return jnp.where(usual > 0, jax.vmap(own)(draws, counts) / usual, 1.0)


@partial(jax.jit, static_argnums=0)
def _intensity(family: Family, draw: Draw, sole: Sole) -> Intensity:
    """Never run: ``jit`` only remembers its shapes."""
    return family.intensity(draw, sole)


@partial(jax.jit, static_argnums=0)
def _field(family: Family, draw: Draw, sole: Sole, count: int) -> Field | None:
    return family.intensity(draw, sole, count).field


@jax.jit
def _forward(field: Field, noise: jax.Array, cells: jax.Array) -> jax.Array:
    return jax.vmap(lambda row: field(row).ravel()[cells])(noise)


@jax.jit
def _backward(field: Field, values: jax.Array, cells: jax.Array) -> jax.Array:
    origin = jnp.zeros((len(values), field.size))
    return jax.vjp(lambda noise: _forward(field, noise, cells), origin)[1](values)[0]
