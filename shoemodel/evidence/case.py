"""From a scene print, a test impression and their marks to the weight of the evidence."""

import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from shoemodel.core.precision import Threads
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.files.folders import without_folders
from shoemodel.data.files.hashes import hashes_by_name
from shoemodel.data.frame import DEFAULT_LENGTH_MM, cell_size_mm
from shoemodel.data.shoes import Print
from shoemodel.errors import InputError, ShoemodelWarning, require_seed, warn
from shoemodel.evidence.assumptions import Assumptions
from shoemodel.evidence.case_result import Case
from shoemodel.evidence.correspondence import Correspondence
from shoemodel.evidence.importance.weights import compile_for
from shoemodel.evidence.likelihood_ratio import likelihood_ratio
from shoemodel.evidence.match_probability import examiners_factor, match_probability
from shoemodel.evidence.rule import LIMITS, MatchRule
from shoemodel.evidence.scene import as_fits, check_contact, check_marks
from shoemodel.inference.fit import Fit
from shoemodel.models.loading import shipped_fit
from shoemodel.models.registry import SHIPPED
from shoemodel.scans.alignment.align import align
from shoemodel.scans.alignment.result import Alignment
from shoemodel.scans.options import MARK_OPTIONS, Options, checked
from shoemodel.scans.prepare import prepare_with
from shoemodel.scans.prepared import PreparedPrint
from shoemodel.scans.refusal import RefusedScanError
from shoemodel.scans.scene_marks import FramedScene, SceneMarks

_SLACK_SDS = 2.0  # of the alignment's error
_LEVER_MM = 100.0  # at which a turn moves a mark as far as the slide does
_MOST_ERROR_MM = 20.0
_TREADS_DIFFER = (
    "Where the landmarks put the print, the treads are not seen to agree. If the overlay shows "
    "that they are one tread, give --same-tread."
)
_MARK_FLAG = re.compile("--(" + "|".join(name.replace("_", "-") for name in MARK_OPTIONS) + r")\b")


