"""The accidentals' part of the likelihood given the seating, with Z summed out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.core.segment_sums import lookup
from shoemodel.inference.slices import Terms
from shoemodel.models.paper.assignments import choose_in_window
from shoemodel.models.paper.likelihood import Parameters
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.tuned.exposure import to_unit
from shoemodel.models.paper.tuned.posterior import Data
from shoemodel.models.paper.tuned.seating import Pairs, Tables, seat

# Accidentals for each slot. On real shoes one in 200 leads a table that is no close pair. Without
# phi, where sharing has to explain the tread, it is one in seven.
_PER_SLOT = {True: 96, False: 6}
_LEAST_SLOTS = 128  # which cost little, and serve small data with a small q


class Windows(NamedTuple):
    """Each accidental sums over its window alone, or with its table, or else keeps its cell."""

    observed: Observations
    z: jax.Array
    kinds: jax.Array  # those of the windows, but of weight 0 where a kept cell rules them out
    alone: jax.Array
    joined: jax.Array  # how many sit at a table that another opened
    tables: Tables | None
    pairs: Pairs | None  # whose members count as alone

    @classmethod
    def of(cls, key: jax.Array, parameters: Parameters, z: jax.Array, data: Data) -> "Windows":
        observed, tables = data.observed, None
        if parameters.q is None:
            everyone = jnp.ones(len(z), bool)
            return cls(observed, z, observed.window_kinds, everyone, jnp.zeros(()), None, None)
        pairs, leaders = data.pairs.parted(seat(key, parameters.q, z, observed))
        if parameters.p_h is not None:
            slots = max(
                len(z) // _PER_SLOT[parameters.phi is not None], min(_LEAST_SLOTS, len(z) // 2)
            )
            tables = Tables.of(leaders, z, slots, observed.window_ids.shape[1])
        alone = jnp.zeros_like(leaders).at[leaders].add(1) == 1
        possible = alone[:, None] | (jnp.arange(observed.window_ids.shape[1])[None] == z[:, None])
        kinds = jnp.where(possible, observed.window_kinds, observed.cells[0].size)
        joined = jnp.sum(leaders != jnp.arange(len(z))).astype(float)
        return cls(observed, z, kinds, alone, joined, tables, pairs)

    @property
    def single(self) -> jax.Array:
        """Those that have a term of their own."""
        present = jnp.asarray(self.observed.present)
        return present if self.tables is None else present & ~self.tables.seated

    def terms(self, parameters: Parameters, scale: jax.Array) -> Terms:
        t, sums = self._weights(parameters, scale)
        terms = [jnp.log(sums), *self.table_terms(parameters, scale)]
        if self.pairs is not None:
            terms.append(jnp.log1p(_odds(self.pairs, parameters, t, sums)[0]))
        return terms

    def table_terms(self, parameters: Parameters, scale: jax.Array) -> Terms:
        if self.tables is None:
            return ()
        return (jax.nn.logsumexp(self._table_weights(self.tables, parameters, scale), axis=1),)

    def redrawn(self, key: jax.Array, parameters: Parameters, scale: jax.Array) -> jax.Array:
        """Z, drawn again wherever it was summed out."""
        (alone_key, table_key, pair_key), z = jax.random.split(key, 3), self.z
        if self.tables is not None:
            z = self.tables.moved(table_key, self._table_weights(self.tables, parameters, scale), z)
        t, sums = self._weights(parameters, scale)
        uniforms = jax.random.uniform(alone_key, (len(z), 2))
        z = jnp.where(
            self.alone, jax.vmap(choose_in_window)(t * parameters.window_kernel[None], uniforms), z
        )
        if self.pairs is None:
            return z
        return self.pairs.rejoined(pair_key, *_odds(self.pairs, parameters, t, sums), z)

    def _weights(self, parameters: Parameters, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        """``t = x / (1 + x)`` in each window, and its sum under the kernel."""
        x = lookup(scale, self.observed.shoe)[:, None] * lookup(to_unit(parameters.g), self.kinds)
        t = damped_if(parameters.q is not None, x)
        return t, jnp.where(self.single, t @ parameters.window_kernel, 1)

    def _table_weights(self, tables: Tables, parameters: Parameters, scale: jax.Array) -> jax.Array:
        """In the precision of ``scale``."""
        observed = self.observed
        kinds, shoes = (lookup(x, tables.leader) for x in (observed.window_kinds, observed.shoe))
        w, phi = (to_unit(x).astype(scale.dtype) for x in (parameters.w, parameters.shape_weights))
        g = lookup(jnp.pad(w, (0, 1)), kinds // len(phi)) * lookup(phi, kinds % len(phi))
        return tables.log_weights(parameters, lookup(scale, shoes)[:, None] * g)


def _odds(
    pairs: Pairs, parameters: Parameters, t: jax.Array, sums: jax.Array
) -> tuple[jax.Array, jax.Array]:
    together = pairs.together(parameters.window_kernel, lookup(t, pairs.members[0]))
    return pairs.odds(jnp.asarray(parameters.q), together, sums), together


def damped_if(damped: bool, x: jax.Array) -> jax.Array:
    return x / (1 + x) if damped else x
