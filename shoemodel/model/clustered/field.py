"""Smooth Gaussian fields as sums of cosine waves, constant on patches of 3 x 3 cells.

Fields of every scale share one set of waves and differ only in each wave's variance, so that their
sum costs two small matrix products.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

PATCH = 3
# Each is a mixture of squared-exponential correlations: a length in cells, and its share.
SCALES = {"fine": {3.0: 1.0}, "broad": {10.0: 0.4, 30.0: 0.6}}
SLOPES = ("contact", "wide")

_SHORTEST_WAVELENGTH = 8
_STRETCH = (1.1, 0.9)  # of a length, along the sole and across it
_PLACE_WAVES = (14, 7)
_PLACE_LENGTH = 10.0


def wave_counts(grid: tuple[int, ...]) -> tuple[int, int]:
    """How many waves run along the rows and along the columns."""
    rows, columns = (math.ceil(2 * cells / _SHORTEST_WAVELENGTH) for cells in grid)
    return rows, columns


def place_counts(grid: tuple[int, ...]) -> tuple[int, int]:
    """How many of the longest waves make up the effect of place, which all shoes share."""
    rows, columns = map(min, wave_counts(grid), _PLACE_WAVES)
    return rows, columns


def waves_on_patches(grid: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """``[patches, waves]`` for each axis. Every wave has a mean square of about 1."""

    def along(cells: int, waves: int) -> np.ndarray:
        centres = (np.arange(math.ceil(cells / PATCH)) + 0.5) * PATCH
        numbers = np.arange(waves)
        return np.cos(np.pi * np.outer(centres, numbers) / cells) * np.where(numbers, 2**0.5, 1)

    rows, columns = map(along, grid, wave_counts(grid))
    return rows, columns


def spectrum(grid: tuple[int, ...], length: float) -> np.ndarray:
    """Each wave's share of the variance, averaged over the frame, at this correlation length.

    Cosines reflect the correlation at the frame's edges, where the variance is higher.
    """
    rows, columns = (
        np.exp(-0.5 * (length * stretch * np.pi * np.arange(waves) / cells) ** 2)
        for cells, waves, stretch in zip(grid, wave_counts(grid), _STRETCH, strict=True)
    )
    return np.outer(rows, columns) / (rows.sum() * columns.sum())


def wave_sds(grid: tuple[int, ...], field_sd: jax.Array) -> jax.Array:
    """The sd of each wave's amplitude, given the sd of the field at each scale.

    Further axes of ``field_sd``, such as one for shoes, follow the two of the waves.
    """
    mixtures = [
        sum(share * spectrum(grid, length) for length, share in scale.items())
        for scale in SCALES.values()
    ]
    further = tuple(range(2, field_sd.ndim + 1))
    # Term by term, so that it fuses with what follows. A matrix product would not.
    fine, broad = (
        jnp.asarray(np.expand_dims(shares, further), sd.dtype) * sd[None, None] ** 2
        for shares, sd in zip(mixtures, field_sd, strict=True)
    )
    return jnp.sqrt(fine + broad)


def place_sds(grid: tuple[int, ...]) -> np.ndarray:
    """What each element of ``place_effect`` is multiplied by, to give a wave's amplitude."""
    rows, columns = place_counts(grid)
    return np.sqrt(spectrum(grid, _PLACE_LENGTH)[:rows, :columns])


def place_amplitudes(grid: tuple[int, ...], place_effect: jax.Array) -> jax.Array:
    """The amplitude of every wave in the effect of place: 0 for all but the longest."""
    longest = place_effect * jnp.asarray(place_sds(grid), place_effect.dtype)
    missing = np.subtract(wave_counts(grid), longest.shape)
    return jnp.pad(longest, [(0, int(count)) for count in missing])


def sum_of_waves(grid: tuple[int, ...], amplitudes: jax.Array) -> jax.Array:
    """The field on the cells of the grid."""
    return _to_cells(_on_patches(grid, amplitudes), grid)


def patch_means(image: jax.Array) -> jax.Array:
    """The mean over each patch, counting cells off the grid as 0."""
    padded = jnp.pad(image, [(0, -cells % PATCH) for cells in image.shape])
    return padded.reshape(-1, PATCH, padded.shape[1] // PATCH, PATCH).mean(axis=(1, 3))


def _on_patches(grid: tuple[int, ...], amplitudes: jax.Array) -> jax.Array:
    rows, columns = (jnp.asarray(waves, amplitudes.dtype) for waves in waves_on_patches(grid))
    return jnp.linalg.multi_dot([rows, amplitudes, columns.T], precision="highest")


def _to_cells(patches: jax.Array, grid: tuple[int, ...]) -> jax.Array:
    return patches.repeat(PATCH, axis=0).repeat(PATCH, axis=1)[: grid[0], : grid[1]]


class ShoeField(NamedTuple):
    """One shoe's own waves, plus its own slopes on contact and on the wide share of contact."""

    wave_sds: jax.Array  # [row waves, column waves]
    slope_sds: jax.Array  # [slopes]
    contact: jax.Array  # [rows, columns]
    wide: jax.Array  # [patch rows, patch columns]

    @classmethod
    def of(
        cls, field_sd: jax.Array, slope_sd: jax.Array, contact: jax.Array, wide: jax.Array
    ) -> "ShoeField":
        return cls(wave_sds(wide.shape, field_sd), slope_sd, contact, patch_means(wide))

    @property
    def size(self) -> int:
        return math.prod(self.wave_sds.shape[-2:]) + len(SLOPES)

    def __call__(self, noise: jax.Array) -> jax.Array:
        slopes, waves = jnp.split(noise, [len(SLOPES)])
        amplitudes = self.wave_sds * waves.reshape(self.wave_sds.shape)
        on_contact, on_wide = self.slope_sds * slopes
        grid = self.contact.shape
        patches = _on_patches(grid, amplitudes) + on_wide * self.wide
        return _to_cells(patches, grid) + on_contact * self.contact
