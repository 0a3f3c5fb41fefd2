"""Ink that lies close enough to a sole to pass for tread: scanner streaks and small rulers."""

import numpy as np
from scipy import ndimage
from skimage.measure import regionprops
from skimage.transform import hough_line, hough_line_peaks

from shoemodel.data.frame import Mask, values_at
from shoemodel.scans.outline import Floats, Outlines, points_of
from shoemodel.scans.pieces import SoleInk
from shoemodel.scans.reference import reference

# Lengths are shares of the sole's length.
_TREAD_GAP = 0.03  # half the widest gap within a patch of tread
_WIDEST_STREAK = 0.024
_SHORTEST_STREAK = 0.02
_LONG_STREAK = 0.25  # no lone rib is straight for so long
_SHORTEST_RULER = 0.25
_NEAREST_RULER = 0.09  # to the middle line: nearer, a straight edge is one of a hollow in the tread
_WIDEST_RULER = 0.15
_STRAIGHT = 0.87  # of a ruler's edge is true to a pixel; of a row of lugs, under 0.8
_RULER_CLEARANCE = 0.02  # a rail of the tread lies closer to the rest


def streaks(ink: Mask, sole: Outlines) -> Mask:
    """Lone thin straight lines that point away from the sole, or are too long for ribs."""
    length, centre = sole.size[0, 1], sole.centre[0]
    margin = int(_TREAD_GAP * length) + 2
    patches = _shrunk(grown(np.pad(ink, margin), _TREAD_GAP * length), _TREAD_GAP * length)
    half = _WIDEST_STREAK * length / 2
    body = grown(_shrunk(patches, half), half + 1)
    labels, _ = ndimage.label((patches & ~body)[margin:-margin, margin:-margin], np.ones((3, 3)))
    found, everywhere = np.zeros_like(ink), points_of(np.ones_like(ink))
    for line in regionprops(labels):
        if line.axis_major_length < _SHORTEST_STREAK * length:
            continue
        along = np.array([np.sin(line.orientation), np.cos(line.orientation)])
        outward = np.array(line.centroid[::-1]) - centre
        points_away = abs(along @ outward) > 0.7 * np.hypot(*outward)
        widest = min(_WIDEST_STREAK * length, line.axis_major_length / 1.5)
        if line.axis_minor_length < widest and (
            points_away or line.axis_major_length > _LONG_STREAK * length
        ):
            # Its foot is lost in the patch from which it starts.
            offsets = np.abs((everywhere - line.centroid[::-1] - 0.5) @ _axes(along))
            extent = [line.axis_major_length / 2 + _TREAD_GAP * length, half]
            found |= (offsets < extent).all(axis=1).reshape(ink.shape)
    return found & ink & ~grown(_shrunk(ink, half), half + 1)


def rulers_beside(ink: Mask, choice: SoleInk) -> Mask:
    """Strips with a straight edge that lie apart along the sole, as a scale laid in its arch."""
    sole = choice.outline
    length, centre = sole.size[0, 1], sole.centre[0]
    normal = np.arctan2(*sole.along[0, ::-1]) + np.pi / 2
    votes, angles, offsets = hough_line(
        ink & ~ndimage.binary_erosion(ink), normal + np.linspace(-0.3, 0.3, 137)
    )
    _, angles, offsets = hough_line_peaks(
        votes,
        angles,
        offsets,
        min_distance=1,
        min_angle=3,
        threshold=_SHORTEST_RULER * length / 4,
        num_peaks=40,
    )
    found, everywhere = np.zeros_like(ink), points_of(np.ones_like(ink))
    pieces, _ = ndimage.label(ink, np.ones((3, 3)))
    stations = np.arange(-round(0.6 * length), round(0.6 * length))
    depths = np.arange(-round(_RULER_CLEARANCE * length), round(_WIDEST_RULER * length))
    places = np.stack(np.meshgrid(depths, stations), axis=-1).reshape(-1, 2)
    for angle, offset in zip(angles, offsets, strict=True):
        outward = np.array([np.cos(angle), np.sin(angle)])
        away = offset - (centre - 0.5) @ outward
        foot, axes = centre + away * outward, _axes(np.copysign(1, away) * outward)
        strip = values_at(ink, foot + places @ axes.T).reshape(len(stations), -1)
        run, straight = _straight_run(strip, depths)
        if (
            abs(away) < _NEAREST_RULER * length
            or len(run) < _SHORTEST_RULER * length
            or straight < 0.5
        ):
            continue
        depth, station = ((everywhere - foot) @ axes).T
        first, last = stations[run[[0, -1]]] + [-1, 1]
        inside = (station > first) & (station < last) & (depth > -4) & (depth < depths[-1])
        inside = inside.reshape(ink.shape)
        # Tread can be nearly straight too. A ruler spoils the outline, or else is plainly one.
        detached = np.isin(pieces, pieces[ink & inside]).sum() < 1.2 * (ink & inside).sum()
        plain = straight > _STRAIGHT and detached and abs(first + last) / 2 < length / 4
        if _gain_without(inside, choice) > (-1.5 if plain else 5):
            found |= inside
    return found


def _straight_run(strip: Mask, depths: np.ndarray) -> tuple[np.ndarray, float]:
    """The stations of what lies along depth 0 in ``[station, depth]``, clear of the sole.

    Also the share of them at which its edge is just there.
    """
    edge = strip[:, abs(depths) <= 1].any(axis=1) & ~strip[:, depths == -3][:, 0]
    if not edge.any():
        return np.flatnonzero(edge), 0.0
    stretches, _ = ndimage.label(ndimage.maximum_filter(strip[:, depths > -3].any(axis=1), 3))
    run = np.flatnonzero(stretches == np.bincount(stretches, edge).argmax())
    clear = (~strip[run][:, depths <= -3].any(axis=1)).mean() > 0.5
    return run, float(edge[run].mean()) * clear


def _gain_without(strip: Mask, choice: SoleInk) -> float:
    """How much the outline's misfit falls without this strip, if most of the sole is left."""
    rest = choice.ink & ~strip
    if rest.sum() < 0.75 * choice.ink.sum():
        return -np.inf
    rim = points_of(rest & ~ndimage.binary_erosion(rest))
    return float(choice.misfit - reference().misfit(Outlines.around(rim))[0])


def _axes(direction: Floats) -> Floats:
    """A unit vector and its normal, as columns."""
    return np.column_stack([direction, direction[::-1] * [-1, 1]])


def grown(mask: Mask, radius: float) -> Mask:
    """The pixels within this distance of a mask."""
    return ndimage.distance_transform_edt(~mask) <= radius if mask.any() else mask


def _shrunk(mask: Mask, radius: float) -> Mask:
    return ~grown(~mask, radius)
