"""Shoes reduced to what the clustered sampler reads."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.frame import Mask, Points, cells_of
from shoemodel.data.shoes import Shoes
from shoemodel.inference.clustered.patches import Box, FieldLikelihood, Patches
from shoemodel.model.clustered.contact import KINDS, read_surface
from shoemodel.model.clustered.family import Clustered
from shoemodel.model.clustered.field import PATCH, patch_means
from shoemodel.model.clustered.solidity import solidity_of
from shoemodel.model.lean import Leaning
from shoemodel.model.observations import Array, check_reach


class Windows(NamedTuple):
    """The cells that each accidental can have come from, as ``[accidentals, window]``.

    A cell outside the support has the chance 0, and another cell's row and column.
    """

    rows: np.ndarray
    columns: np.ndarray
    chances: np.ndarray  # of the move from the cell to the accidental

    @classmethod
    def of(cls, accidentals: Points, support: Mask, family: Clustered) -> "Windows":
        moves = np.arange(-family.reach, family.reach + 1)
        down, across = np.repeat(moves, len(moves)), np.tile(moves, len(moves))
        rows, columns = cells_of(accidentals)
        rows, columns = rows[:, None] + down, columns[:, None] + across
        height, width = support.shape
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        inside &= support[rows % height, columns % width]
        row, column = np.argwhere(support)[0]
        chances = inside * family.kappa[abs(down)] * family.kappa[abs(across)]
        return cls(np.where(inside, rows, row), np.where(inside, columns, column), chances)


class Cells(NamedTuple):
    """Cells matter only through their kind and their *slot*.

    A slot is a flat index into ``[off or on contact, patch rows, patch columns, shoes]``.
    """

    patches: Patches
    slots: Array  # [groups], for each group of cells alike in slot and kind
    kinds: Array  # [groups]
    sizes: Array  # [groups]
    window_slots: Array  # [accidentals, window]
    window_kinds: Array
    window_chances: Array
    solidities: Array  # [shoes]
    leaning: Array  # [accidentals], the density of each one's place in its cell, if it leans

    def by_slot(self, slots: Array, values: jax.Array) -> jax.Array:
        shape = (2, *self.patches.wide.shape)
        totals = jnp.zeros(math.prod(shape), values.dtype)
        return totals.at[slots].add(values, mode="promise_in_bounds").reshape(shape)

    def plain_origins(self) -> tuple[jax.Array, jax.Array]:
        """The slot and kind of each accidental's origin, if it moved as little as it can have."""
        return self.origins(jnp.argmax(self.window_chances, axis=1))

    def origins(self, chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slot and kind of the chosen cell in each window."""
        accidentals = jnp.arange(len(chosen))
        slots, kinds = jnp.asarray(self.window_slots), jnp.asarray(self.window_kinds)
        return slots[accidentals, chosen], kinds[accidentals, chosen]

    def likelihood(self, kind_weights: jax.Array, origin_slots: jax.Array) -> FieldLikelihood:
        masses = self.masses(kind_weights)
        arisen = self.by_slot(origin_slots, jnp.ones(len(origin_slots), masses.dtype))
        observed = self.patches.project(arisen[0] + arisen[1], arisen[1].sum(axis=(0, 1)))
        return FieldLikelihood(self.patches, masses[0], masses[1], observed)

    def masses(self, kind_weights: jax.Array) -> jax.Array:
        """The total weight of each slot's cells."""
        weights = kind_weights.at[self.kinds].get(mode="promise_in_bounds")
        return self.by_slot(self.slots, weights * self.sizes)

    def exposures(self, slot_weights: jax.Array) -> jax.Array:
        """The total weight of each kind's cells."""
        weights = slot_weights.ravel().at[self.slots].get(mode="promise_in_bounds")
        totals = jnp.zeros(KINDS, weights.dtype)
        return totals.at[self.kinds].add(weights * self.sizes, mode="promise_in_bounds")


def read_cells(shoes: Shoes, family: Clustered) -> Cells:
    support = np.asarray(shoes.support)
    check_reach(shoes, support, family.reach)
    box = Box.around(support)
    slot_shape = (2, *box.cells(support).shape[1:], len(shoes))
    rows, columns = np.indices(support.shape) // PATCH
    patch = (rows - box.rows.start) * slot_shape[2] + columns - box.columns.start
    wides, solidities, groups, sizes, windows = [], [], [], [], []
    for number, shoe in enumerate(shoes):
        surface = read_surface(shoe.contact)
        wides.append(np.asarray(patch_means(surface.wide))[box])
        solidities.append(float(solidity_of(shoe.contact & support, surface.wide)))
        kinds = np.asarray(surface.kinds)
        slots = (shoe.contact * math.prod(slot_shape[1:3]) + patch) * len(shoes) + number
        group, size = np.unique((slots * KINDS + kinds)[support], return_counts=True)
        groups.append(group)
        sizes.append(size.astype(np.uint8))
        window = Windows.of(shoe.accidentals, support, family)
        windows.append((slots[window[:2]], kinds[window[:2]], window.chances))
    # In slot order, a pass over the groups reads and writes memory from end to end.
    order = np.argsort(np.concatenate(groups))
    slots, kinds = np.divmod(np.concatenate(groups)[order], KINDS)
    window_slots, window_kinds, chances = map(np.concatenate, zip(*windows, strict=True))
    return Cells(
        Patches(*box.waves(support.shape), np.stack(wides, axis=-1), shoes.counts.astype(float)),
        slots.astype(np.int32),
        kinds.astype(np.int32),
        np.concatenate(sizes)[order],
        window_slots.astype(np.int32),
        window_kinds.astype(np.int32),
        chances,
        np.array(solidities),
        np.concatenate([Leaning(shoe.contact).at(shoe.accidentals) for shoe in shoes]),
    )
