"""Shoes reduced to what the paper's likelihood reads."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from shoemodel.data.frame import Mask, cells_of, within_reach
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError
from shoemodel.model.regions import region_index
from shoemodel.model.shapes import SHAPES, shape_codes
from shoemodel.model.spec import Spec

Array: TypeAlias = Any  # NumPy's on the host, and JAX's once inside compiled code

_SHOES_AT_ONCE = 64


class Observations(NamedTuple):
    """Cells matter only through their *kind*: ``region * shapes + shape code``.

    An accidental's *window* lists the cells that it can have come from, row by row. A cell outside
    the support has the kind ``regions * shapes``, whose weight is 0. A model without w has one
    region, and one without phi has one shape.
    """

    cells: Array  # [shoes, regions, shapes], how many cells of each kind
    counts: Array  # [shoes], N
    shoe: Array  # [accidentals], ascending
    window_kinds: Array  # [accidentals, window]
    window_ids: Array  # [accidentals, window], equal for the same cell of the same shoe


def check_reach(shoes: Shoes, support: Mask, reach: int) -> None:
    """Refuse shoes on another grid, or with an accidental where the model has no density."""
    for shoe in shoes:
        check_grid(shoe.contact, support, f"Shoe {shoe.name}")
        beyond = ~within_reach(support, shoe.accidentals, reach)
        if beyond.any():
            x, y = shoe.accidentals[beyond][0]
            where = f"more than {reach} cells from" if reach else "outside"
            raise InputError(
                f"Shoe {shoe.name}: the accidental at x={x:g}, y={y:g} is {where} the support, "
                "where this model has no density. Check its coordinates, or widen the support."
            )


def check_grid(contact: Mask, support: Mask, what: str = "The contact surface") -> None:
    if np.shape(contact) != support.shape:
        found, needed = (" x ".join(map(str, np.shape(grid)[::-1])) for grid in (contact, support))
        raise InputError(f"{what} is {found} cells, but the model's grid is {needed}.")


def observe(shoes: Shoes, spec: Spec) -> Observations:
    """The observations of ``shoes``, each of which must have an accidental."""
    support, reach = np.asarray(shoes.support), spec.reach
    check_reach(shoes, support, reach)
    region = region_index(support, spec.block) if spec.has("w") else support - 1
    regions, shapes = int(region.max()) + 1, SHAPES if spec.has("phi") else 1
    outside = regions * shapes
    # In a grid padded by twice the reach, a window starts one reach after its centre's index.
    down, across = np.divmod(np.arange((2 * reach + 1) ** 2), 2 * reach + 1)
    cells = np.empty((len(shoes), outside))
    kinds, ids, seen = [], [], 0
    for number, shoe in enumerate(shoes):
        if number % _SHOES_AT_ONCE == 0:
            codes = _codes(shoes, number) % shapes
        kind = np.where(support, region * shapes + codes[number % _SHOES_AT_ONCE], outside)
        cells[number] = np.bincount(kind[support], minlength=outside)
        padded = np.pad(kind, 2 * reach, constant_values=outside)
        rows, columns = cells_of(shoe.accidentals)
        window = (
            (rows[:, None] + reach + down) * padded.shape[1] + columns[:, None] + reach + across
        )
        kinds.append(padded.ravel()[window])
        touched, position = np.unique(window, return_inverse=True)
        ids.append(position.reshape(window.shape) + seen)
        seen += len(touched)
    return Observations(
        cells.reshape(-1, regions, shapes),
        shoes.counts.astype(float),
        np.repeat(np.arange(len(shoes), dtype=np.int32), shoes.counts),
        np.concatenate(kinds).astype(np.int32),
        np.concatenate(ids).astype(np.int32),
    )


def with_accidentals(shoes: Shoes) -> Shoes:
    """The shoes that enter the likelihood."""
    if not shoes.counts.any():
        raise InputError("None of the shoes has an accidental, so there is nothing to model.")
    return shoes.select(np.flatnonzero(shoes.counts))


def _codes(shoes: Shoes, first: int) -> np.ndarray:
    # Always a full batch, so that the convolution compiles once.
    numbers = np.minimum(np.arange(first, first + _SHOES_AT_ONCE), len(shoes) - 1)
    return np.asarray(shape_codes(np.stack([shoes[number].contact for number in numbers])))
