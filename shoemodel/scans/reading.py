"""A picture, its mask and its marks as their files give them, each read once."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shoemodel.data.frame import Mask
from shoemodel.errors import InputError
from shoemodel.scans.formats import read_picture
from shoemodel.scans.image import Scan, read_scan, resize, scan_of
from shoemodel.scans.marks.drawn import Drawn
from shoemodel.scans.marks.read import read_marks
from shoemodel.scans.options import Options


@dataclass(frozen=True, eq=False)
class Reading:
    scan: Scan
    allowed: Mask  # by the user's mask, in the scan's working pixels
    options: Options
    marks_path: Path | None = None
    drawn: Drawn | None = None

    @property
    def files(self) -> list[Path]:
        return files_of(self.scan.path, self.marks_path, self.options)


def files_of(path: Path, marks_path: Path | None, options: Options) -> list[Path]:
    return [file for file in (path, marks_path, options.mask) if file is not None]


def read_files(
    path: Path, marks_path: Path | None, options: Options, shoe: str | None = None
) -> Reading:
    """``shoe`` picks this scan's rows from a shared table."""
    names = [path.name] if shoe is None else [path.name, shoe]
    picture = read_picture(path)
    drawn = read_marks(marks_path, path, names, options, picture) if marks_path else None
    scan = scan_of(path, picture, options.crop)
    del picture  # the mask may be as large
    allowed = np.ones(scan.grey.shape, bool)
    if options.mask is not None:
        mask = read_scan(options.mask, options.crop, same_size_as=scan)
        allowed = resize(mask.grey, scan.grey.shape) < 0.5
        if allowed.mean() < 0.002:
            raise InputError(f"{mask.path}: keeps nothing. Paint the part to use black, on white.")
    return Reading(scan, allowed, options, marks_path, drawn)
