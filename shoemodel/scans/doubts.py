"""What to tell the user when a result may be wrong, each with the flag that settles it."""

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import WIDTH, Mask, Points, values_at
from shoemodel.errors import InputError, listed
from shoemodel.scans import edges, transform
from shoemodel.scans.contact import Tread
from shoemodel.scans.image import Scan
from shoemodel.scans.options import THRESHOLD, Options
from shoemodel.scans.reference import reference, silhouette, surface_figures
from shoemodel.scans.sole import FoundSole

GIVE_ENDS = "give --heel X,Y and --toe X,Y"
# JESA's 336 outlines have misfits up to 45, and log odds for the right end from 2.3 upward.
_RARE_OUTLINE, _ODD_OUTLINE, _NO_SOLE = 30.0, 55.0, 120.0
_SURE_OF_TOE = 2.0
_SURE_OF_ARCH = 1.5
_BARE_TIP, _THIN_TIP = 0.25, 0.5  # of the ink in the sole's mean row
_BLUNT = 12.0
_MOST_LOST = 0.1  # of the inked cells
_MOST_DUST = 0.03  # of the ground's cells
_INKED_GROUND, _OTHER_TONE = 0.2, 0.5  # of full ink
_FIGURES = {
    "cover": "contact covers {:.0%} of its outline, against {:.0%} to {:.0%}",
    "edge": "{:.0%} of its contact cells are at an edge, against {:.0%} to {:.0%}",
    "width": "its width is {:.0%} of its length, against {:.0%} to {:.0%}",
}


def about_placement(scan: Scan, sole: FoundSole, tread: Tread, options: Options) -> list[str]:
    """Doubts about an automatic placement."""
    if sole.misfit is None or sole.toe_log_odds is None or sole.arch_log_odds is None:
        return []
    remedy = f"If the print is partial, {GIVE_ENDS}; if other things are near it, --crop or --mask."
    # Part of a partial print can be cut to something like a sole, by leaving out the rest.
    cuts = edges.cuts(sole, tread)
    more = sole.crowded or sole.has_rival or edges.ENDS.keys() & cuts
    if sole.misfit > (_ODD_OUTLINE if more else _NO_SOLE):
        raise InputError(f"{scan.path}: nothing in it has the outline of a whole sole. {remedy}")
    doubts = []
    if sole.misfit > _ODD_OUTLINE:
        doubts.append(f"the outline is unlike a whole sole's. Check overlay.png. {remedy}")
    if sole.speckled:
        doubts.append(
            "is strewn with specks, which count as contact within the outline and may shift it. "
            "Check overlay.png; --mask leaves parts out."
        )
    beyond = [] if sole.speckled else edges.ink_beyond(sole, tread)
    if beyond:
        doubts.append(
            f"ink beyond the {' and the '.join(beyond)} was left out, so the sole may be longer "
            f"than it seems. Check overlay.png; if it is tread, {GIVE_ENDS}."
        )
    elif sole.crowded and not sole.speckled:
        doubts.append(f"ink close to the sole was left out. If it is tread, {GIVE_ENDS}.")
    if sole.has_rival:
        doubts.append("holds more than one sole. Check overlay.png, and choose with --crop.")
    # Turning a sole moves its arch to the other side, so the wrong side tells against the toe too.
    wrong_arch = sole.arch_log_odds < -_SURE_OF_ARCH
    if sole.toe_log_odds < _SURE_OF_TOE * (1 + wrong_arch * (sole.misfit > _RARE_OUTLINE)):
        also = " If it is right, check --foot and --mirrored." if wrong_arch else ""
        doubts.append(
            f"unsure which end is the toe. Check overlay.png; if wrong, {GIVE_ENDS}.{also}"
        )
    elif wrong_arch:
        doubts.append(f"{_other_foot(options)} If overlay.png shows it upside down, {GIVE_ENDS}.")
    doubts += _about_edges(sole, tread, sole.misfit, cuts)
    return [f"{scan.path}: {doubt}" for doubt in doubts]


