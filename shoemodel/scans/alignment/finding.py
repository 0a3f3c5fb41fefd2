"""What a search or a set of landmarks comes to."""

from dataclasses import dataclass

from shoemodel.data.frame import Mask
from shoemodel.scans.alignment.refine import Placement


@dataclass(frozen=True)
class Finding:
    """With a ``reason``, ``best`` is only a guess. Lengths are in the upright view's units."""

    best: Placement | None
    reason: str | None = None
    rivals: tuple[Placement, ...] = ()
    error: float | None = None
    seen: Mask | None = None  # where tread is seen, in the upright view at the finest pitch
    notes: tuple[str, ...] = ()
    agrees: bool = False  # whether the treads do
