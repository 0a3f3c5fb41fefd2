"""Completing a sole with the slight ink at its edge, on which its length may rest."""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import Mask
from shoemodel.scans.outline import Outlines, points_of
from shoemodel.scans.pieces import SoleInk, shape_cost
from shoemodel.scans.reference import reference
from shoemodel.scans.sheets import hull_of
from shoemodel.scans.strays import grown

# Lengths are shares of the sole's length.
_SMALLEST_STUD = 0.006
_LEAST_ADDED = 0.015  # a cluster with less than this squared could be a few specks of dust
_FARTHEST_STUD = 0.07
_FAINT_GAP, _STUD_GAP = 0.012, 0.1
_FAINT_SLACK, _STUD_SLACK = 1.0, 4.0  # log probability that the outline may lose by each


def completed(choice: SoleInk, plain: Mask, faint: Mask) -> SoleInk:
    """Add the ``faint`` tread that adjoins the sole, and studs of ``plain`` ink near its ends.

    Both are too slight to be chosen by their weight, so they count if they suit the outline.
    """
    length = choice.outline.size[0, 1]
    joined, _ = ndimage.label(grown(faint | choice.ink, _FAINT_GAP * length / 2))
    adjoining = faint & np.isin(joined, joined[choice.ink])
    choice = _with_those_that_suit(
        choice, adjoining & ~hull_of(choice.ink), _FAINT_GAP, _FAINT_SLACK
    )
    if choice.speckled:
        return choice
    labels, _ = ndimage.label(plain & ~choice.ink, np.ones((3, 3)))
    areas = np.bincount(labels.ravel())
    near = np.bincount(labels.ravel(), grown(hull_of(choice.ink), _FARTHEST_STUD * length).ravel())
    studs = (areas >= (_SMALLEST_STUD * length) ** 2) & (near > areas / 2)
    studs[0] = False
    return _with_those_that_suit(choice, studs[labels], _STUD_GAP, _STUD_SLACK)


def _with_those_that_suit(choice: SoleInk, extra: Mask, gap: float, slack: float) -> SoleInk:
    """Try each cluster of ``extra``, the largest first."""
    length = choice.outline.size[0, 1]
    labels = ndimage.label(grown(extra, gap * length / 2))[0] * extra
    areas = np.bincount(labels.ravel())[1:]
    large = (areas >= (_LEAST_ADDED * length) ** 2).sum()
    for label in np.argsort(-areas, kind="stable")[: min(large, 20)] + 1:
        cluster = labels == label
        outline = Outlines.around(np.vstack([choice.outline.corners[0], points_of(cluster)]))
        misfit = reference().misfit(outline)[0]
        if shape_cost(misfit) < shape_cost(choice.misfit) + slack:
            choice = SoleInk(choice.ink | cluster, outline, misfit, choice.speckled)
    return choice
