"""A rough, cheap form of the accidentals' terms, whose gradient steers the Hamiltonian move."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.precision import accelerated
from shoemodel.core.segment_sums import lookup, segment_sum
from shoemodel.inference.slices import Terms
from shoemodel.models.paper.likelihood import Parameters
from shoemodel.models.paper.tuned.exposure import to_unit
from shoemodel.models.paper.tuned.posterior import Data, Typical, places_within, window_distances
from shoemodel.models.paper.tuned.windows import Windows, damped_if

_COPIES = 8
_LEAST_UNDAMPED = 1e-3


class RoughWindows(NamedTuple):
    """In float32, cell by cell only in a window's core, which holds nearly all of its weight.

    In the ring around it, phi keeps typical proportions, and cells at one distance are added up.
    """

    windows: Windows
    core: jax.Array  # [core], places in the window
    core_w: jax.Array  # [core, accidentals]
    core_shapes: jax.Array
    ring_g: jax.Array  # [accidentals, distances]
    typical_g: jax.Array  # [accidentals], of the ring
    distances: jax.Array  # [distances], a place in the window at each
    to_level: jax.Array  # [shapes], whose product with phi is the ring's factor
    pair_w: jax.Array  # [pairs, places], around each first member
    pair_shapes: jax.Array

    @classmethod
    def of(
        cls, windows: Windows, w: jax.Array, scale: jax.Array, typical: Typical, data: Data
    ) -> "RoughWindows":
        """``scale`` is each shoe's at the typical q and phi, or 0 without scores."""
        w, phi, scale = (jnp.asarray(x, jnp.float32) for x in (to_unit(w), typical.phi, scale))
        _, places, distance = np.unique(
            window_distances(data.observed), axis=1, return_index=True, return_inverse=True
        )
        folding = (
            jnp.asarray(np.eye(len(places))[distance.ravel()], jnp.float32).at[data.core].set(0)
        )
        g = lookup(jnp.pad(jnp.outer(w, phi).ravel(), (0, 1)), windows.kinds)
        own = lookup(scale, data.observed.shoe)
        g /= 1 + own[:, None] * g
        ring_g = g @ folding
        # The mean of g / (1 + scale g), and from it the g of cells that would be all alike.
        mean = g**2 @ folding.sum(axis=1) / (ring_g.sum(axis=1) + jnp.finfo(g.dtype).tiny)
        alike = mean / jnp.maximum(1 - own * mean, _LEAST_UNDAMPED)
        ring_g *= (1 + own * alike)[:, None]

        def w_and_shapes(kinds: jax.Array) -> tuple[jax.Array, jax.Array]:
            return lookup(jnp.pad(w, (0, 1)), kinds // len(phi)), kinds % len(phi)

        core = w_and_shapes(lookup(windows.kinds.T, data.core))
        ring = ring_g, alike, jnp.asarray(places), typical.ring_shares / typical.phi
        kinds = lookup(data.observed.window_kinds, data.pairs.members[0])
        pairs = w_and_shapes(kinds[:, places_within(_pair_reach(data), data.observed)])
        return cls(windows, data.core, *core, *ring, *pairs)

    def terms(self, parameters: Parameters, scale: jax.Array) -> Terms:
        phi = to_unit(parameters.shape_weights)
        scale, level, phi, k = (
            x.astype(jnp.float32)
            for x in (scale, phi @ self.to_level, phi, parameters.window_kernel)
        )
        own = lookup(scale, self.windows.observed.shoe)
        cells = self.core_w, self.core_shapes
        core = core_sums(parameters.q is not None, own, phi, k[self.core], *cells)
        ring = own * level * (self.ring_g @ k[self.distances])
        if parameters.q is not None:
            ring /= 1 + own * level * self.typical_g
        sums = jnp.where(self.windows.single, core + ring, 1)
        terms = [jnp.log(sums), *self.windows.table_terms(parameters, scale)]
        if (pairs := self.windows.pairs) is not None:
            x = lookup(own, pairs.members[0])[:, None] * self.pair_w * lookup(phi, self.pair_shapes)
            t = damped_if(True, jax.lax.optimization_barrier(x))
            places = places_within(math.isqrt(t.shape[1]) // 2, self.windows.observed)
            together = pairs.together(k, t, places)
            terms.append(jnp.log1p(pairs.odds(jnp.asarray(parameters.q, k.dtype), together, sums)))
        return terms


def _pair_reach(data: Data) -> int:
    """How far from a pair's first member the two are likely to share a cell.

    Off the contact, that is one cell beyond the core. Where not only close accidentals share
    cells, the kernel is wide, and a force without the whole window would be far off.
    """
    if data.close is None:
        return math.isqrt(data.observed.window_kinds.shape[1]) // 2
    return math.isqrt(len(data.core)) // 2 + 1


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def core_sums(
    damped: bool, scale: jax.Array, phi: jax.Array, k: jax.Array, w: jax.Array, shapes: jax.Array
) -> jax.Array:
    """Each accidental's ``sum k x / (1 + x)``, for ``x = scale w phi``, ``[cell, accidental]``.

    This is the sampler's inner loop. The written gradient takes a fraction of JAX's own time.
    """
    return _forward(damped, scale, phi, k, w, shapes)[0]


def _forward(
    damped: bool, scale: jax.Array, phi: jax.Array, k: jax.Array, w: jax.Array, shapes: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    h = damped_if(damped, scale[None] * w * lookup(phi, shapes))
    return k @ h, (h, scale, phi, k, shapes)


def _backward(
    damped: bool, saved: tuple[jax.Array, ...], cotangent: jax.Array
) -> tuple[jax.Array | None, ...]:
    h, scale, phi, k, shapes = saved
    slopes = cotangent[None] * (h * (1 - h) if damped else h)  # by log x, but for k
    by_log_phi = _by_shape(k[:, None] * slopes, shapes, len(phi))
    return k @ slopes / scale, by_log_phi / phi, h @ cotangent, None, None


def _by_shape(values: jax.Array, shapes: jax.Array, size: int) -> jax.Array:
    if accelerated():
        return segment_sum(values, shapes, size)
    # Neighbours add to different copies, so that one addition need not wait for the last.
    copies = jnp.arange(shapes.shape[1], dtype=shapes.dtype)[None] % _COPIES * size
    return (
        jnp.zeros(_COPIES * size, values.dtype)
        .at[shapes + copies]
        .add(values, mode="promise_in_bounds", wrap_negative_indices=False)
        .reshape(_COPIES, -1)
        .sum(axis=0)
    )


core_sums.defvjp(_forward, _backward)
