"""Finding the sole in a scan, and laying it in the frame."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import Mask, Points
from shoemodel.scans import ink, transform
from shoemodel.scans.image import Grey, resize
from shoemodel.scans.outline import Floats, Outlines, points_of
from shoemodel.scans.pieces import Choice, choose_sole, large_pieces, shape_cost
from shoemodel.scans.reference import CELL, reference, silhouette
from shoemodel.scans.sheets import Sheet, box_of, candidate_sheets, hull_of, roughness

CONTACT_SHARE = 0.42  # of a cell that must be inked, after smoothing
SMOOTHING = 0.35  # cell widths
_SEARCH_SIDE = 480  # pixels of the scan's long side, while sheets are compared
_SOLE_PIXELS = 500  # pixels of the sole's length, while its outline is settled
_MOST_OF_SHEET = 0.85  # above this, the "sheet" is a plain sole and the "ink" its grooves
_WORTH_OF_SIZE = 15.0  # log probability for each e-fold of a candidate's area
_MARGIN = 0.012  # sole lengths beyond the outline in which fine tread still counts


@dataclass(frozen=True)
class Sole:
    """A sole in a working image. The log odds are None where the user placed it."""

    to_grid: Floats
    inked: Grey  # all the ink on the sheet, from 0 to 1
    taken: Mask  # the part of the image that is taken for the sole
    sheet: Mask
    light_on_dark: bool
    misfit: float | None = None
    toe_log_odds: float | None = None
    arch_log_odds: float | None = None

    @property
    def length(self) -> float:
        """In working pixels."""
        return 1 / float(np.linalg.norm(self.to_grid[:2, 0] * CELL))

    def contact(self) -> Mask:
        return _contact(self.inked * self.taken, self.to_grid)


def find_sole(grey: Grey, allowed: Mask, mirror: bool, light: bool | None) -> Sole | None:
    """The most sole-like ink within ``allowed``, toe up. None if there is no ink."""
    small, small_allowed = _shrink(grey, allowed)
    found = [_search(small, sheet) for sheet in candidate_sheets(small, small_allowed, light)]
    if not any(found):
        return None
    _, sheet, rough = min(filter(None, found), key=lambda entry: entry[0])

    # Again at a scale that the sole sets, so that the scan's size and margins no longer matter.
    contrast = ink.contrast_on(grey, sheet)
    level = ink.full_ink(contrast[resize(hull_of(rough.ink), grey.shape) > 0.5])
    if not level:
        return None
    inked = ink.inked(contrast, level)
    length = rough.outline.size[0, 1] * max(grey.shape) / max(small.shape)
    zoom = min(_SOLE_PIXELS / length, 4 * _SOLE_PIXELS / max(grey.shape))
    shape = tuple(round(side * zoom) for side in grey.shape)
    choice = choose_sole(_solid(resize(inked, shape), length * zoom), length * zoom)
    if choice is None:
        return None
    taken = _widen(choice.ink, _MARGIN * length * zoom, grey.shape)
    to_choice = np.diag([shape[1] / grey.shape[1], shape[0] / grey.shape[0], 1])

    def laid(turn: bool, mirrored: bool) -> Floats:
        norm = reference()
        return transform.from_outline(
            choice.outline, turn=turn, mirror=mirrored, centre_x=norm.centre_x, lean=norm.lean
        )

    views = np.array(
        [
            [silhouette(_contact(choice.ink, laid(turn, m))) for m in (mirror, not mirror)]
            for turn in (False, True)
        ]
    )
    toe = float((views[0] - views[1]).mean(axis=0) @ reference().toe_weights)
    turn = toe < 0
    arch = float((views[int(turn), 0] - views[int(turn), 1]) @ reference().arch_weights)
    region = resize(sheet.region, grey.shape) > 0.5
    to_grid = laid(turn, mirror) @ to_choice
    return Sole(to_grid, inked, taken, region, sheet.light_on_dark, choice.misfit, abs(toe), arch)


def place_sole(
    grey: Grey, allowed: Mask, mirror: bool, light: bool | None, ends: Points
) -> Sole | None:
    """The ink where a sole with this heel and toe would lie. None if there is none."""
    to_grid = transform.from_ends(ends[0], ends[1], mirror)
    length = float(np.hypot(*(ends[1] - ends[0])))
    room = room_for_sole(transform.apply(to_grid, points_of(np.ones(grey.shape, bool))))
    room = room.reshape(grey.shape)
    small, small_allowed = _shrink(grey, allowed)
    sheet = _sheet_under(small, small_allowed, light, resize(room, small.shape) > 0.5)
    region = resize(sheet.region, grey.shape) > 0.5
    contrast = ink.contrast_on(grey, sheet)
    level = ink.full_ink(contrast[room & region])
    if not level:
        return None
    inked = ink.inked(contrast, level)
    pieces = large_pieces(_solid(inked, length), length, room)
    if not pieces.any():
        return None
    taken = _widen(pieces, _MARGIN * length, grey.shape) & room
    return Sole(to_grid, inked, taken, region, sheet.light_on_dark)


def room_for_sole(points: Points, spread: float = 1.0) -> Mask:
    """Which grid points lie in an oval that holds any sole. A ``spread`` of 0 is a usual sole."""
    centre = [reference().centre_x, transform.ENDS[:, 1].mean()]
    half = np.array([0.17, 0.5]) + spread * np.array([0.07, 0.03])
    return (np.abs((points - centre) * CELL / half) ** (3 + spread)).sum(axis=1) <= 1


def _contact(inked: np.ndarray, to_grid: Floats) -> Mask:
    return transform.to_cells(inked, to_grid, SMOOTHING) > CONTACT_SHARE


def _solid(inked: Grey, length: float) -> Mask:
    """The ink that is dense enough to become contact, at the image's own resolution."""
    sigma = np.hypot(SMOOTHING, 12**-0.5) * CELL[0] * length
    return ndimage.gaussian_filter(inked, sigma) > CONTACT_SHARE


