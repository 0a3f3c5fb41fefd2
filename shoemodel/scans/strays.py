"""Ink that lies close enough to a sole to pass for tread: scanner streaks and small rulers."""

import numpy as np
from scipy import ndimage
from skimage.measure import regionprops
from skimage.transform import hough_line, hough_line_peaks

from shoemodel.data.frame import Mask, values_at
from shoemodel.scans.outline import Floats, Outlines, points_of
from shoemodel.scans.pieces import Choice
from shoemodel.scans.reference import reference

# Lengths are shares of the sole's length.
_TREAD_GAP = 0.03  # half the widest gap within a patch of tread
_WIDEST_STREAK = 0.024
_SHORTEST_STREAK = 0.02
_LONG_STREAK = 0.25  # no lone rib is straight for so long
_SHORTEST_RULER = 0.2
_WIDEST_RULER = 0.15
_CHEQUER = 0.045  # a little over the centimetre of a chequered scale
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
        widest = min(_WIDEST_STREAK * length, line.axis_major_length / 2)
        if line.axis_minor_length < widest and (
            points_away or line.axis_major_length > _LONG_STREAK * length
        ):
            # Its foot is lost in the patch from which it starts.
            offsets = np.abs((everywhere - line.centroid[::-1] - 0.5) @ _axes(along))
            extent = [line.axis_major_length / 2 + _TREAD_GAP * length, half]
            found |= (offsets < extent).all(axis=1).reshape(ink.shape)
    return found & ink & ~grown(_shrunk(ink, half), half + 1)


def rulers_beside(ink: Mask, choice: Choice) -> Mask:
    """Strips with a straight edge that lie apart along the sole, as a scale laid in its arch."""
    sole = choice.outline
    length, centre = sole.size[0, 1], sole.centre[0]
    normal = np.arctan2(*sole.along[0, ::-1]) + np.pi / 2
    votes = hough_line(ink & ~ndimage.binary_erosion(ink), normal + np.linspace(-0.3, 0.3, 137))
    _, angles, offsets = hough_line_peaks(
        *votes, min_distance=1, min_angle=3, threshold=_SHORTEST_RULER * length / 3, num_peaks=40
    )
    found, everywhere = np.zeros_like(ink), points_of(np.ones_like(ink))
    stations = np.arange(-round(0.6 * length), round(0.6 * length))
    depths = np.arange(-round(_RULER_CLEARANCE * length), round(_WIDEST_RULER * length))
    places = np.stack(np.meshgrid(depths, stations), axis=-1).reshape(-1, 2)
    for angle, offset in zip(angles, offsets, strict=True):
        outward = np.array([np.cos(angle), np.sin(angle)])
        away = offset - (centre - 0.5) @ outward
        foot, axes = centre + away * outward, _axes(np.copysign(1, away) * outward)
        strip, pictured = (
            values_at(image, foot + places @ axes.T).reshape(len(stations), -1)
            for image in (ink, np.ones_like(ink))
        )
        if abs(away) > 0.05 * length and (run := _ruler_in(strip, pictured, depths, length)):
            depth, station = ((everywhere - foot) @ axes).T
            first, last = stations[run][[0, -1]]
            inside = (station > first) & (station < last) & (depth > -4) & (depth < depths[-1])
            if _is_no_tread(inside := inside.reshape(ink.shape), ink, choice):
                found |= inside
    return found


def _is_no_tread(strip: Mask, ink: Mask, choice: Choice) -> bool:
    """Tread can be straight too. A ruler spoils the outline, or is detached and no help to it."""
    rest = choice.ink & ~strip
    if rest.sum() < 0.75 * choice.ink.sum():
        return False
    rim = points_of(rest & ~ndimage.binary_erosion(rest))
    gain = choice.misfit - reference().misfit(Outlines.around(rim))[0]
    pieces, _ = ndimage.label(ink, np.ones((3, 3)))
    detached = np.isin(pieces, pieces[ink & strip]).sum() < 1.05 * (ink & strip).sum()
    return bool(gain > (-1.5 if detached else 5))


def _ruler_in(strip: Mask, pictured: Mask, depths: np.ndarray, length: float) -> slice | None:
    """The stations of a ruler in ``[station, depth]`` whose edge is at depth 0."""
    edge = strip[:, abs(depths) <= 1].any(axis=1) & ~strip[:, depths == -3][:, 0]
    # A rim curves on into the rest of the tread, whereas a ruler ends.
    stretches, count = ndimage.label(ndimage.maximum_filter(strip[:, depths > -3].any(axis=1), 3))
    if not count:
        return None
    run = np.flatnonzero(stretches == np.bincount(stretches, edge)[1:].argmax() + 1)
    chequered = ndimage.binary_closing(np.pad(edge[run], 1), np.ones(round(_CHEQUER * length)))
    breadth = (strip | ~pictured)[run][:, (depths >= 0) & (depths < 8)].sum(axis=1).mean()
    is_ruler = (
        len(run) >= _SHORTEST_RULER * length
        and edge[run].mean() > 0.4
        and (chequered[1:-1] | edge[run]).mean() > 0.85
        and (~strip[run][:, depths <= -3].any(axis=1)).mean() > 0.5
        and breadth > 4.5  # more than a lone line, unless the picture's edge hides the rest
    )
    return slice(max(run[0] - 1, 0), run[-1] + 2) if is_ruler else None


def _axes(direction: Floats) -> Floats:
    """A unit vector and its normal, as columns."""
    return np.column_stack([direction, direction[::-1] * [-1, 1]])


def grown(mask: Mask, radius: float) -> Mask:
    """The pixels within this distance of a mask."""
    return ndimage.distance_transform_edt(~mask) <= radius if mask.any() else mask


def _shrunk(mask: Mask, radius: float) -> Mask:
    return ~grown(~mask, radius)
