"""The likelihood of shoes' own fields, on the patches around the support.

A field is constant on a patch but for its slope on contact. So the cells of a patch enter through
two masses, off contact and on it. The last axis of every array runs over shoes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.frame import Mask
from shoemodel.model.clustered.field import PATCH, waves_on_patches
from shoemodel.model.observations import Array

# In one accidental. They fall on about a third of the frame, and inform a field only there.
_WAVE_INFORMATION = 3.0
_SLOPE_INFORMATION = (0.1, 0.03)


class Box(NamedTuple):
    """The smallest rectangle of patches that holds the support."""

    rows: slice
    columns: slice

    @classmethod
    def around(cls, support: Mask) -> "Box":
        patches = np.argwhere(support) // PATCH
        return cls(*map(slice, patches.min(axis=0), patches.max(axis=0) + 1))

    def waves(self, grid: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        row_waves, column_waves = waves_on_patches(grid)
        return row_waves[self.rows], column_waves[self.columns]

    def cells(self, image: np.ndarray, fill: int = 0) -> np.ndarray:
        """``[rows, columns]`` as ``[cell of the patch, patch row, patch column]``."""
        padded = np.pad(image, [(0, -size % PATCH) for size in image.shape], constant_values=fill)
        blocks = padded.reshape(-1, PATCH, padded.shape[1] // PATCH, PATCH)
        inside = blocks[self.rows, :, self.columns].transpose(1, 3, 0, 2)
        return inside.reshape(PATCH**2, *inside.shape[2:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Latents:
    """One number for each wave and slope of each shoe. Arithmetic is element by element."""

    waves: jax.Array  # [row waves, column waves, shoes]
    slopes: jax.Array  # [2, shoes]

    def __add__(self, other: "Latents") -> "Latents":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Latents") -> "Latents":
        return jax.tree.map(jnp.subtract, self, other)

    def __mul__(self, other: "Latents") -> "Latents":
        return jax.tree.map(jnp.multiply, self, other)

    def __truediv__(self, other: "Latents") -> "Latents":
        return jax.tree.map(jnp.divide, self, other)

    def times(self, factor: jax.Array | float) -> "Latents":
        """``factor`` is one number, or one for each shoe."""
        return jax.tree.map(lambda part: part * jnp.broadcast_to(factor, part.shape), self)

    def dot(self, other: "Latents") -> jax.Array:
        """The sum of products for each shoe."""
        product = self * other
        return product.waves.sum(axis=(0, 1)) + product.slopes.sum(axis=0)


class Patches(NamedTuple):
    row_waves: Array  # [patch rows, row waves]
    column_waves: Array  # [patch columns, column waves]
    wide: Array  # [patch rows, patch columns, shoes]
    counts: Array  # [shoes], N

    def field(self, amplitudes: Latents) -> jax.Array:
        """The field on each patch, without the slope on contact."""
        waves = _sandwich(self.row_waves, amplitudes.waves, self.column_waves)
        return waves + self.wide * amplitudes.slopes[1][None, None]

    def project(self, masses: jax.Array, on_contact: jax.Array) -> Latents:
        """Each wave's and slope's feature, totalled over ``masses``: ``field`` transposed."""
        waves = _sandwich(self.row_waves.T, masses, self.column_waves.T)
        return Latents(waves, jnp.stack([on_contact, jnp.sum(masses * self.wide, axis=(0, 1))]))


class FieldLikelihood(NamedTuple):
    """The likelihood of the amplitudes, given the cells where the accidentals arose."""

    patches: Patches
    off_contact: jax.Array  # [patch rows, patch columns, shoes], the weights before the field
    on_contact: jax.Array
    observed: Latents  # each feature's total over the accidentals

    def __call__(self, amplitudes: Latents) -> tuple[jax.Array, Latents]:
        """Each shoe's log-likelihood, less the log-weights of its accidentals, and its gradient."""
        tilt = jnp.exp(self.patches.field(amplitudes))
        on_contact = tilt * self.on_contact * jnp.exp(amplitudes.slopes[0])[None, None]
        masses = tilt * self.off_contact + on_contact
        total = masses.sum(axis=(0, 1))
        sums = self.patches.project(masses, on_contact.sum(axis=(0, 1)))
        rate = self.patches.counts / total
        gradient = Latents(
            self.observed.waves - sums.waves * rate[None, None],
            self.observed.slopes - sums.slopes * rate[None],
        )
        return amplitudes.dot(self.observed) - self.patches.counts * jnp.log(total), gradient


def posterior_scales(sds: Latents, counts: jax.Array) -> Latents:
    """Roughly the posterior sd of the noise behind each amplitude, on shoes with these counts.

    These scales set the size of moves, and so bear on speed alone.
    """
    by_slope = jnp.asarray(_SLOPE_INFORMATION, counts.dtype)[:, None]
    return Latents(
        jax.lax.rsqrt(1 + _WAVE_INFORMATION * sds.waves**2 * counts[None, None]),
        jax.lax.rsqrt(1 + by_slope * sds.slopes**2 * counts[None]),
    )


def _sandwich(left: Array, middle: jax.Array, right: Array) -> jax.Array:
    """``left @ middle @ right.T`` for each shoe, in a form that XLA runs without transposing."""
    stacked = jnp.broadcast_to(right, (middle.shape[0], *right.shape))
    half = jnp.matmul(stacked, middle, precision="highest")
    return jnp.tensordot(left, half, axes=1, precision="highest")
