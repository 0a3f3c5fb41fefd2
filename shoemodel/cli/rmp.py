"""Give the chance that another shoe with a print's contact surface would match its marks.

A shoe matches when each mark pairs with a different one of its accidentals within the radius; the
shoe may have more. The result is not the chance that any particular shoe made the print.

examples:
  shoemodel rmp print/contact.png print/marks.csv --report report.html
  shoemodel rmp print/contact.png print/marks.csv --fit fit.nc --count 30 --missing 1
  shoemodel rmp print/contact.png print/marks.csv --suspect suspect/marks.csv \\
      --position-error-mm 1 --detection-rate 0.3 --spurious-marks 0.5
"""

import argparse
import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from shoemodel.data.files.atomic import check_writable
from shoemodel.errors import InputError, ShoemodelWarning, warn
from shoemodel.models.registry import SHIPPED

if TYPE_CHECKING:
    from shoemodel.data.shoes import Print
    from shoemodel.inference.fit import Fit

_RATES = ("position_error_mm", "detection_rate", "spurious_marks")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("contact", metavar="CONTACT", help="grid image, 100 by 200, toe up, contact black")
    add("marks", metavar="MARKS", help="table of x,y in grid coordinates, y upward; at most 500")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--fit", metavar="FIT.nc", help="default: both shipped fits; the cautious figure leads")
    source("--model", choices=SHIPPED, help="use only this shipped fit")
    add("--label", metavar="VALUE[,VALUE]", help="which rows of MARKS to take, as for prepare")
    add("--radius-mm", type=float, default=3.0, metavar="R", help="up to 30 (default: 3)")
    add(
        "--length-mm",
        type=float,
        metavar="L",
        help="the sole's length (default: that in print.json beside contact.png, or else 300)",
    )
    add(
        "--count",
        type=int,
        metavar="N",
        help="the other shoe has exactly N accidentals (default: average over the fit's counts)",
    )
    add("--missing", type=int, default=0, metavar="N", help="up to N marks may go unpaired")
    add(
        "--visible",
        metavar="MASK",
        help="grid image, black where a partial print shows (default: any visible.png beside "
        "contact.png)",
    )
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--report", metavar="HTML", help="also write a self-contained report")
    add(
        "--method",
        choices=["importance", "monte-carlo"],
        default="importance",
        help="importance (the default) reaches any probability; monte-carlo counts simulated shoes",
    )
    add("--simulations", type=int, metavar="N", help="shoes for monte-carlo (default: 10000)")

    add = parser.add_argument_group(
        "the examiner's factors, which multiply the result"
    ).add_argument
    add("--class-probability", type=float, metavar="P", help="of the same pattern and size")
    add("--wear-probability", type=float, metavar="P", help="of the same wear, given the class")

    add = parser.add_argument_group(
        "likelihood ratio", "Give all four. MARKS must then hold every mark seen on the print."
    ).add_argument
    add("--suspect", metavar="TABLE", help="x,y of all the suspect shoe's accidentals, in the grid")
    add("--suspect-label", metavar="VALUE[,VALUE]", help="which of its rows to take")
    add("--position-error-mm", type=float, metavar="SD", help="a mark's sd along each axis")
    add("--detection-rate", type=float, metavar="P", help="the chance that an accidental shows")
    add("--spurious-marks", type=float, metavar="MEAN", help="expected marks with no accidental")


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    # The sampler has its own threads, and OpenBLAS's would spin against them. NumPy reads this
    # when it is first imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from shoemodel.cli.output import emit, say
    from shoemodel.evidence.likelihood_ratio import likelihood_ratio
    from shoemodel.evidence.match_probability import SIMULATIONS, match_probability
    from shoemodel.evidence.rule import MatchRule

    rule = MatchRule(args.radius_mm, args.missing)
    fits = _fits(args)
    scene_print, suspect = _prints(args, fits[0])
    _check_print(args, fits, scene_print)
    ratio = None
    if suspect:
        options = {name: getattr(args, name) for name in (*_RATES, "count", "seed")}
        ratio = likelihood_ratio(fits, scene_print, suspect, **options)
    asked = ("count", "class_probability", "wear_probability", "method", "seed")
    result = match_probability(
        fits,
        scene_print,
        rule,
        simulations=SIMULATIONS if args.simulations is None else args.simulations,
        **{name: getattr(args, name) for name in asked},
    )

    output, text = result.to_dict(), [str(result)]
    if ratio:
        output["likelihood_ratio"] = ratio.to_dict()
        output["warnings"] = list(dict.fromkeys(result.warnings + ratio.warnings))
        text.append(str(ratio))
    if args.report:
        from shoemodel.report.html import write_report

        say("Computing the sensitivity to radius and count for the report.")
        write_report(result, args.report, likelihood_ratio=ratio)
        output["report"] = args.report
        say(f"Wrote {args.report}.")
    emit(args, output, "\n\n".join(text))


def _check_flags(args: argparse.Namespace) -> None:
    names = ("suspect", *_RATES)
    absent = [f"--{name.replace('_', '-')}" for name in names if getattr(args, name) is None]
    if 0 < len(absent) < len(names):
        raise InputError(
            f"A likelihood ratio also needs {', '.join(absent)}. They depend on the case, so they "
            "have no defaults."
        )
    if args.suspect_label and not args.suspect:
        raise InputError("--suspect-label applies only to --suspect. Add that, or drop it.")
    if args.simulations is not None and args.method != "monte-carlo":
        raise InputError(
            "--simulations applies only to --method monte-carlo. Add that, or drop it."
        )
    if args.report:
        target = check_writable(args.report).resolve()
        inputs = (args.contact, args.marks, args.fit, args.visible, args.suspect)
        if any(path and Path(path).resolve() == target for path in inputs):
            raise InputError(f"{args.report}: is also an input. Give the report another name.")


def _fits(args: argparse.Namespace) -> list["Fit"]:
    from shoemodel.models.loading import load_fit, shipped_fit

    if args.fit is not None:
        return [load_fit(args.fit)]
    models = [args.model] if args.model else SHIPPED
    return [shipped_fit(model) for model in models]


def _prints(args: argparse.Namespace, fit: "Fit") -> tuple["Print", "Print | None"]:
    """The scene's and the suspect's."""
    from shoemodel.data.files.prints import load_print

    load = partial(load_print, contact=args.contact, length_mm=args.length_mm, **fit.grid)
    with warnings.catch_warnings():
        # Each print keeps its warnings, in the words that the results repeat.
        warnings.simplefilter("ignore", ShoemodelWarning)
        scene_print = load(marks=args.marks, visible=args.visible, label=args.label)
        try:
            suspect = load(marks=args.suspect, label=args.suspect_label) if args.suspect else None
        except InputError as error:
            raise InputError(str(error).replace("--label", "--suspect-label")) from None
    for text in scene_print.warnings:  # now, since one may explain a refusal
        warn(text)
    if suspect:
        own = [
            text.replace("--label", "--suspect-label")
            for text in suspect.warnings
            if text not in scene_print.warnings
        ]
        suspect = replace(suspect, warnings=tuple(own))
    return scene_print, suspect


def _check_print(args: argparse.Namespace, fits: list["Fit"], scene_print: "Print") -> None:
    """Refuse a bad print here, where the names of its files are known."""
    from shoemodel.evidence.scene import check_contact, check_marks

    for fit in fits:
        for path, check in ((args.contact, check_contact), (args.marks, check_marks)):
            try:
                check(fit, scene_print)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
