"""Each spot of paint on a copy: its centre and hue, and whether it is a dot or a ring."""

import colorsys
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from skimage.measure import regionprops

from shoemodel.data.frame import Mask
from shoemodel.scans.colour import chroma
from shoemodel.scans.marks.copies import BLEED, Changes

_NOT_A_DOT = "is not a dot or a ring: it may be writing, an arrow, or dots that touch"
MIXED = "runs into paint of another colour"
_FAINT = "is too faint or small to tell from a flaw of saving (PNG and TIFF have none)"
_SURE = 1.5  # times the change of colour that saving could cause
_BLED = 0.3  # the most that a JPEG's ripples reach, as a share of their dot's colour
_STRONGEST_RIPPLE = 0.2  # pure red has 0.82
_LEAST_SATURATION = 0.12
_AROUND = np.ones((3, 3), bool)


@dataclass(frozen=True, eq=False)
class Sample:
    """A spot's colour where its paint is fullest, and that of the ground there."""

    seen: np.ndarray
    ground: np.ndarray
    thickness: float  # pixels across a dot, or across a ring's line


@dataclass(frozen=True)
class Spot:
    x: float
    y: float
    width: float
    hue: float | None  # degrees; None for black, white or grey
    oblong: float  # its length over its breadth
    is_ring: bool = False
    doubt: str | None = None
    sample: Sample | None = None  # of a dot or ring


def find_spots(changes: Changes, pieces: np.ndarray, lossy: bool) -> list[Spot]:
    """The spots in ``pieces``, which numbers the connected changes."""
    strength = np.linalg.norm(chroma(changes.painted - changes.bare), axis=2) * (pieces > 0)
    nearby = ndimage.maximum_filter(strength, 2 * BLEED + 1) if lossy else strength
    spots = []
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        piece = pieces[box] == number
        own = strength[box] * piece
        score = changes.in_colour[box][piece].max()
        strongest = nearby[box][piece].max()
        if score > 1 and own.max() < min(_BLED * strongest, _STRONGEST_RIPPLE):
            continue
        painted, bare = changes.painted[box], changes.bare[box]
        core = piece & (own >= 0.6 * own.max())
        paint = _paint(painted[core], bare[core]) if score > 1 else None
        if paint is None:
            found = [_spot(piece, None)]
        else:
            # The same paint changes the colour more on one ground than on another.
            most = np.linalg.norm(chroma(paint - bare), axis=2)
            cover = own / np.maximum(most, 0.25 * most.max())
            found = _shapes(cover / cover.max(), painted, bare, lossy)
            if score < _SURE or own.max() < 2 * _BLED * strongest:
                found = [replace(spot, doubt=_FAINT) for spot in found]
        spots += [replace(s, x=s.x + box[1].start, y=s.y + box[0].start) for s in found]
    return spots


def _paint(painted: np.ndarray, bare: np.ndarray) -> np.ndarray | None:
    """The brush's colour whatever its opacity, or None if it has no hue.

    It lies on the line from the ground through what is seen, and is taken at that line's end.
    """
    seen, ground = painted.mean(axis=0), bare.mean(axis=0).clip(0, 1)
    change = seen - ground
    room = np.where(change > 0, 1 - ground, ground)
    opacity = np.clip((np.abs(change) / np.maximum(room, 0.05)).max(), 0.01, 1)
    paint = ground + change / opacity
    faded = np.ptp(seen) < 0.25 * np.ptp(ground)  # grey paint on a coloured ground
    return None if faded or np.ptp(paint) < _LEAST_SATURATION else paint


def _hue(painted: np.ndarray, bare: np.ndarray) -> float | None:
    paint = _paint(painted, bare)
    return None if paint is None else 360 * colorsys.rgb_to_hsv(*(paint - paint.min()))[0]


def _spot(shape: Mask, hue: float | None, doubt: str | None = None) -> Spot:
    y, x = ndimage.center_of_mass(shape)
    short, long = _spreads(shape)
    width = 2 * np.sqrt(shape.sum() / np.pi)
    return Spot(float(x) + 0.5, float(y) + 0.5, float(width), hue, long / short, doubt=doubt)


def _spreads(shape: Mask) -> list[float]:
    """The standard deviations across and along a shape."""
    points = np.argwhere(shape)
    points = points - points.mean(axis=0)
    return np.sqrt(np.linalg.eigvalsh(points.T @ points / len(points)) + 1 / 12).tolist()


def _shapes(cover: np.ndarray, painted: np.ndarray, bare: np.ndarray, lossy: bool) -> list[Spot]:
    """Soft dots whose edges run together are told apart at half their strength."""
    cores, _ = ndimage.label(cover >= 0.45, _AROUND)
    spots = []
    for core in regionprops(cores):
        here = core.slice
        shape, filled = core.image, ndimage.binary_fill_holes(core.image)
        seen, ground = painted[here][shape], bare[here][shape]
        spot = _spot(filled, _hue(seen, ground))
        hole = filled & ~shape
        is_ring = bool(hole.sum() > 0.1 * filled.sum())
        if is_ring:
            inner = _spot(hole, None)
            centred = np.hypot(inner.x - spot.x, inner.y - spot.y) < 0.1 * spot.width
            good = centred and _is_round(hole, 2.2, 0.9) and _is_round(filled, 2.0, 0.93)
        else:
            good = _is_round(filled, 1.2 + (3.5 if lossy else 1.5) / spot.width, 0.93)
        good = good and cover[here][shape].max() > 0.7  # else it is joined to stronger paint
        doubt = MIXED if _is_mixed(seen - ground, ground) else None if good else _NOT_A_DOT
        x, y = spot.x + here[1].start, spot.y + here[0].start
        sample = _sample(shape, cover[here][shape], seen, ground)
        spots.append(replace(spot, x=x, y=y, is_ring=is_ring, doubt=doubt, sample=sample))

    # Fainter paint that reaches beyond a soft edge is something else, joined on.
    reach = max(spot.width for spot in spots) / 2 + (4 if lossy else 1)
    beyond = (cover > (_BLED if lossy else 0.1)) & (
        ndimage.distance_transform_edt(cores == 0) > reach
    )
    if beyond.any():
        spots.append(_spot(beyond, _hue(painted[beyond], bare[beyond]), _NOT_A_DOT))
    return spots


def _sample(shape: Mask, cover: np.ndarray, seen: np.ndarray, ground: np.ndarray) -> Sample:
    full = cover >= 0.8 * np.quantile(cover, 0.95)
    depth = ndimage.distance_transform_edt(np.pad(shape, 1))[1:-1, 1:-1][shape]
    # The mean depth is a quarter of a line's thickness, and a sixth of a dot's, plus half a pixel.
    thickness = max(1.0, 5 * (float(depth.mean()) - 0.5) - 1)
    return Sample(seen[full].mean(axis=0), ground[full].mean(axis=0), thickness)


def _is_round(shape: Mask, most_oblong: float, least_fill: float) -> bool:
    """Against the ellipse of the same moments, which a square fills to 0.95."""
    (short, long), area = _spreads(shape), shape.sum()
    fill = area / (4 * np.pi * short * long)
    return bool(long <= most_oblong * short and fill >= least_fill - 1 / area)


def _is_mixed(change: np.ndarray, bare: np.ndarray) -> bool:
    """Whether there are two paints. On a ground of several colours this cannot be told."""
    if chroma(bare).std(axis=0).max() > 0.05:
        return False
    ways = chroma(change)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    usual = np.median(ways, axis=0)
    return bool((ways @ usual < 0.8 * np.linalg.norm(usual)).sum() > 3)
