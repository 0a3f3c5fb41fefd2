"""What every model says about one contact surface, given one posterior draw.

Simulation, predictive checks and match probabilities see a model only through this interface, and
through ``lean`` for places within a cell.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

Draw = Mapping[str, jax.Array]

TYPICAL_COUNT = 30


class Field(Protocol):
    """A shoe's own Gaussian field: a pytree that maps standard normal noise linearly to cells."""

    @property
    def size(self) -> int:
        """The length of the noise vector, known at compile time."""
        ...

    def __call__(self, noise: jax.Array) -> jax.Array:
        """The field on ``[rows, columns]``."""
        ...


class Intensity(NamedTuple):
    """The law of one shoe's accidentals::

        mu(a)  proportional to  weights(a) * exp(field(noise)(a)) * eps(a)
        noise ~ Normal(0, I),   eps(a) ~ Gamma(q, 1)

    Given mu, each accidental draws a cell from it, moves by the kernel, and is uniform where it
    lands unless the fit has a ``lean``. ``q`` is None without scores, ``field`` is None without a
    field, and the kappas are ``[1.0]`` without a kernel.
    """

    weights: jax.Array  # [rows, columns], 0 outside the support
    q: jax.Array | None
    kappa_h: jax.Array  # [reach + 1]
    kappa_v: jax.Array  # [reach + 1]
    field: Field | None = None


class Family(Protocol):
    """A model's specification: a frozen dataclass of plain values, so static under ``jit``."""

    @property
    def name(self) -> str: ...

    @property
    def reach(self) -> int:
        """How many cells an accidental can move from where it arose."""
        ...

    @property
    def has_field(self) -> bool: ...

    def intensity(self, draw: Draw, contact: jax.Array, support: jax.Array) -> Intensity:
        """Pure JAX. ``draw`` holds one draw of the fit's posterior variables."""
        ...


@runtime_checkable
class CountedFamily(Protocol):
    """A family in which where a shoe's accidentals fall can depend on how many it has."""

    def reads_count(self, variables: Collection[str]) -> bool:
        """Whether it does so in a fit with these posterior variables."""
        ...

    def intensity(
        self, draw: Draw, contact: jax.Array, support: jax.Array, count: ArrayLike = TYPICAL_COUNT
    ) -> Intensity: ...


def depends_on_count(family: Family, variables: Collection[str]) -> bool:
    return isinstance(family, CountedFamily) and family.reads_count(variables)


def intensity_given_count(
    family: Family, draw: Draw, contact: jax.Array, support: jax.Array, count: ArrayLike
) -> Intensity:
    """The law of a shoe with ``count`` accidentals, in any family."""
    if isinstance(family, CountedFamily):
        return family.intensity(draw, contact, support, count)
    return family.intensity(draw, contact, support)


def draw_cell_weights(key: jax.Array, intensity: Intensity) -> jax.Array:
    """One shoe's mu, with a fresh field and fresh scores. It sums to 1."""
    field_key, score_key = jax.random.split(key)
    log_weights = jnp.log(intensity.weights)
    dtype = log_weights.dtype
    if intensity.field is not None:
        log_weights += intensity.field(jax.random.normal(field_key, (intensity.field.size,), dtype))
    if intensity.q is not None:
        log_weights += jax.random.loggamma(score_key, intensity.q, log_weights.shape, dtype)
    return jax.nn.softmax(log_weights, axis=(0, 1))
