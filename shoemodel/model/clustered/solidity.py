"""How solid a tread is. Real accidentals bunch more tightly on a solid sole than on small lugs."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from shoemodel.data.frame import Mask
from shoemodel.model.clustered.contact import read_surface
from shoemodel.model.intensity import Draw

SOLIDITY_TREND = "solidity_trend"
SOLIDITY = "solidity"  # in a draw, it stands in for that of the contact surface
TYPICAL_SOLIDITY = 0.6

_STEP = 0.2  # in which the trend is stated
# No JESA sole is more solid, but a small part of one can be. Carried on to 1, the trend makes a
# match of 15 spread marks ten times rarer, with no shoe to show that it holds there.
_MOST_SOLID = 0.86


def solidity_of(touching: ArrayLike, wide: ArrayLike) -> jax.Array:
    """The mean of the wide share of contact, over the cells that touch."""
    cells = jnp.sum(touching)
    mean = jnp.sum(wide, where=touching) / jnp.maximum(cells, 1)
    return jnp.where(cells > 0, mean, TYPICAL_SOLIDITY)


def solidity_in_view(contact: Mask, visible: Mask, support: Mask) -> float:
    """The solidity of a partial print. Hidden cells of the support count neither way."""
    shown, hidden = contact & visible, support & ~visible
    wide = read_surface(shown).wide / (1 - read_surface(hidden).wide)
    return float(solidity_of(shown & support, wide))


def fine_factor(draw: Draw, solidities: jax.Array) -> jax.Array:
    """What the fine field's sd is multiplied by: 1 in a fit from before format 3."""
    steps = (jnp.minimum(solidities, _MOST_SOLID) - TYPICAL_SOLIDITY) / _STEP
    return jnp.exp(draw.get(SOLIDITY_TREND, 0.0) * steps)
