"""Shoes reduced to what the clustered likelihood reads.

A field is constant on a patch but for its slope on contact. So the cells of a patch enter through
two masses, off contact and on it. The last axis of an array of patches runs over shoes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array
from shoemodel.core.kernel import two_sided
from shoemodel.core.lean import Leaning
from shoemodel.core.support import check_reach, window_cells
from shoemodel.data.frame import Mask
from shoemodel.data.shoes import Shoes
from shoemodel.models.clustered.contact import KINDS, features_of
from shoemodel.models.clustered.field import PATCH, Amplitudes, Basis, patch_means, waves_on_patches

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


class FieldLikelihood(NamedTuple):
    """``sum_n field(Z_n) - N log sum_a weight(a) exp(field(a))``, given the origins Z."""

    basis: Basis
    counts: Array  # [shoes], N
    off_contact: jax.Array  # [patch rows, patch columns, shoes], the weights before the field
    on_contact: jax.Array
    observed: Amplitudes  # each feature's total over the accidentals

    @classmethod
    def of(cls, basis: Basis, counts: Array, masses: Array, arisen: Array) -> "FieldLikelihood":
        """From each slot's weight and number of origins, ``[off or on contact, ...]``."""
        observed = basis.project(arisen[0] + arisen[1], arisen[1].sum(axis=(0, 1)))
        return cls(basis, counts, masses[0], masses[1], observed)

    def __call__(self, amplitudes: Amplitudes) -> tuple[jax.Array, Amplitudes]:
        """Each shoe's log-likelihood, less the log-weights of its accidentals, and its gradient."""
        off_contact, on_contact = self.basis.masses(amplitudes, self.off_contact, self.on_contact)
        masses = off_contact + on_contact
        total = masses.sum(axis=(0, 1))
        sums = self.basis.project(masses, on_contact.sum(axis=(0, 1)))
        rate = self.counts / total
        gradient = Amplitudes(
            self.observed.waves - sums.waves * rate[None, None],
            self.observed.slopes - sums.slopes * rate[None],
        )
        return amplitudes.dot(self.observed) - self.counts * jnp.log(total), gradient


def posterior_scales(sds: Amplitudes, counts: jax.Array) -> Amplitudes:
    """Roughly the posterior sd of the noise behind each amplitude, on shoes with these counts.

    These scales set the size of moves, and so bear on speed alone.
    """
    by_slope = jnp.asarray(_SLOPE_INFORMATION, counts.dtype)[:, None]
    return Amplitudes(
        jax.lax.rsqrt(1 + _WAVE_INFORMATION * sds.waves**2 * counts[None, None]),
        jax.lax.rsqrt(1 + by_slope * sds.slopes**2 * counts[None]),
    )


class Cells(NamedTuple):
    """Cells matter only through their kind and their *slot*.

    A slot is a flat index into ``[off or on contact, patch rows, patch columns, shoes]``.
    """

    basis: Basis
    counts: Array  # [shoes], N
    slots: Array  # [groups], for each group of cells alike in slot and kind
    kinds: Array  # [groups]
    sizes: Array  # [groups]
    window_slots: Array  # [accidentals, window]
    window_kinds: Array
    window_chances: Array  # of the move from each cell to the accidental
    solidities: Array  # [shoes]
    leaning: Array  # [accidentals], the density of each one's place in its cell, if it leans

    def by_slot(self, slots: Array, values: jax.Array) -> jax.Array:
        shape = (2, *self.basis.wide.shape)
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
        return FieldLikelihood.of(self.basis, self.counts, masses, arisen)

    def masses(self, kind_weights: jax.Array) -> jax.Array:
        """The total weight of each slot's cells."""
        weights = kind_weights.at[self.kinds].get(mode="promise_in_bounds")
        return self.by_slot(self.slots, weights * self.sizes)

    def exposures(self, slot_weights: jax.Array) -> jax.Array:
        """The total weight of each kind's cells."""
        weights = slot_weights.ravel().at[self.slots].get(mode="promise_in_bounds")
        totals = jnp.zeros(KINDS, weights.dtype)
        return totals.at[self.kinds].add(weights * self.sizes, mode="promise_in_bounds")


def read_cells(shoes: Shoes, kappa: np.ndarray) -> Cells:
    support = np.asarray(shoes.support)
    reach, along = len(kappa) - 1, two_sided(kappa)
    moves = np.outer(along, along).ravel()
    check_reach(shoes, support, reach)
    box = Box.around(support)
    slot_shape = (2, *(span.stop - span.start for span in box), len(shoes))
    rows, columns = np.indices(support.shape) // PATCH
    patch = (rows - box.rows.start) * slot_shape[2] + columns - box.columns.start
    wides, solidities, groups, sizes, windows = [], [], [], [], []
    for number, shoe in enumerate(shoes):
        features = features_of(shoe.contact, support)
        wides.append(np.asarray(patch_means(features.wide))[box])
        solidities.append(float(features.solidity))
        kinds = np.asarray(features.kinds)
        slots = (shoe.contact * math.prod(slot_shape[1:3]) + patch) * len(shoes) + number
        group, size = np.unique((slots * KINDS + kinds)[support], return_counts=True)
        groups.append(group)
        sizes.append(size.astype(np.uint8))
        window = window_cells(shoe.accidentals, support, reach)
        inside = window < support.size
        window = np.where(inside, window, support.argmax())  # any cell will do, with the chance 0
        windows.append((slots.ravel()[window], kinds.ravel()[window], inside * moves))
    # In slot order, a pass over the groups reads and writes memory from end to end.
    order = np.argsort(np.concatenate(groups))
    slots, kinds = np.divmod(np.concatenate(groups)[order], KINDS)
    window_slots, window_kinds, chances = map(np.concatenate, zip(*windows, strict=True))
    return Cells(
        Basis(*box.waves(support.shape), np.stack(wides, axis=-1)),
        shoes.counts.astype(float),
        slots.astype(np.int32),
        kinds.astype(np.int32),
        np.concatenate(sizes)[order],
        window_slots.astype(np.int32),
        window_kinds.astype(np.int32),
        chances,
        np.array(solidities),
        np.concatenate([Leaning(shoe.contact).at(shoe.accidentals) for shoe in shoes]),
    )
