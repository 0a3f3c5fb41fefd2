"""What a model is given about one sole, and what it says in return."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # NumPy's on the host, and JAX's once inside compiled code
Draw = Mapping[str, jax.Array]  # one draw of a fit's variables
Draws = dict[str, np.ndarray]  # many, along the first axis

TYPICAL_COUNT = 30
NO_MOVE = np.ones(1)


class Sole(NamedTuple):
    """One sole, as arrays on ``[rows, columns]`` with row 0 at the heel.

    Attributes:
        contact: True where the sole touches the ground.
        support: True where accidentals can arise.
        shape_codes: From 0 to 31, the pattern of contact in each cell and its four neighbours.
        visible: For a partial print, True where the contact is known. Elsewhere it is a stand-in.
        x: Each cell's centre across the sole, in grid coordinates: up to 100 on the standard grid.
        y: The same along it: up to 200.
        covariates: A model's own arrays, computed from the contact, by name.
    """

    contact: Array
    support: Array
    shape_codes: Array
    visible: Array | None
    x: Array = None
    y: Array = None
    covariates: Any = None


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
    """The law of one shoe's accidentals.

        mu(a)  proportional to  weights(a) * exp(field(noise)(a)) * eps(a)
        noise ~ Normal(0, I),   eps(a) ~ Gamma(q, 1)

    Given mu, each accidental draws a cell from it, moves by the kernel, and is placed in the cell
    where it lands. A model of your own gives ``weights`` and the kappas; the rest serve the
    built-in models.

    Attributes:
        weights: ``[rows, columns]``, not logs. They are 0 outside the support.
        q: The shape of the cells' scores eps, or None without scores.
        kappa_h: The chance of a move of 0, 1, ... cells to one side, across the sole. The first and
            twice the rest sum to 1. By default nothing moves.
        kappa_v: The same along the sole.
        field: The shoe's own field, or None.
        lean: The share of accidentals that follow the contact within their cell. The rest, or with
            None all, are uniform in it.
    """

    weights: Array
    q: Array | None = None
    kappa_h: Array = NO_MOVE
    kappa_v: Array = NO_MOVE
    field: Field | None = None
    lean: Array | None = None

    def given_noise(self, noise: jax.Array) -> "Intensity":
        """With the field at this noise folded into the weights, up to a constant factor."""
        if self.field is None:
            return self
        values = jnp.where(self.weights > 0, self.field(noise), -jnp.inf)
        return self._replace(weights=self.weights * jnp.exp(values - values.max()), field=None)

    @property
    def noise_size(self) -> int:
        return 0 if self.field is None else self.field.size
