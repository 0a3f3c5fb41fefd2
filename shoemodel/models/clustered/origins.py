"""Updating the cell where each accidental arose.

Nearly all arose where they are seen. So the present cell competes with a few drawn at random, not
with its whole window. This is conditional importance resampling, and it is exact.
"""

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.kernel import two_sided
from shoemodel.models.clustered.cells import Cells, Tilts

_RIVALS = 4
# Rivals follow this power of the kernel, since a rare move can end on a far likelier cell.
_FLATTENING = 0.25


def move_origins(
    key: jax.Array,
    chosen: jax.Array,
    cells: Cells,
    kappa: np.ndarray,
    kind_weights: jax.Array,
    tilts: Tilts,
) -> jax.Array:
    """Each origin's new place in its window."""
    along = np.asarray(two_sided(kappa))
    moves = np.outer(along, along).ravel()
    shares = np.ceil((moves / moves[moves > 0].min()) ** _FLATTENING).astype(int)
    # With a power of two, a few random bits pick a ticket without bias.
    shares[moves.argmax()] += 2 ** int(shares.sum()).bit_length() - shares.sum()
    tickets = jnp.asarray(np.repeat(np.arange(len(moves)), shares), chosen.dtype)

    rival_key, choice_key = jax.random.split(key)
    drawn = jax.random.bits(rival_key, (len(chosen), _RIVALS), jnp.uint32) % len(tickets)
    candidates = jnp.concatenate([chosen[:, None], tickets[drawn]], axis=1)
    chances, kinds, slots = (
        jnp.take_along_axis(window, candidates, axis=1, mode="promise_in_bounds")
        for window in (cells.window_chances, cells.window_kinds, cells.window_slots)
    )
    weights = chances * kind_weights[kinds] * tilts.at(slots)
    running = jnp.cumsum(
        weights / jnp.asarray(np.maximum(shares, 1), weights.dtype)[candidates], axis=1
    )
    level = (1 - jax.random.uniform(choice_key, (len(chosen), 1), weights.dtype)) * running[:, -1:]
    return candidates[jnp.arange(len(chosen)), jnp.argmax(running >= level, axis=1)]