def _widen(pieces: Mask, margin: float, shape: tuple[int, ...]) -> Mask:
    distance = ndimage.distance_transform_edt(~hull_of(pieces))
    return resize(distance, shape) <= margin


def _shrink(grey: Grey, allowed: Mask) -> tuple[Grey, Mask]:
    shape = tuple(max(4, round(side * _SEARCH_SIDE / max(grey.shape))) for side in grey.shape)
    return resize(grey, shape), resize(allowed, shape) > 0.5


def _search(grey: Grey, sheet: Sheet) -> tuple[float, Sheet, Choice] | None:
    """The best sole on one sheet, after its cost."""
    contrast = ink.contrast_on(grey, sheet)
    level = ink.full_ink(contrast[sheet.region])
    if not level:
        return None
    # The sole's length is not known yet, but it is most of the sheet's.
    length = 0.75 * Outlines.around(points_of(_rim(sheet.region))).size.max()
    choice = choose_sole(_solid(ink.inked(contrast, level), length), length)
    if choice is None:
        return None
    area = choice.outline.area[0]
    if not sheet.is_whole_scan and area > _MOST_OF_SHEET * sheet.region.sum():
        return None
    return float(shape_cost(choice.misfit) - _WORTH_OF_SIZE * np.log(area)), sheet, choice


def _rim(mask: Mask) -> Mask:
    return mask & ~ndimage.binary_erosion(mask)


def _sheet_under(grey: Grey, allowed: Mask, light: bool | None, room: Mask) -> Sheet:
    """The smallest four-sided sheet that holds most of the detail where the sole is to lie."""
    detail = roughness(grey) ** 2 * (room & allowed)
    *parts, whole = candidate_sheets(grey, allowed, light)
    fitting = [
        sheet
        for sheet in parts
        if detail[sheet.region].sum() >= 0.6 * detail.sum()
        and sheet.region.sum() >= 0.93 * (box_of(sheet.region) & allowed).sum()
    ]
    return min(fitting, key=lambda sheet: sheet.region.sum(), default=whole)
