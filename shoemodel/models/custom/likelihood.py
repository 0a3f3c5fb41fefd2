"""The likelihood of a NumPyro function::

    p(x | N) = prod_shoes prod_n  sum_a k(x_n - a) weight(a) / sum_a weight(a)

Most functions weigh a cell by its own values alone, and most cells are alike in those. So cells are
gathered into *kinds*, and the function is called on made-up *sheets* that hold one cell of each.
For one weight a shape code, that is 32 cells in place of the four million of 336 soles.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array, Draw, Draws, Sole
from shoemodel.core.kernel import density_at
from shoemodel.core.segment_sums import lookup, sorted_segment_sum
from shoemodel.core.support import window_cells
from shoemodel.data.shoes import Shoes
from shoemodel.models.custom.function import Function

_SHEETS_AT_ONCE = 8


class Kinds(NamedTuple):
    sheets: Sole  # with a leading axis
    places: Array  # [kinds], where each lies in the flattened sheets
    group_shoes: Array  # [groups], ascending. A group is one shoe's cells of one kind.
    group_kinds: Array
    group_sizes: Array
    windows: Array  # [accidentals, window], the kinds of the cells that each can have come from
    shoes: Array  # [accidentals]


def log_likelihood(function: Function, values: Draw, kinds: Kinds) -> jax.Array:
    log_weights = _log_weights(function, values, kinds.sheets).ravel()[kinds.places]
    weights = jnp.exp(log_weights - jax.lax.stop_gradient(log_weights.max()))
    by_group = lookup(weights, kinds.group_kinds) * kinds.group_sizes
    # There are no more shoes than accidentals.
    totals = sorted_segment_sum(by_group, kinds.group_shoes, len(kinds.shoes))
    _, *kappas = function.at(values, jax.tree.map(lambda part: part[0], kinds.sheets))
    return jnp.log(density_at(weights, kinds.windows, totals[kinds.shoes], *kappas)).sum()


def gather_kinds(
    function: Function, trials: Sequence[Draws], shoes: Shoes, soles: Sequence[Sole], reach: int
) -> Kinds:
    """The fewest kinds that give every cell its true weight, at each of the ``trials``."""
    cells = np.flatnonzero(shoes.support)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *soles)
    trials = jax.tree.map(
        lambda values: jnp.array(values.tolist()), trials
    )  # in the fit's precision
    weigh = jax.jit(partial(_log_weights, function))
    truths = [np.reshape(weigh(trial, stacked), (len(soles), -1))[:, cells] for trial in trials]
    for kind_of, places, sheets in _layouts(function, trials[0], stacked, cells):
        found = (np.ravel(weigh(trial, sheets))[places][kind_of] for trial in trials)
        if sheets is stacked or all(map(_agree, found, truths)):
            break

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


def _layouts(
    function: Function, values: Draws, soles: Sole, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, Sole]]:
    """Each cell's kind, each kind's place, and the sheets: the most compact layout first."""
    count, size = len(soles.contact), soles.contact[0].size
    sources = (np.arange(count)[:, None] * size + cells).ravel()

    def flat(part: np.ndarray) -> np.ndarray:
        return part.reshape(count * size, *part.shape[3:])

    def layout(
        kind_of: np.ndarray, firsts: np.ndarray, places: np.ndarray, spare: np.ndarray
    ) -> tuple:
        taken = np.resize(spare, (places.max() // size + 1) * size)
        taken[places] = sources[firsts]
        sheets = jax.tree.map(lambda part: flat(part)[taken].reshape(-1, *part.shape[1:]), soles)
        return kind_of.reshape(count, -1), places, sheets

    # A function of a cell's own values takes the cells in any order.
    kind_of = np.zeros(len(sources), np.int64)
    for part in _parts_read(function, values, soles):
        for column in flat(part)[sources].reshape(len(sources), -1).T:
            levels, level = np.unique(column, return_inverse=True)
            kind_of = np.unique(kind_of * len(levels) + level, return_inverse=True)[1]
    firsts = np.unique(kind_of, return_index=True)[1]
    yield layout(kind_of, firsts, np.arange(len(firsts)), sources[:1])

    # One that also reads the grid as a whole, as in y / y.max(), needs each cell in its own place.
    _, firsts, kind_of = np.unique(
        sources % size * len(firsts) + kind_of, return_index=True, return_inverse=True
    )
    positions = sources[firsts] % size
    sheet = np.arange(len(firsts)) - np.searchsorted(positions, positions)
    yield layout(kind_of, firsts, sheet * size + positions, np.arange(size))

    # One that reads a cell's neighbours needs the soles themselves.
    yield np.arange(len(sources)).reshape(count, -1), sources, soles


def _parts_read(function: Function, values: Draws, soles: Sole) -> list[np.ndarray]:
    one = jax.tree.map(lambda part: part[0], soles)
    trace = jax.make_jaxpr(lambda sole: function.at(values, sole))(one).jaxpr
    read = {id(atom) for equation in trace.eqns for atom in equation.invars}
    read |= set(map(id, trace.outvars))
    parts = zip(jax.tree.leaves(soles), trace.invars, strict=True)
    return [part for part, variable in parts if id(variable) in read]


def _log_weights(function: Function, values: Draw, sheets: Sole) -> jax.Array:
    def one(sheet: Sole) -> jax.Array:
        return function.at(values, sheet).log_weights

    if len(sheets.contact) <= _SHEETS_AT_ONCE:
        return jax.vmap(one)(sheets)
    return jax.lax.map(jax.checkpoint(one), sheets)  # so that a gradient's memory stays bounded


def _agree(found: np.ndarray, truth: np.ndarray) -> bool:
    rounding = 64 * np.finfo(truth.dtype).eps * max(np.abs(truth).max(), 1)
    return bool((np.abs(found - truth) <= rounding).all())
