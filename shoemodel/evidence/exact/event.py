"""What the averaging over shoes needs to know about the thing whose chance it finds."""

from typing import NamedTuple, Protocol

import numpy as np

from shoemodel.core.lean import PARTS, Leaning


class Patches(NamedTuple):
    """Weighted sets of the cells where accidentals land. Cells may lie off the grid."""

    marks: np.ndarray  # [patches, marks], whether each patch belongs to each mark
    patch: np.ndarray  # this and the rest have one entry for each cell of each patch
    rows: np.ndarray
    columns: np.ndarray
    shares: np.ndarray
    leaning_shares: np.ndarray | None = None  # the same for an accidental that leans


def gathered_in_cells(
    leaning: Leaning, patch: np.ndarray, rows: np.ndarray, columns: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The entries of ``Patches``, from entries for the parts of cells."""
    places = np.array([patch, rows // PARTS, columns // PARTS])
    shifted = places - places.min(axis=1, keepdims=True)
    keys = np.ravel_multi_index(tuple(shifted), tuple(shifted.max(axis=1) + 1))
    _, first, entry = np.unique(keys, return_index=True, return_inverse=True)
    leaning_shares = shares * leaning.on_parts(rows, columns)
    return *places[:, first], np.bincount(entry, shares), np.bincount(entry, leaning_shares)


class Event(Protocol):
    """Something whose chance depends on a shoe only through the mass of a few patches."""

    @property
    def patches(self) -> Patches: ...

    @property
    def window(self) -> np.ndarray | None:
        """The chance that an accidental is in view, on the grid padded by the kernel's reach."""
        ...

    @property
    def leaning_window(self) -> np.ndarray | None:
        """The same for an accidental that leans."""
        ...

    @property
    def cost(self) -> float:
        """Roughly how many array operations one call of ``log_chance`` takes."""
        ...

    def log_chance(self, masses: np.ndarray, in_view: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The log chance, ``[shoes, rates]``, were the count Poisson with each of the rates.

        ``masses`` is ``[shoes, patches]`` and ``in_view`` is the window's mass on each shoe.
        The rates may be complex, and may have a row for each shoe.
        """
        ...
