"""Measures of a sole's edge: where the sheet cuts it, where it fades, and what lies beyond it."""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import HEEL_Y, TOE_Y, Mask, Points
from shoemodel.scans import transform
from shoemodel.scans.contact import Tread
from shoemodel.scans.image import resize
from shoemodel.scans.outline import Outlines, points_of
from shoemodel.scans.reference import CELL, outline_of, reference
from shoemodel.scans.sole import FoundSole
from shoemodel.scans.strays import grown

# Lengths are shares of the sole's length.
ENDS = {"heel": -1, "toe": 1}
_TIP = 0.05
# A picture cropped tightly round a whole sole touches it along less than these.
_CUT_END, _CUT_SIDE = 0.15, 0.25
_WIDEST_GROOVE = 0.06
_SHEET_EDGE = 0.004
_SOLE_PIXELS = 300
_HALF_WIDTH = 0.17
_FARTHEST = 0.35
_SPECK = 0.008


def cuts(sole: FoundSole, tread: Tread) -> list[str]:
    """Of "heel", "toe" and "side", those at which the ink runs off the sheet."""
    inner = ndimage.minimum_filter(sole.sheet, 2 * round(_SHEET_EDGE * sole.length) + 1)
    inner[[0, -1]] = inner[:, [0, -1]] = False
    x, y = _from_middle(sole, points_of(tread.strokes & sole.taken & ~inner)).T
    found = [end for end, way in ENDS.items() if _span(x[way * y > 0.4]) > _CUT_END]
    sides = (_span(y[(way * x > 0) & (abs(y) <= 0.45)]) for way in (-1, 1))
    return found + ["side"] * (max(sides) > _CUT_SIDE)


def tip_ink(sole: FoundSole, end: str) -> float:
    """The ink in a row of cells at this end, as a share of that in the sole's mean row."""
    rows = transform.to_cells(sole.inked.clip(0, 1) * sole.taken, sole.to_grid).sum(axis=1)
    rows = rows[round(HEEL_Y) : round(TOE_Y)][:: -ENDS[end]]
    return float(rows[: round(_TIP * len(rows))].mean() / rows.mean())


def bluntness(contact: Mask, end: str) -> float:
    """How much the outline's misfit would fall if this end went on to a round tip."""
    outline = outline_of(contact)
    middle = np.array([reference().centre_x, transform.ENDS[:, 1].mean()]) * CELL
    tip = np.array([[-0.035, -0.012], [0, 0], [0.035, -0.012]])
    longer = [
        np.vstack([outline.corners[0], middle + (tip + np.array([x, y])) * [1, ENDS[end]]])
        for x in (-0.05, -0.02, 0.01, 0.04)
        for y in (0.54, 0.58, 0.62, 0.68)
    ]
    least = min(reference().misfit(Outlines.around(points))[0] for points in longer)
    return float(reference().misfit(outline)[0] - least)


def ink_beyond(sole: FoundSole, tread: Tread) -> list[str]:
    """The ends beyond which lies ink that could be more of the sole."""
    zoom = min(1.0, _SOLE_PIXELS / sole.length)
    shape = tuple(max(1, round(side * zoom)) for side in sole.inked.shape)
    length = sole.length * zoom
    left_out = sole.left_out
    # Traces count only as the sole's own ink fading out: farther off they are smudges.
    adjoining = grown(resize(sole.taken, shape) > 0.5, _TIP * length)
    ink = (resize(tread.strokes & left_out & (sole.inked > 0.3), shape) > 0.25) | (
        (ndimage.uniform_filter(resize(tread.traces & left_out, shape), 5) > 0.2) & adjoining
    )
    pieces, _ = ndimage.label(ink, np.ones((3, 3)))
    ink &= np.bincount(pieces.ravel())[pieces] >= (_SPECK * length) ** 2
    cluster = ndimage.label(grown(ink, 0.015 * length))[0][ink]
    x, y = _from_middle(sole, points_of(ink) / zoom).T
    found = []
    for end, way in ENDS.items():
        gap = way * y - 0.5
        ahead = (gap > 0) & (gap < _FARTHEST) & (abs(x) < _HALF_WIDTH)
        # What reaches far to the side is a label, a ruler or the sheet's edge.
        own = (
            ahead
            & (np.bincount(cluster, abs(x) > _HALF_WIDTH) < 0.2 * np.bincount(cluster))[cluster]
        )
        # The farther off it is, the more ink it takes to raise a doubt.
        distance = np.hypot(gap, (abs(x) - _HALF_WIDTH / 3).clip(0))[own]
        if (1 / ((0.01 + 0.12 * distance) * length) ** 2).sum() > 1:
            found.append(end)
    return found


def _from_middle(sole: FoundSole, pixels: Points) -> Points:
    """Across and along the sole from its middle, in sole lengths."""
    middle = [reference().centre_x, transform.ENDS[:, 1].mean()]
    return (transform.apply(sole.to_grid, pixels) - middle) * CELL


def _span(places: np.ndarray) -> float:
    """The length that these places cover, with the tread's grooves bridged."""
    steps = np.diff(np.sort(places))
    return float(steps[steps < _WIDEST_GROOVE].sum())
