"""The likelihood of a NumPyro function::

    p(x | N) = prod_shoes prod_n  sum_a k(x_n - a) weight(a) / sum_a weight(a)

Most functions weigh a cell by its own values alone, and most cells are alike in those. So cells are
gathered into *kinds*, and the function is called on made-up *sheets* that hold one cell of each.
For one weight a shape code, that is 32 cells in place of the four million of 336 soles.
That shortcut is taken only where dependence analysis shows that it holds at every parameter value.
"""

from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array, Draw, Sole
from shoemodel.core.kernel import density_at
from shoemodel.core.segment_sums import lookup, sorted_segment_sum
from shoemodel.core.support import window_cells
from shoemodel.data.shoes import Shoes
from shoemodel.models.custom.dependence import dependences, is_cellwise
from shoemodel.models.custom.function import Function, of_the_tread
from shoemodel.models.custom.traced import Traced

_SHEETS_AT_ONCE = 8


class Layout(IntEnum):
    """How cells may lie on sheets, the most compact first."""

    ANY_ORDER = 0  # a weight reads only its cell's own values
    IN_PLACE = 1  # also the grid as a whole, as in y / y.max()
    WHOLE_SOLES = 2  # perhaps other cells of the tread

    @classmethod
    def proved_for(cls, traced: Traced) -> "Layout":
        first, grid = len(traced.trials[0]), traced.sole.support.shape
        anywhere = dependences(traced.trace, range(first, len(traced.trace.in_avals)))[0]
        if is_cellwise(anywhere, grid) and not anywhere.varies:
            return cls.ANY_ORDER
        in_place = dependences(traced.trace, [first + n for n in of_the_tread(traced.sole)])[0]
        return cls.IN_PLACE if is_cellwise(in_place, grid) else cls.WHOLE_SOLES


class Kinds(NamedTuple):
    sheets: Sole  # with a leading axis
    places: Array  # [kinds], where each lies in the flattened sheets
    group_shoes: Array  # [groups], ascending. A group is one shoe's cells of one kind.
    group_kinds: Array
    group_sizes: Array
    windows: Array  # [accidentals, window], the kinds of the cells that each can have come from
    shoes: Array  # [accidentals]


def log_likelihood(function: Function, values: Draw, kinds: Kinds) -> jax.Array:
    return log_densities(function, values, kinds).sum()


def log_densities(function: Function, values: Draw, kinds: Kinds) -> jax.Array:
    """Of each accidental."""
    log_weights = _log_weights(function, values, kinds.sheets).ravel()[kinds.places]
    weights = jnp.exp(log_weights - jax.lax.stop_gradient(log_weights.max()))
    by_group = lookup(weights, kinds.group_kinds) * kinds.group_sizes
    # There are no more shoes than accidentals.
    totals = sorted_segment_sum(by_group, kinds.group_shoes, len(kinds.shoes))
    _, *kappas = function.at(values, jax.tree.map(lambda part: part[0], kinds.sheets))
    return jnp.log(density_at(weights, kinds.windows, totals[kinds.shoes], *kappas))


def gather_kinds(traced: Traced, layout: Layout, shoes: Shoes, soles: Sequence[Sole]) -> Kinds:
    cells, reach = np.flatnonzero(shoes.support), traced.reach
    kind_of, places, sheets = lay_out(layout, soles, parts_read(traced))
    numbers = np.arange(len(soles))
    groups, sizes = np.unique(numbers[:, None] * len(places) + kind_of, return_counts=True)
    windows, on_grid = [], np.full(shoes.support.size + 1, len(places))
    for shoe, own in zip(shoes, kind_of, strict=True):
        on_grid[cells] = own
        windows.append(on_grid[window_cells(shoe.accidentals, shoes.support, reach)])
    group_shoes, group_kinds = np.divmod(groups, len(places))
    indices = (
        places,
        group_shoes,
        group_kinds,
        sizes,
        np.concatenate(windows),
        np.repeat(numbers, shoes.counts),
    )
    return Kinds(sheets, *(part.astype(np.int32) for part in indices))


def parts_read(traced: Traced) -> list[int]:
    """The numbers of a sole's leaves that the weights can read."""
    first = len(traced.trials[0])
    return sorted(n - first for n in dependences(traced.trace)[0].inputs if n >= first)


def lay_out(
    layout: Layout, soles: Sequence[Sole], parts: Collection[int]
) -> tuple[np.ndarray, np.ndarray, Sole]:
    """Each supported cell's kind, by shoe; each kind's place; and the sheets."""
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *soles)
    count, size = len(soles), soles[0].support.size
    sources = (np.arange(count)[:, None] * size + np.flatnonzero(soles[0].support)).ravel()
    if layout == Layout.WHOLE_SOLES:
        return np.arange(len(sources)).reshape(count, -1), sources, stacked

    def flat(part: np.ndarray) -> np.ndarray:
        return part.reshape(count * size, *part.shape[3:])

    kind_of = np.zeros(len(sources), np.int64)
    for part in map(jax.tree.leaves(stacked).__getitem__, parts):
        for column in flat(part)[sources].reshape(len(sources), -1).T:
            # By their bits, since a function can tell 0 from -0.
            levels, level = np.unique(column.view(f"u{column.itemsize}"), return_inverse=True)
            kind_of = np.unique(kind_of * len(levels) + level, return_inverse=True)[1]
    firsts = np.unique(kind_of, return_index=True)[1]
    places, spare = np.arange(len(firsts)), sources[:1]
    if layout == Layout.IN_PLACE:
        _, firsts, kind_of = np.unique(
            sources % size * len(firsts) + kind_of, return_index=True, return_inverse=True
        )
        positions = sources[firsts] % size
        sheet = np.arange(len(firsts)) - np.searchsorted(positions, positions)
        places, spare = sheet * size + positions, np.arange(size)
    taken = np.resize(spare, (places.max() // size + 1) * size)
    taken[places] = sources[firsts]
    sheets = jax.tree.map(lambda part: flat(part)[taken].reshape(-1, *part.shape[1:]), stacked)
    return kind_of.reshape(count, -1), places, sheets


def _log_weights(function: Function, values: Draw, sheets: Sole) -> jax.Array:
    def one(sheet: Sole) -> jax.Array:
        return function.at(values, sheet).log_weights

    if len(sheets.contact) <= _SHEETS_AT_ONCE:
        return jax.vmap(one)(sheets)
    return jax.lax.map(jax.checkpoint(one), sheets)  # so that a gradient's memory stays bounded
