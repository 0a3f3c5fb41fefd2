"""The parts of a scan that could be the sheet that bears the print.

A ruler's frame, a table top or the corners that a rotation filled in are not part of the sheet.
The ground of a sheet is a large even region, and the print lies within that region's hull.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull
from skimage.draw import polygon2mask

from shoemodel.data.frame import Mask
from shoemodel.scans.image import Grey
from shoemodel.scans.outline import DIRECTIONS, points_of

_LEAST_GROUND = 0.03  # of the scan's area
_MOST_GROUNDS = 4
_EDGES = (0.08, 0.03)  # of the strongest edges: a plain boundary, and white paper on white
_SAME_TONE = 0.15  # of the scan's range of tones


@dataclass(frozen=True)
class Sheet:
    region: Mask
    even: Mask  # the part that is plainly ground
    light_on_dark: bool
    is_whole_scan: bool


def roughness(grey: Grey) -> Grey:
    """The range of tones about each pixel."""
    return ndimage.maximum_filter(grey, 3) - ndimage.minimum_filter(grey, 3)


def candidate_sheets(grey: Grey, allowed: Mask, light: bool | None) -> list[Sheet]:
    """Distinct sheets within ``allowed``, the last all of it. ``light`` is the ink, if known."""
    rough = roughness(grey)
    noise, strong = np.percentile(rough[allowed], [25, 99])
    labels, strict = (
        ndimage.label((rough <= max(3 * noise, share * strong, 1e-4)) & allowed)[0]
        for share in _EDGES
    )
    sheets: list[Sheet] = []
    for ground in (*_grounds(grey, labels, allowed), *_grounds(grey, strict, allowed)):
        region = hull_of(ground) & allowed
        others = [allowed, *(sheet.region for sheet in sheets)]
        if all((region ^ other).sum() > 0.005 * region.sum() for other in others):
            sheets.append(Sheet(region, ground, is_light_on_dark(grey, ground, region), False))
    rim = allowed & ~ndimage.binary_erosion(allowed, iterations=2)
    outer = np.isin(labels, labels[rim]) & (labels > 0)
    sheets.append(Sheet(allowed, outer, is_light_on_dark(grey, outer, allowed), True))
    return sheets if light is None else [replace(sheet, light_on_dark=light) for sheet in sheets]


def hull_of(mask: Mask) -> Mask:
    """The pixels within a mask's convex hull."""
    rim = np.argwhere(mask & ~ndimage.binary_erosion(mask))
    corners = (rim[:, None] + 0.3 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])).reshape(-1, 2)
    return polygon2mask(mask.shape, corners[ConvexHull(corners).vertices])


def box_of(mask: Mask) -> Mask:
    """The pixels within the smallest rectangle, at any angle, round a mask."""
    along = points_of(mask & ~ndimage.binary_erosion(mask)) @ DIRECTIONS.T
    quarter = len(DIRECTIONS) // 4
    extent = np.ptp(along, axis=0)
    best = int(np.argmin(extent[:quarter] * extent[quarter : 2 * quarter]))
    sides = [best, best + quarter]
    everywhere = points_of(np.ones_like(mask)) @ DIRECTIONS[sides].T
    inside = (everywhere >= along[:, sides].min(0)) & (everywhere <= along[:, sides].max(0))
    return inside.all(axis=1).reshape(mask.shape)


def _grounds(grey: Grey, labels: np.ndarray, allowed: Mask) -> Iterator[Mask]:
    """The largest even regions, and pairs of them, since a sole can cut its ground in two."""
    areas = np.bincount(labels.ravel())
    tones = np.bincount(labels.ravel(), grey.ravel()) / np.maximum(areas, 1)
    areas[0] = 0
    largest = np.argsort(-areas)[:_MOST_GROUNDS]
    largest = largest[areas[largest] >= _LEAST_GROUND * allowed.sum()]
    alike = np.abs(tones[largest, None] - tones) <= _SAME_TONE * np.ptp(grey[allowed])
    places = range(len(largest))
    pairs = [[i, j] for i, j in combinations(places, 2) if alike[i, largest[j]]]
    for chosen in [[i] for i in places] + pairs:
        ground = np.isin(labels, largest[chosen])
        # A sole that touches two sides of its sheet cuts off a corner.
        boxed = np.bincount(labels[box_of(ground)], minlength=len(areas))
        corners = alike[chosen[0]] & (areas > 0.002 * allowed.sum()) & (boxed >= 0.98 * areas)
        yield ground | corners[labels]


def is_light_on_dark(grey: Grey, ground: Mask, region: Mask) -> bool:
    """Compare the ground with what borders on it, which uneven lighting does not disturb."""
    if not ground.any():
        return bool(grey[region].mean() > np.median(grey[region]))
    distance, nearest = ndimage.distance_transform_edt(~ground, return_indices=True)
    step = (grey - grey[tuple(nearest)])[(distance <= 4) & region]
    return bool((step * np.abs(step)).sum() > 0)