def case(
    scene: PathLike,
    impression: PathLike,
    *,
    marks: PathLike,
    shoe_marks: PathLike,
    foot: str,
    fit: Fit | Sequence[Fit] | None = None,
    rule: MatchRule | None = None,
    landmarks: PathLike | ArrayLike | None = None,
    same_tread: bool = False,
    same_scale: bool = False,
    scale: float | None = None,
    scene_mask: PathLike | None = None,
    scene_crop: Sequence[float] | None = None,
    scene_options: Mapping[str, Any] | None = None,
    impression_options: Mapping[str, Any] | None = None,
    position_error_mm: float | None = None,
    detection_rate: float | None = None,
    spurious_marks: float | None = None,
    count: int | None = None,
    class_probability: float | None = None,
    wear_probability: float | None = None,
    seed: int = 0,
) -> Case:
    """Place a scene print on the suspect's test impression, pair the marks, and weigh them.

    The contact surface, the frame and the length come from the impression. The scene print gives
    only its marks and the part that it shows. ``write_case`` writes the result and its report.

    Args:
        scene: A picture of the scene print.
        impression: A clean picture of the whole sole's print.
        marks: Every mark seen on the scene print, in any format that ``prepare`` reads.
        shoe_marks: All the shoe's accidentals, marked on the impression.
        foot: "left" or "right": whose print the impression is, as it would look on the ground.
        fit: By default both shipped fits, of which the cautious figure leads.
        rule: When the shoe matches; None gives ``MatchRule()``. Its slack is widened by the
            alignment's error.
        landmarks: As for ``align``.
        same_tread: You have judged the treads to be the same, so landmarks may place a print that
            is too faint for them to be seen to agree.
        same_scale: As for ``align``.
        scale: As for ``align``.
        scene_mask: As for ``align``.
        scene_crop: As for ``align``.
        scene_options: How to read ``marks``: ``prepare``'s ``label``, ``y_up``, ``marks_unit``,
            ``marks_columns`` and ``marks_orientation``, and ``ppi`` for marks in millimetres.
        impression_options: Any other arguments of ``prepare``, for the impression.
        position_error_mm: As for ``likelihood_ratio``.
        detection_rate: As for ``likelihood_ratio``.
        spurious_marks: As for ``likelihood_ratio``.
        count: As for ``match_probability``. It serves the ratio too.
        class_probability: As for ``match_probability``.
        wear_probability: As for ``match_probability``.
        seed: For the random numbers, from 0 to 2^32 - 1.

    Raises:
        InputError: On bad input, which a print that cannot be placed is not.
    """
    rule = MatchRule() if rule is None else rule
    if type(rule) is not MatchRule:
        raise InputError(f"rule is {rule!r}; give a MatchRule.")
    rates = Assumptions(position_error_mm, detection_rate, spurious_marks, count=count).stated
    asked: dict[str, Any] = {"count": count, "seed": require_seed(seed)}
    factors: Any = {"class_probability": class_probability, "wear_probability": wear_probability}
    factors = {name: examiners_factor(name, value) for name, value in factors.items()}
    placing: dict[str, Any] = {"landmarks": landmarks, "same_scale": same_scale, "scale": scale}
    placing |= {"scene_mask": scene_mask, "scene_crop": scene_crop}
    fits = [shipped_fit(model) for model in SHIPPED] if fit is None else as_fits(fit)

    with _naming_flags(for_scene=True):
        reading = _options(foot, "scene_options", scene_options, (*MARK_OPTIONS, "ppi"))
        drawn = SceneMarks.read(Path(marks), Path(scene), reading)
    with _naming_flags(for_scene=False):
        names = [one.name for one in fields(Options) if one.name != "foot"]
        options = _options(foot, "impression_options", impression_options, names)
        known = prepare_with(Path(impression), Path(shoe_marks), options)
    known = known.with_warnings(_flags(text, for_scene=False) for text in known.warnings)
    size: Any = {"length_mm": options.length_mm} if options.length_mm else {"ppi": options.ppi}
    with Threads(1) as pool:
        pool.map(compile_for, fits)  # a failure here comes again where the fit is used
        alignment = align(scene, impression, **size, **placing)
    if alignment.placed and not (alignment.tread_agrees or same_tread):
        alignment = replace(alignment, placed=False, transform=None, reason=_TREADS_DIFFER)

    given = (scene, marks, impression, shoe_marks, landmarks, scene_mask, options.mask)
    inputs = tuple(Path(path).resolve() for path in given if isinstance(path, str | os.PathLike))
    record = {
        "foot": options.foot,
        "same_tread": same_tread or None,
        **vars(rule),
        **rates,
        **asked,
        **factors,
    }
    record |= _changed(reading, "scene") | _changed(options, "impression") | alignment.options
    result = Case(alignment, known, _set(record), hashes_by_name(inputs), inputs)
    if not alignment.placed:
        return result

    error = min(alignment.error_mm or 0.0, _MOST_ERROR_MM)
    rule = _allowing_for(error, rule)
    with _naming_flags(for_scene=True):
        placement, framed = _placement_with_most_pairs(drawn, alignment, known, fits, rule)
    notes = [_flags(without_folders(note, inputs), for_scene=True) for note in framed.notes]
    notes = [*known.warnings, *alignment.warnings, *notes, *_about(alignment, placement)]
    scene_print = Print(
        known.contact, framed.marks, known.length_mm, known.visible, result.sources, notes
    )
    asked["placements"] = 1 + len(alignment.rivals)
    match = match_probability(fits, scene_print, rule, suspect=known, **asked, **factors)
    ratio = likelihood_ratio(
        fits,
        scene_print,
        known,
        shared_error=True,
        alignment_error_mm=error,
        shown=framed.shown,
        **rates,  # type: ignore[arg-type]
        **asked,
    )
    return replace(
        result, match=match, likelihood_ratio=ratio, shown=framed.shown, placement=placement
    )


