"""The sole's length in millimetres, from a flag or from a believable resolution tag."""

from dataclasses import dataclass

import numpy as np

from shoemodel.data.limits import SOLE_LENGTHS_MM
from shoemodel.errors import InputError
from shoemodel.scans.image import Scan
from shoemodel.scans.options import Options
from shoemodel.scans.outline import Floats
from shoemodel.scans.transform import ENDS, apply

_BELIEVABLE_MM = (190.0, 380.0)
_SOFTWARE_DEFAULTS = (72, 96)  # what cameras and editors write when they do not know


@dataclass(frozen=True)
class Length:
    mm: float | None
    source: str | None
    ppi: tuple[float, float] | None  # only if it is to be believed


def measure(scan: Scan, to_grid: Floats, options: Options, notes: list[str]) -> Length:
    heel, toe = apply(np.linalg.inv(to_grid), ENDS)

    def at(ppi: tuple[float, float]) -> float:
        return round(25.4 * float(np.hypot(*((toe - heel) / ppi))), 1)

    if options.ppi is not None:
        ppi = (options.ppi, options.ppi / scan.pixel_aspect)
        if options.length_mm is not None:
            return Length(options.length_mm, "--length-mm", ppi)
        if not SOLE_LENGTHS_MM[0] <= at(ppi) <= SOLE_LENGTHS_MM[1]:
            raise InputError(
                f"{scan.path}: at --ppi {options.ppi:g} the sole would be {at(ppi):.0f} mm long. "
                "Give the scan's true pixels an inch, or --length-mm."
            )
        return Length(at(ppi), "--ppi", ppi)

    doubt = None
    if scan.ppi is None:
        doubt = "has no resolution tag"
    elif scan.photographed:
        doubt = f"its tag of {scan.ppi[0]:.0f} ppi is a camera's, which says nothing of scale"
    elif round(scan.ppi[0]) in _SOFTWARE_DEFAULTS:
        doubt = f"its tag of {scan.ppi[0]:.0f} ppi is a default that says nothing of scale"
    elif not _BELIEVABLE_MM[0] <= at(scan.ppi) <= _BELIEVABLE_MM[1]:
        doubt = f"its tag of {scan.ppi[0]:.0f} ppi would make the sole {at(scan.ppi):.0f} mm long"
    tag = None if doubt else scan.ppi

    if options.length_mm is not None:
        if tag is not None and abs(at(tag) / options.length_mm - 1) > 0.05:
            notes.append(
                f"{scan.path}: its resolution tag makes the print {at(tag):.0f} mm long, but "
                f"--length-mm {options.length_mm:g} was used. Check both."
            )
        return Length(options.length_mm, "--length-mm", tag)
    if tag is None:
        notes.append(f"{scan.path}: {doubt}, so its length is unknown. Give --length-mm or --ppi.")
        return Length(None, None, None)
    return Length(at(tag), "the resolution tag", tag)
