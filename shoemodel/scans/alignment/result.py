"""The outcome of registering a scene print, and its folder."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shoemodel._version import __version__
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.frame import Mask, Points
from shoemodel.data.shoes import as_points
from shoemodel.errors import InputError
from shoemodel.scans.alignment import geometry
from shoemodel.scans.outline import Floats
from shoemodel.scans.output import output_folder

FILES = ("alignment.json", "overlay.png")


@dataclass(frozen=True, eq=False)
class Region:
    """A part of a picture, held as a mask of any resolution."""

    mask: Mask
    to_mask: np.ndarray  # from the picture's pixels

    def holds(self, points: Points) -> Mask:
        at = geometry.project(self.to_mask, points)
        inside = np.asarray(((at >= 0) & (at < self.mask.shape[::-1])).all(axis=1))
        x, y = at[inside].astype(int).T
        inside[inside] = self.mask[y, x]
        return inside


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """A scene print registered on a test impression, or the reason why it was not.

    Positions are ``(x, y)`` pixels from the top left of a file as a viewer shows it.

    Attributes:
        placed: Whether the print was placed.
        overlay: A PNG to judge the placement by. It shows the best guess if there is no placement.
        method: "tread" or "landmarks".
        score: How well the treads agree, in about the standard deviations of chance agreement.
        tread_agrees: Whether that is beyond chance. Landmarks can place a print without it.
        length_mm: The sole's length, on which ``error_mm`` rests.
        length_from: Where that length came from.
        transform: 3 by 3, from the scene's ``(x, y, 1)`` to the impression's; divide by the third
            entry. None if the print was not placed.
        mirrored: Whether the transform mirrors.
        error_mm: The standard deviation, along each axis, of where a point of the print lands. It
            assumes that the transform, and none of its rivals, is the right one.
        rivals: The transforms of other placements that fit about as well, best first.
        reason: Why the print was not placed, and what would help.
        warnings: What to check.
        scale: The impression's pixels to one of the scene's, at the middle of the print.
        degrees: The clockwise turn there, after any mirroring from left to right.
        sources: The inputs' SHA-256 hashes, by name.
        options: The scale, crop, mask and landmarks that were given, in plain values.
    """

    placed: bool
    overlay: bytes
    method: str
    score: float | None
    tread_agrees: bool
    length_mm: float
    length_from: str
    transform: Floats | None = None
    mirrored: bool = False
    error_mm: float | None = None
    rivals: tuple[Floats, ...] = ()
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    scale: float | None = None
    degrees: float | None = None
    sources: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    _shown: Region | None = None
    _inputs: tuple[Path, ...] = ()

    def to_impression(self, points: ArrayLike) -> Points:
        """The impression's pixels for pixels of the scene. Beyond the horizon they are NaN.

        Args:
            points: ``(x, y)`` pixels of the scene.
        """
        if self.transform is None:
            raise InputError(f"The scene print was not placed. {self.reason}")
        return geometry.project(self.transform, as_points(points, "The points"))

    def shown(self, points: ArrayLike) -> Mask:
        """Whether the scene print shows the sole at each point.

        Args:
            points: ``(x, y)`` pixels of the scene.
        """
        if self._shown is None:
            raise InputError(f"The scene print was not placed. {self.reason}")
        return self._shown.holds(as_points(points, "The points"))

    def to_dict(self) -> dict[str, Any]:
        """The content of ``alignment.json``."""
        return {
            "placed": self.placed,
            "transform": None if self.transform is None else self.transform.tolist(),
            "mirrored": self.mirrored if self.placed else None,
            "scale": self.scale,
            "degrees": self.degrees,
            "error_mm": self.error_mm,
            "rivals": [rival.tolist() for rival in self.rivals],
            "reason": self.reason,
            "method": self.method,
            "score": self.score,
            "tread_agrees": self.tread_agrees,
            "length_mm": self.length_mm,
            "length_from": self.length_from,
            "options": dict(self.options),
            "sources": dict(self.sources),
            "warnings": list(self.warnings),
            "shoemodel": __version__,
        }

    def __str__(self) -> str:
        if not self.placed:
            return f"Not placed. {self.reason}"
        degrees = self.degrees or 0.0
        lines = [
            f"Placed by {self.method}: {'' if self.mirrored else 'not '}mirrored, turned "
            f"{abs(degrees):.1f} degrees {'anti' * (degrees < 0)}clockwise, scaled by "
            f"{self.scale:.4g}.",
            f"Error: {self.error_mm:.1f} mm along each axis, on a sole of {self.length_mm:.0f} mm "
            f"(from {self.length_from}).",
        ]
        if self.rivals:
            lines.append(f"Other placements that fit about as well: {len(self.rivals)}.")
        if not self.tread_agrees:
            lines.append("The treads were NOT seen to agree.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Alignment: {str(self).splitlines()[0]}>"

    def _repr_png_(self) -> bytes:
        return self.overlay

    def save(self, folder: PathLike) -> None:
        """Write ``overlay.png`` and ``alignment.json``.

        Args:
            folder: Where to write. It is refused if an input would be overwritten.
        """
        with output_folder(folder, self._inputs, FILES, pictures_of(self)) as new:
            write_alignment(self, new)


def pictures_of(alignment: Alignment) -> list[str]:
    """The hashes of the scene print and the impression, which lead the sources."""
    return list(alignment.sources.values())[: len(set(alignment._inputs[:2]))]


def write_alignment(alignment: Alignment, folder: Path) -> None:
    record = json.dumps(alignment.to_dict(), indent=2, allow_nan=False) + "\n"
    (folder / "alignment.json").write_text(record, encoding="utf-8")
    (folder / "overlay.png").write_bytes(alignment.overlay)
