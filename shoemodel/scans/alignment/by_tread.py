"""Placing a print by its tread, and deciding whether to believe the placement."""

import numpy as np

from shoemodel.scans.alignment.agreement import agreement_of
from shoemodel.scans.alignment.finding import LEAST_SCORE, Finding
from shoemodel.scans.alignment.pictures import Impression, Scene
from shoemodel.scans.alignment.search import EXTENTS, FINE, Search, pose_of

_MOST_RIVALS = 12
_LEAST_ERROR = 0.4  # units


def place_by_tread(scene: Scene, impression: Impression, scale: float | None) -> Finding:
    """``scale`` is the impression's pixels to one of the scene's, in the files."""
    search = Search(scene, impression)
    as_filed = impression.to_upright @ np.linalg.inv(impression.scan.to_scan) @ scene.scan.to_scan
    same, angle = pose_of(as_filed, scene.centre)
    least, most = np.array(EXTENTS) / scene.extent
    if scale is not None:
        least, most = same * scale * 0.98, same * scale * 1.04
    found = search.everywhere(least, most)
    if least <= same * (scale or 1) <= most:
        found += search.near(same * (scale or 1), angle, 0.1 if scale is None else 0.02, 0.2)
    found = search.distinct(found, 40)
    found += search.near(*pose_of(found[0].matrix, scene.centre), 0.04, 0.06, peaks=4)
    best, *others = search.distinct(found, 40)
    if best.score < LEAST_SCORE:
        return Finding(
            best,
            "No placement fits better than another tread could by chance. If the treads are the "
            "same, give --landmarks, crop or mask the scene to its clear part, or state the scale.",
        )
    rivals = tuple(other for other in others if other.score > 0.9 * best.score)
    if len(rivals) > _MOST_RIVALS:
        return Finding(best, "The tread repeats, and fits in too many places. Give --landmarks.")
    agreement = agreement_of(best, search.refiner(FINE))
    error = float(np.hypot(_LEAST_ERROR, agreement.misfit))
    notes = [f"the tread repeats, and fits about as well in {len(rivals)} other places."]
    return Finding(best, None, rivals, error, agreement.where, tuple(notes[: len(rivals)]), True)
