"""Shoes, sets of shoes, and prints."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from shoemodel.data.errors import InputError, require_integer, require_seed
from shoemodel.data.frame import Mask, Points


@dataclass(frozen=True, eq=False)
class Shoe:
    """A contact surface, ``[row, column]`` with row 0 at the heel, and its ``(x, y)`` points."""

    name: str
    contact: Mask
    accidentals: Points

    @property
    def fingerprint(self) -> str:
        """Recognises the same shoe under another name, without revealing it."""
        cells = np.sort(np.ceil(self.accidentals).astype("<i8") @ np.array([1, 1 << 20], "<i8"))
        return hashlib.sha256(np.packbits(self.contact).tobytes() + cells.tobytes()).hexdigest()[
            :16
        ]


@dataclass(frozen=True, eq=False)
class Shoes:
    """Shoes on one grid, and the support: the cells where accidentals can arise."""

    shoes: tuple[Shoe, ...]
    support: Mask

    def __len__(self) -> int:
        return len(self.shoes)

    def __iter__(self) -> Iterator[Shoe]:
        return iter(self.shoes)

    def __getitem__(self, index: int) -> Shoe:
        return self.shoes[index]

    @property
    def counts(self) -> np.ndarray:
        """The number of accidentals on each shoe."""
        return np.array([len(shoe.accidentals) for shoe in self.shoes], dtype=np.int64)

    def select(self, indices: Iterable[int]) -> "Shoes":
        """The shoes at these positions, with the same support."""
        return Shoes(tuple(self.shoes[index] for index in indices), self.support)

    def split(self, test: int, seed: int = 0) -> tuple["Shoes", "Shoes"]:
        """A training set and ``test`` held-out shoes, both with the same support."""
        if len(self) < 2:
            raise InputError("A split needs at least two shoes.")
        require_integer("test", test, 1, len(self) - 1)
        order = np.random.default_rng(require_seed(seed)).permutation(len(self))
        return self.select(sorted(order[test:])), self.select(sorted(order[:test]))


@dataclass(frozen=True, eq=False)
class Print:
    """A crime-scene print: its contact surface and its marks as ``(x, y)``.

    ``visible`` masks the part that a partial print shows. Outside it, contact is unknown.
    ``sources`` maps each input file's name to its SHA-256, for reports.
    """

    contact: Mask
    marks: Points
    length_mm: float | None = None
    visible: Mask | None = None
    sources: dict[str, str] = field(default_factory=dict)
