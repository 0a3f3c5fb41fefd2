"""Shoes against a model's grid and support."""

import numpy as np

from shoemodel.data.frame import Mask, Points, cells_of, within_reach
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError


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


def with_accidentals(shoes: Shoes) -> Shoes:
    """The shoes that enter the likelihood."""
    if not shoes.counts.any():
        raise InputError("None of the shoes has an accidental, so there is nothing to model.")
    return shoes.select(np.flatnonzero(shoes.counts))


def window_cells(points: Points, support: Mask, reach: int) -> np.ndarray:
    """``[points, window]``: the cells that each point can have come from, row by row.

    They are flat indices into the grid. A cell outside the support has the grid's size instead.
    """
    numbers = np.where(support, np.arange(support.size).reshape(support.shape), support.size)
    padded = np.pad(numbers, 2 * reach, constant_values=support.size)
    rows, columns = cells_of(points)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * 2)
    return windows[rows + reach, columns + reach].reshape(len(points), (2 * reach + 1) ** 2)
