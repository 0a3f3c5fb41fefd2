"""What the contact surface says about a cell: its *kind*, and the log-weight of each kind.

Every feature is a whole number counted within five cells. So a kind is the same in any precision,
and the unknown part of a partial print changes only the cells beside it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array, Draw
from shoemodel.core.shapes import SHAPES, shape_codes

GAPS = 3
KNOTS = 5
TYPICAL_SOLIDITY = 0.6

_NEAR_TAPS = (1, 4, 6, 4, 1)
_WIDE_SIDE = 11
_NEAR_LEVELS, _WIDE_LEVELS = 17, 12
KINDS = math.prod((SHAPES + GAPS, _NEAR_LEVELS, _WIDE_LEVELS))


class ContactFeatures(NamedTuple):
    """A sole as the model reads it."""

    kinds: jax.Array  # [rows, columns]
    wide: jax.Array  # [rows, columns], the share of contact in the 11 x 11 cells around
    solidity: jax.Array  # its mean over the cells that touch


@jax.jit
def features_of(contact: Array, support: Array, visible: Array | None = None) -> ContactFeatures:
    touching = jnp.asarray(contact).astype(jnp.int32)
    near = _window_sum(touching, _NEAR_TAPS)
    wide = _window_sum(touching, (1,) * _WIDE_SIDE)
    # 1, 2 or 3 where the nearest contact is 2, 3 to 5, or 6 or more cells away along an axis.
    gap = sum((around == 0).astype(jnp.int32) for around in (_window_sum(touching, (1,) * 3), near))
    gap += (wide == 0).astype(jnp.int32)
    pattern = jnp.where(gap > 0, SHAPES - 1 + gap, shape_codes(contact))
    near_level = _level(near, sum(_NEAR_TAPS) ** 2, _NEAR_LEVELS)
    wide_level = _level(wide, _WIDE_SIDE**2, _WIDE_LEVELS)
    kinds = (pattern * _NEAR_LEVELS + near_level) * _WIDE_LEVELS + wide_level
    return ContactFeatures(kinds, _wide_share(contact), _solidity(contact, support, visible))


def _solidity(contact: Array, support: Array, visible: Array | None) -> jax.Array:
    """Of a partial print, the hidden cells of the support count neither way."""
    touching, wide = contact & support, _wide_share(contact)
    if visible is not None:
        touching &= visible
        wide = _wide_share(contact & visible) / (1 - _wide_share(support & ~visible))
    mean = jnp.sum(wide, where=touching) / jnp.maximum(touching.sum(), 1)
    return jnp.where(touching.any(), mean, TYPICAL_SOLIDITY)


def _wide_share(cells: Array) -> jax.Array:
    return _window_sum(cells.astype(jnp.int32), (1,) * _WIDE_SIDE).astype(float) / _WIDE_SIDE**2


def kind_log_weights(draw: Draw) -> jax.Array:
    """The log-weight of each of the ``KINDS``. It is linear in the effects."""
    shape = jnp.asarray(draw["shape_effect"])
    pattern = jnp.concatenate([shape, shape[0] + draw["gap_effect"]])
    near = _between_knots(draw["near_effect"], _NEAR_LEVELS)
    wide = _between_knots(draw["wide_effect"], _WIDE_LEVELS)
    return (pattern[:, None, None] + near[None, :, None] + wide[None, None, :]).ravel()


def _window_sum(image: jax.Array, taps: tuple[int, ...]) -> jax.Array:
    rows, columns = image.shape
    padded = jnp.pad(image, len(taps) // 2)
    tall = jnp.asarray(sum(tap * padded[i : i + rows] for i, tap in enumerate(taps)))
    return jnp.asarray(sum(tap * tall[:, i : i + columns] for i, tap in enumerate(taps)))


def _level(count: jax.Array, most: int, levels: int) -> jax.Array:
    return (count * (levels - 1) + most // 2) // most


def _between_knots(values: jax.Array, levels: int) -> jax.Array:
    distances = np.abs(np.linspace(0, KNOTS - 1, levels)[:, None] - np.arange(KNOTS))
    hats = jnp.asarray(np.maximum(1 - distances, 0), values.dtype)
    return jnp.sum(hats * values[None], axis=1)
