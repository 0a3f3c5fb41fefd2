"""How the strength of a shoe's field follows its number of accidentals.

On real shoes, a few accidentals bunch together and many spread more evenly.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from shoemodel.model.clustered.solidity import TYPICAL_SOLIDITY, fine_factor
from shoemodel.model.intensity import TYPICAL_COUNT, Draw

TREND = "field_sd_trend"

_OFFSET = 2  # keeps the sds finite on an empty shoe


def field_sds(draw: Draw, counts: ArrayLike, solidities: ArrayLike = TYPICAL_SOLIDITY) -> jax.Array:
    """``[scales, *counts.shape]``. A draw with no trend, as in fit format 1, ignores the counts."""
    sds = draw["field_sd"]
    crowding = jnp.log((jnp.asarray(counts, sds.dtype) + _OFFSET) / (TYPICAL_COUNT + _OFFSET))
    trends = draw.get(TREND, jnp.zeros_like(sds))
    by_scale = (-1,) + (1,) * crowding.ndim
    fine, broad = sds.reshape(by_scale) * jnp.exp(trends.reshape(by_scale) * crowding[None])
    return jnp.stack([fine * fine_factor(draw, jnp.asarray(solidities, sds.dtype)), broad])
