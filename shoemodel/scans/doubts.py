"""What to tell the user when a result may be wrong, each with the flag that settles it."""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import HEEL_Y, TOE_Y, WIDTH, Mask
from shoemodel.errors import InputError
from shoemodel.scans.image import Scan
from shoemodel.scans.options import Options
from shoemodel.scans.reference import reference, silhouette, surface_figures
from shoemodel.scans.sole import Sole

GIVE_ENDS = "give --heel X,Y and --toe X,Y"
# JESA's 336 outlines have misfits up to 45, and log odds for the right end from 2.3 upward.
_ODD_OUTLINE, _NO_SOLE = 55.0, 120.0
_SURE_OF_TOE = 1.5
_SURE_OF_ARCH = 1.5
_FIGURES = {
    "cover": "contact covers {:.0%} of its outline, against {:.0%} to {:.0%}",
    "edge": "{:.0%} of its contact cells are at an edge, against {:.0%} to {:.0%}",
    "width": "its width is {:.0%} of its length, against {:.0%} to {:.0%}",
}


def about_placement(scan: Scan, sole: Sole, options: Options, seen: Mask) -> list[str]:
    """Doubts about an automatic placement. ``seen`` is the part of the frame on the sheet."""
    if sole.misfit is None or sole.toe_log_odds is None or sole.arch_log_odds is None:
        return []
    remedy = f"If the print is partial, {GIVE_ENDS}; if other things are near it, --crop or --mask."
    # Part of a partial print can be cut to something like a sole, by leaving out the rest.
    if sole.misfit > (_ODD_OUTLINE if sole.crowded or sole.has_rival else _NO_SOLE):
        raise InputError(f"{scan.path}: nothing in it has the outline of a whole sole. {remedy}")
    doubts = []
    if sole.misfit > _ODD_OUTLINE:
        doubts.append(f"the outline is unlike a whole sole's. Check overlay.png. {remedy}")
    if sole.speckled:
        doubts.append(
            "is strewn with specks, which count as contact within the outline and may shift it. "
            "Check overlay.png; --mask leaves parts out."
        )
    elif sole.crowded:
        doubts.append(f"ink close to the sole was left out. If it is tread, {GIVE_ENDS}.")
    if sole.has_rival:
        doubts.append("holds more than one sole. Check overlay.png, and choose with --crop.")
    if sole.toe_log_odds < _SURE_OF_TOE:
        doubts.append(f"unsure which end is the toe. Check overlay.png; if wrong, {GIVE_ENDS}.")
    elif sole.arch_log_odds < -_SURE_OF_ARCH:
        doubts.append(_other_foot(options))
    at_edge = ndimage.binary_dilation(sole.contact(), iterations=2) & ~seen
    for end, rows in (("heel", at_edge[: int(HEEL_Y) + 1]), ("toe", at_edge[int(TOE_Y) :])):
        if rows.any(axis=0).sum() >= 20:
            doubts.append(
                f"the print runs off the sheet at the {end}, so the sole may be longer than it "
                f"seems. If so, {GIVE_ENDS}."
            )
    return [f"{scan.path}: {doubt}" for doubt in doubts]


def about_given_ends(scan: Scan, contact: Mask, options: Options) -> list[str]:
    """Doubts about a whole sole that the user placed."""
    mirrored = np.roll(contact[:, ::-1], round(2 * reference().centre_x - WIDTH), axis=1)
    views = np.array([[silhouette(c[::way]) for c in (contact, mirrored)] for way in (1, -1)])
    toe, arch = reference().log_odds(views)
    if toe < -_SURE_OF_TOE:
        return [f"{scan.path}: the sole looks upside down. Check that --heel is not the toe."]
    return [f"{scan.path}: {_other_foot(options)}"] if arch < -_SURE_OF_ARCH else []


def _other_foot(options: Options) -> str:
    other = "left" if options.foot == "right" else "right"
    return (
        f"the arch came out on the left, so this looks like the {other} foot's print. It was "
        "taken as given. Check --foot, and --mirrored (a sole's photograph, a flipped lift)."
    )


def about_surface(scan: Scan, contact: Mask, visible: Mask | None) -> list[str]:
    """Say if a surface falls outside the range of JESA's, on which the shipped fits were made."""
    ranges = reference().ranges
    odd = [
        _FIGURES[name].format(value, *ranges[name])
        for name, value in surface_figures(contact, visible).items()
        if not ranges[name][0] <= np.round(value, 3) <= ranges[name][1]
    ]
    if not odd:
        return []
    return [
        f"{scan.path}: the surface is unlike the JESA soles that the shipped model was fitted on: "
        f"{'; '.join(odd)}. Check overlay.png, and treat match probabilities with caution."
    ]