def _allowing_for(error_mm: float, rule: MatchRule) -> MatchRule:
    slide = _SLACK_SDS * error_mm
    more = {"slack_mm": slide, "slack_degrees": math.degrees(slide / _LEVER_MM)}
    wider = {
        name: min(math.ceil(10 * (getattr(rule, name) + value)) / 10, LIMITS[name][1])
        for name, value in more.items()
    }
    return MatchRule(rule.radius_mm, rule.missing, **wider)


def _placement_with_most_pairs(
    drawn: SceneMarks, alignment: Alignment, known: PreparedPrint, fits: list[Fit], rule: MatchRule
) -> tuple[int, FramedScene]:
    """Among those that the tread allows. The figures then pay for every one of them."""
    assert alignment.transform is not None
    cell_mm, found, refusals = cell_size_mm(known.length_mm or DEFAULT_LENGTH_MM), [], []
    for number, matrix in enumerate((alignment.transform, *alignment.rivals)):
        try:
            framed = drawn.framed(alignment, matrix, known)
            _check(drawn.path, Print(known.contact, framed.marks, visible=known.visible), fits)
        except InputError as error:
            refusals.append(error)
            continue
        pairs = Correspondence.of(rule, framed.marks, known.marks, cell_mm).paired
        found.append((pairs, number, framed))
    if not found:
        raise refusals[0]
    return max(found, key=lambda one: one[0])[1:]


def _check(path: Path, scene_print: Print, fits: list[Fit]) -> None:
    for fit in fits:
        check_contact(fit, scene_print)
        try:
            check_marks(fit, scene_print)
        except InputError as error:
            cause = str(error).partition(". Check")[0]
            raise InputError(
                f"{path}: in the impression's frame: {cause}. Check the alignment, or leave the "
                "mark out."
            ) from None


def _about(alignment: Alignment, placement: int) -> list[str]:
    notes = []
    if alignment.mirrored:
        notes.append(
            "The scene print was mirrored to fit the impression. That is right for a lift or a "
            "reversed picture. Otherwise the print is from the other foot, and not from this shoe."
        )
    if placement:
        notes.append(
            f"The marks pair best at rival placement {placement}, not at the one in the overlay, "
            "and the figures are for it. Landmarks would settle which is right."
        )
    return notes


def _options(
    foot: str, name: str, given: Mapping[str, Any] | None, known: Sequence[str]
) -> Options:
    for unknown in sorted(set(given or ()) - set(known))[:1]:
        raise InputError(f"{name} has {unknown!r}; choose from {', '.join(known)}.")
    return checked(foot=foot, **(given or {}))


def _changed(options: Options, picture: str) -> dict[str, Any]:
    """Under the names of the command's flags."""
    usual, found = vars(Options(options.foot)), {}
    for name, value in vars(options).items():
        if value != usual[name]:
            flag = _flags(f"--{name.replace('_', '-')}", for_scene=picture == "scene")
            found[flag[2:].replace("-", "_")] = value.name if isinstance(value, Path) else value
    return found


def _set(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _flags(text: str, *, for_scene: bool) -> str:
    """The readers name ``prepare``'s flags, and a case has two sets of some."""
    if for_scene:
        return text.replace("--ppi", "--marks-ppi")
    return _MARK_FLAG.sub(r"--shoe-\1", text).replace("overlay.png", "impression/overlay.png")


@contextmanager
def _naming_flags(*, for_scene: bool) -> Iterator[None]:
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ShoemodelWarning)
            yield
    except RefusedScanError as refusal:
        raise RefusedScanError(_flags(str(refusal), for_scene=for_scene), refusal.picture) from None
    except InputError as error:
        raise InputError(_flags(str(error), for_scene=for_scene)) from None
    finally:
        for one in caught:
            warn(_flags(str(one.message), for_scene=for_scene), one.category)
