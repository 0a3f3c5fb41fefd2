"""A print that came from a scan, and its folder."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shoemodel.data.files.atomic import PathLike
from shoemodel.data.files.prints import save_print
from shoemodel.data.frame import Points
from shoemodel.data.shoes import Print, as_points
from shoemodel.display import Picture
from shoemodel.scans.outline import Floats
from shoemodel.scans.output import output_folder
from shoemodel.scans.transform import apply

FILES = ("contact.png", "marks.csv", "overlay.png", "print.json", "visible.png")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PreparedPrint(Print):
    """A ``Print`` that ``prepare`` made from a scan.

    Attributes:
        record: How it was made: the content of ``print.json``.
        overlay: A PNG of how the scan was read. Look at it.
        transform: 3 by 3, from the scan's ``(x, y, 1)``, y down, to the grid's.
    """

    record: dict[str, Any]
    overlay: bytes
    _inputs: tuple[Path, ...]

    def __init__(
        self, result: Print, record: dict[str, Any], overlay: bytes, inputs: Iterable[Path]
    ) -> None:
        extra = {"record": record, "overlay": overlay, "_inputs": tuple(map(Path.resolve, inputs))}
        self.__dict__.update(vars(result) | extra)

    @property
    def transform(self) -> Floats:
        """The 3 by 3 matrix from the scan's ``(x, y, 1)``, y down, to the grid's."""
        return np.array(self.record["transform"])

    def with_warnings(self, texts: Iterable[str]) -> "PreparedPrint":
        """With its warnings in other words."""
        own = Print(self.contact, self.marks, self.length_mm, self.visible, self.sources, texts)
        record = self.record | {"warnings": list(own.warnings)}
        return PreparedPrint(own, record, self.overlay, self._inputs)

    def to_grid(self, points: ArrayLike) -> Points:
        """The grid coordinates of points of the scan.

        Args:
            points: ``(x, y)`` pixels from the scan's top left.
        """
        return apply(self.transform, as_points(points, "The points"))

    def save(self, path: PathLike) -> None:
        """Write the folder that ``load_print`` and ``shoemodel rmp`` read.

        Args:
            path: The folder. It is refused if an input would be overwritten.
        """
        scan = list(self.sources.values())[:1]
        with output_folder(path, self._inputs, FILES, scan) as new:
            write_prepared(self, new)

    def record_json(self) -> str:
        return json.dumps(self.record, indent=2) + "\n"

    def _repr_png_(self) -> bytes:
        return self.overlay

    def _picture(self) -> Picture:
        return Picture(self.overlay, "How the scan was read", 640)


def write_prepared(prepared: PreparedPrint, folder: Path) -> None:
    save_print(prepared, folder)
    (folder / "overlay.png").write_bytes(prepared.overlay)
    (folder / "print.json").write_text(prepared.record_json(), encoding="utf-8")