def _about_edges(sole: FoundSole, tread: Tread, misfit: float, cuts: list[str]) -> list[str]:
    doubts = []
    for end in edges.ENDS:
        if end in cuts:
            cause = f"the print runs off the sheet at the {end}"
        elif _is_unfinished(edges.tip_ink(sole, end), edges.bluntness(tread.contact, end), misfit):
            cause = f"the end taken for the {end} may not have printed in full"
        else:
            continue
        doubts.append(f"{cause}, so the sole may be longer than it seems. If so, {GIVE_ENDS}.")
    if "side" in cuts:
        doubts.append(
            "the print runs off the sheet at its side, which may shift it in the frame. Check "
            f"overlay.png; if so, {GIVE_ENDS}."
        )
    return doubts


def _is_unfinished(ink: float, bluntness: float, misfit: float) -> bool:
    """An end is nearly bare, or plainly blunt, or both thinly inked and oddly shaped."""
    odd = bluntness > _BLUNT / 2 or misfit > _RARE_OUTLINE
    return ink < (_THIN_TIP if odd else _BARE_TIP) or bluntness > _BLUNT


def about_ink(scan: Scan, sole: FoundSole, tread: Tread, options: Options) -> list[str]:
    """Doubts about which tone is the print, and about what became of its ink."""
    doubts = []
    ground = sole.sheet & sole.left_out
    tone, other = ("light", "dark") if sole.light_on_dark else ("dark", "light")
    inverted = (ground.any() and np.median(sole.inked[ground]) > _INKED_GROUND) or (
        np.percentile(sole.inked[sole.taken], 5) < -_OTHER_TONE
    )
    noisy = sole.grain > THRESHOLD or _dust(sole, tread, ground) > _MOST_DUST
    if options.ink is None and (inverted or noisy):
        doubts.append(
            f"unsure whether the print is the {tone} tone, as it was taken, or the {other}. Check "
            f"overlay.png: give --ink {other} if the ground is blue, --ink {tone} if the tread is."
        )
    if (noisy or (inverted and options.ink is not None)) and not sole.speckled:
        doubts.append(
            "the ground round the sole looks like ink, so some of the contact may be ground. Check "
            "overlay.png; a higher --threshold takes less, and --mask leaves parts out."
        )
    lost = tread.lost.sum() / (tread.lost | tread.contact).sum()
    if lost > _MOST_LOST:
        doubts.append(
            f"{lost:.0%} of the inked part of the sole gives no contact (purple in overlay.png), "
            "and a mark there would seem too rare. If it is tread, give a --threshold below "
            f"{options.threshold:g}."
        )
    return [f"{scan.path}: {doubt}" for doubt in doubts]


def _dust(sole: FoundSole, tread: Tread, ground: Mask) -> float:
    """The share of the ground that would be contact, in its cleaner patches, clear of labels."""
    cells = transform.to_cells(ground, sole.to_grid) > 0.99
    area, dust = (
        part.reshape(20, 10, 10, 10).sum(axis=(1, 3)) for part in (cells, cells & tread.anywhere)
    )
    shares = dust[area > 50] / area[area > 50]
    return float(np.percentile(shares, 25)) if len(shares) > 10 else 0.0


def about_marks(scan: Scan, sole: FoundSole, tread: Tread, marks: Points) -> list[str]:
    """A mark on ink that gave no contact would make the print seem much rarer than it is."""
    inked = transform.to_cells(tread.traces, sole.to_grid) > 0.1
    stranded = np.flatnonzero(values_at(inked & ~ndimage.maximum_filter(tread.contact, 3), marks))
    if not len(stranded):
        return []
    return [
        f"{scan.path}: some marks (number {listed(map(str, stranded + 1), 5)}) lie on ink that "
        "gives no contact, so they would seem too rare. Check overlay.png; if that ink is tread, "
        f"give a lower --threshold, or if it is orange, {GIVE_ENDS}."
    ]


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
