"""Checks of where a table's points lie, which files and data frames share."""

from collections.abc import Callable, Sequence

import numpy as np

from shoemodel.data.frame import Mask, Points, values_at, within_reach
from shoemodel.errors import InputError, warn


def check_on_grid(
    points: Points, shape: tuple[int, ...], reach: int, subject: Callable[[int], str]
) -> None:
    size = np.array(shape[::-1])
    for row in np.flatnonzero(((points <= -reach) | (points > size + reach)).any(axis=1))[:1]:
        x, y = points[row]
        raise InputError(
            f"{subject(row)} at ({x:g}, {y:g}) is outside the grid, and beyond the "
            f"support's reach of {reach} cells. Give grid coordinates: x from 0 to {size[0]}, y "
            f"from 0 to {size[1]}, upward. `shoemodel prepare` converts a scan's pixels."
        )


def check_near_support(
    support: Mask,
    points: Points,
    shoes: Sequence[str],
    reach: int,
    place: Callable[[int], str],
    option: str,
) -> None:
    """``option`` says how to have a support derived."""
    beyond = np.flatnonzero(~within_reach(support, points, reach))
    if len(beyond):
        row, *others = beyond.tolist()
        also = f" So are {len(others):,} more." if others else ""
        raise InputError(
            f"{place(row)}: the accidental at ({points[row, 0]:g}, {points[row, 1]:g}) on "
            f"shoe {shoes[row]} is beyond the support's reach of {reach} cells.{also} Check that x "
            f"and y are grid coordinates with y upward, or derive a support that holds them "
            f"({option})."
        )


def warn_if_flipped(shoes: Sequence[tuple[Mask, Points]], source: object, also: str = "") -> None:
    """Most accidentals lie on contact, so a flipped axis shows in how many do."""
    total = sum(len(points) for _, points in shoes)
    if not total:
        return

    def share_on_contact(axes: tuple[int, ...]) -> float:
        hits = (values_at(np.flip(contact, axes), points) for contact, points in shoes)
        return sum(hit.sum() for hit in hits) / total

    flips = {"y": (0,), "x": (1,), "x and y": (0, 1)}
    shares = {name: share_on_contact(axes) for name, axes in flips.items()}
    best, as_given = max(shares, key=shares.__getitem__), share_on_contact(())
    if shares[best] - as_given > 0.05 + 2.5 / np.sqrt(total):
        warn(
            f"{source}: {as_given:.0%} of the accidentals lie on contact, but {shares[best]:.0%} "
            f"would with {best} flipped. Check that x runs rightward and y upward{also}."
        )
