"""The counts through which Z enters the other parameters' conditionals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from shoemodel.model.density import Parameters, at_source, occupancy
from shoemodel.model.observations import Observations


class Tally(NamedTuple):
    kinds: jax.Array  # [accidentals], the kind of each one's source cell
    by_region: jax.Array
    by_shape: jax.Array
    by_move: jax.Array  # [window]
    fuller_than: jax.Array  # [j], the number of cells with C > j

    def sharing_terms(self, q: jax.Array) -> jax.Array:
        """Terms that sum to that of ``log Gamma(q + C) / Gamma(q)`` over cells."""
        return self.fuller_than * jnp.log(q + jnp.arange(len(self.fuller_than)))

    def kernel_terms(self, parameters: Parameters) -> jax.Array:
        return xlogy(self.by_move, parameters.window_kernel)


def tally_of(z: jax.Array, observed: Observations, most: int) -> Tally:
    """``most`` is no less than the number of accidentals on any shoe."""
    _, regions, shapes = observed.cells.shape
    kinds = at_source(observed.window_kinds, z)
    by_kind = _histogram(kinds, regions * shapes).reshape(regions, shapes)
    sharing = occupancy(z, observed)[at_source(observed.window_ids, z)]
    cells_holding = _histogram(sharing - 1, most) / jnp.arange(1, most + 1)
    return Tally(
        kinds,
        by_kind.sum(axis=1),
        by_kind.sum(axis=0),
        _histogram(z, observed.window_kinds.shape[1]),
        jax.lax.cumsum(cells_holding, reverse=True),
    )


def _histogram(values: jax.Array, length: int) -> jax.Array:
    return jnp.zeros(length, jnp.int32).at[values].add(1).astype(float)
