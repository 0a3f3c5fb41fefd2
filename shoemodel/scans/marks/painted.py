"""Marks from a copy of the scan with coloured dots painted on it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from shoemodel.data.limits import MAX_MARKS
from shoemodel.errors import InputError, listed
from shoemodel.scans.formats import Picture, format_of, read_picture
from shoemodel.scans.marks.copies import Copy, lay_over, pixels_of
from shoemodel.scans.marks.drawn import Drawn, Mark
from shoemodel.scans.marks.paints import paint_names
from shoemodel.scans.marks.spots import MIXED, Spot, find_spots

_GREY = "black, white or grey"
# Each name holds up to this hue, in degrees.
_HUES = {
    "red": 15,
    "orange": 45,
    "yellow": 72,
    "green": 165,
    "cyan": 195,
    "blue": 258,
    "purple": 288,
    "magenta": 340,
}
_SAME_HUE = 10  # degrees between neighbouring spots of one paint
_LARGEST_GROUP = 12_000_000  # pixels round paint that runs together
_WIDEST_DOT = 0.08  # of the picture's long side, where that is a whole sole or more
_REMEDY = "Paint each mark as one round dot of a bright colour, clear of the others"


def is_picture(head: bytes) -> bool:
    """Whether a file that starts with these bytes is an image. Give 32 or more."""
    return format_of(head) is not None


def read_painted(
    path: Path, scan: Path, labels: Sequence[str] | None = None, picture: Picture | None = None
) -> Drawn:
    """One mark for each dot or ring, from the top down, labelled with its colour.

    Paint that is not plainly a mark is refused, unless ``labels`` leaves out its colour. Every
    colour that holds only marks is returned, for the caller to choose among.
    """
    original = picture or read_picture(scan)
    copy = lay_over(path, read_picture(path), scan, original)
    spots = sorted(_spots(path, copy), key=lambda spot: (spot.y, spot.x))
    coloured = [spot for spot in spots if spot.hue is not None]
    if not coloured:
        found = f"only {_GREY} paint, which is too like the print" if spots else "no paint"
        raise InputError(
            f"{path}: compared with {scan}, it has {found}. Convert the copy to RGB colour. "
            f"{_REMEDY}, save it as PNG or TIFF, and keep the scan itself unpainted."
        )
    by_colour: dict[str, list[Spot]] = {}
    for spot, name in zip(coloured, _colour_names(coloured), strict=True):
        by_colour.setdefault(name, []).append(spot)
    by_colour = {name: _vetted(own, max(original.size)) for name, own in by_colour.items()}
    by_colour[_GREY] = [
        replace(s, doubt="cannot be read as a mark") for s in spots if s.hue is None
    ]

    marks: list[Mark] = []
    hue_of: dict[str, str] = {}
    for hue, own in by_colour.items():
        if own and not any(s.doubt for s in own):
            names = paint_names(hue, [s.sample for s in own if s.sample], copy.lossy)
            hue_of |= dict.fromkeys(names, hue)
            marks += [
                Mark(s.x, s.y, f"{path}, {name} paint at {_at(s)}", name, s.width * s.is_ring)
                for s, name in zip(own, names, strict=True)
            ]
    chosen = (label.strip().casefold().removeprefix("label=") for label in labels or ())
    notes = _settle_doubts(path, by_colour, {hue_of.get(label, label) for label in chosen})
    if copy.scan is None:
        notes.append(
            f"{path}: holds paint alone, so only its size shows that it was made on {scan}. Check "
            "overlay.png."
        )
    if copy.may_hide_paint:
        notes.append(
            f"{path}: saving has blurred or changed the scan's own colours, which could hide a "
            "faint dot. Count the marks in overlay.png, or save the copy as PNG or TIFF."
        )
    marks.sort(key=lambda mark: (mark.y, mark.x))
    # A layer that fits the scan both turned and unturned does not show which it was made on.
    settled = copy.scan is not None or original.orientation not in (2, 3, 4)
    return Drawn("painted", marks, "px", settled or None, original.size, notes)


def _at(spot: Spot) -> str:
    return f"({spot.x:.0f}, {spot.y:.0f})"


def _spots(path: Path, copy: Copy) -> list[Spot]:
    spots: list[Spot] = []
    for (rows, columns), cells in copy.changed_parts():
        if (rows.stop - rows.start) * (columns.stop - columns.start) > _LARGEST_GROUP:
            raise InputError(
                f"{path}: differs from the scan over a wide area, from ({columns.start}, "
                f"{rows.start}). {_REMEDY}, and change nothing else."
            )
        changes = copy.changes((rows, columns))
        changed = changes.anywhere & pixels_of(cells, changes.in_tone.shape)
        pieces, count = ndimage.label(changed, np.ones((3, 3)))
        if len(spots) + count > MAX_MARKS:
            raise InputError(
                f"{path}: differs from the scan in over {MAX_MARKS:,} places, the limit on marks. "
                f"{_REMEDY}, and change nothing else."
            )
        found = find_spots(changes, pieces, copy.lossy)
        spots += [replace(s, x=s.x + columns.start, y=s.y + rows.start) for s in found]
    return spots


def _colour_names(spots: Sequence[Spot]) -> list[str]:
    """Like hues share a name, so that a paint between two names is not split in two."""
    hues = np.array([spot.hue for spot in spots], float)
    order = np.argsort(hues)
    gaps = np.diff(hues[order], prepend=hues.max() - 360) > _SAME_HUE
    paints = np.empty(len(hues), int)
    paints[order] = gaps.cumsum() % max(1, gaps.sum())
    names = {}
    for paint in set(paints):
        hue = np.angle(np.exp(1j * np.radians(hues[paints == paint])).sum(), deg=True) % 360
        names[paint] = next((name for name, most in _HUES.items() if hue < most), "red")
    return [names[paint] for paint in paints]


def _vetted(spots: list[Spot], side: int) -> list[Spot]:
    """Doubt what is round, but by its size or its neighbour may not be a mark of its own."""
    centres = [(spot.x, spot.y) for spot in spots]
    tree, usual = KDTree(centres), np.median([spot.width for spot in spots])
    vetted = []
    for spot, centre in zip(spots, centres, strict=True):
        reach = max(8, (0.7 if spot.is_ring else 2) * spot.width)
        near = [spots[n] for n in tree.query_ball_point(centre, reach) if spots[n] is not spot]
        around = [spots[n] for n in tree.query_ball_point(centre, 2 * reach)]
        doubt = None
        if spot.is_ring and (near or not all(other.is_ring for other in around)):
            doubt = "is a ring round or beside other paint: it may be a 0, or the same mark twice"
        elif not spot.is_ring and spot.width > max(60, _WIDEST_DOT * side):
            doubt = "is too wide for a dot"
        elif spot.width < 3 and (near or usual > 5 * spot.width):
            doubt = "is a speck, which may be a slip of the brush"
        elif not spot.is_ring and spot.oblong > 1.25 and spot.width > 1.15 * usual:
            doubt = "is longer than the other dots, and may be two that touch"
        elif any(other.width < 0.6 * spot.width for other in near):
            doubt = "has smaller paint beside it, which may be part of the same mark"
        vetted.append(replace(spot, doubt=spot.doubt or doubt))
    return vetted


def _settle_doubts(path: Path, by_colour: dict[str, list[Spot]], chosen: set[str]) -> list[str]:
    """Refuse doubtful paint in a colour that is wanted, and note that in any other."""
    doubtful = {name: [s for s in own if s.doubt] for name, own in by_colour.items()}
    clean = [name for name, own in by_colour.items() if own and not doubtful[name]]
    notes = []
    for name, spots in sorted(doubtful.items(), key=lambda item: item[0] not in chosen):
        if not spots:
            continue
        first, *others = sorted(spots, key=lambda spot: spot.doubt != MIXED)
        if chosen and name not in chosen and first.doubt != MIXED and chosen & set(clean):
            notes.append(f"{path}: --label left out the {name} paint, as at {_at(first)}.")
            continue
        more = f" See also {listed(map(_at, others), 4)}." if others else ""
        choice = (
            f"If the marks are the {clean[0]} dots alone, give --label {clean[0]}."
            if clean
            else "Put any writing in another colour, and name the dots' colour with --label."
        )
        problem = f"{path}: the {name} paint at {_at(first)} {first.doubt}.{more} {_REMEDY}."
        raise InputError(problem if first.doubt == MIXED else f"{problem} {choice}")
    return notes
