"""Filling in the report's template."""

import hashlib
import re
from collections.abc import Sequence
from importlib import metadata, resources

import jinja2
import numpy as np
from markupsafe import Markup, escape

from shoemodel._version import __version__
from shoemodel.data.files.atomic import PathLike, atomic_file, check_writable
from shoemodel.errors import InputError
from shoemodel.evidence import sensitivity, wording
from shoemodel.evidence.ratio_result import LikelihoodRatio
from shoemodel.evidence.result import MatchProbability
from shoemodel.evidence.rule import MatchRule
from shoemodel.report.html import pictures


def write_report(
    result: MatchProbability,
    path: PathLike,
    *,
    likelihood_ratio: LikelihoodRatio | None = None,
    beside: Sequence[MatchProbability] = (),
) -> None:
    """Write one self-contained HTML file on a result of ``match_probability``.

    ``beside`` holds other models' results for the same print; the largest of all leads. The
    probability is found again at about ten other radii and counts, which takes longer than the
    result did.
    """
    if not all(isinstance(each, MatchProbability) for each in (result, *beside)):
        raise InputError("A report needs results of match_probability, then the file's name.")
    check_writable(path)
    result = MatchProbability.most_cautious([result, *beside])
    by_radius, by_count = sensitivity.by_radius(result), sensitivity.by_count(result)
    page = _template().render(
        result=result,
        fit=result.fit,
        marks=result.scene_print.marks,
        rule=result.rule if type(result.rule) is MatchRule else None,
        ratio=likelihood_ratio,
        cautions=_cautions(result, likelihood_ratio),
        by_radius=by_radius,
        by_count=by_count,
        print_picture=pictures.print_picture(result),
        sensitivity_picture=pictures.sensitivity_picture(result, by_radius, by_count),
        hashes=_hashes(result, likelihood_ratio),
        options=_options(result, likelihood_ratio),
        version=__version__,
        libraries={name: metadata.version(name) for name in ("numpy", "scipy", "jax")},
    )
    with atomic_file(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "powers": _powers,
        "scientific": lambda log10: _powers(wording.scientific(log10)),
        "one_in": lambda log10: _powers(wording.one_in(log10)),
        "counted": wording.counted,
    }
    source = resources.files("shoemodel.report.html") / "report.html"
    return environment.from_string(source.read_text(encoding="utf-8"))


def _powers(text: str) -> Markup:
    """Set 1.2e-5 as a power of ten."""

    def power(found: re.Match[str]) -> str:
        return f"{found[1]}&nbsp;&times;&nbsp;10<sup>{found[2].replace('-', '&minus;')}</sup>"

    return Markup(re.sub(r"(\d\.\d)e(-?\d+)", power, str(escape(text))))


def _cautions(result: MatchProbability, ratio: LikelihoodRatio | None) -> list[str]:
    cautions = list(result.warnings)
    if ratio:
        cautions += [f"Likelihood ratio: {text}" for text in ratio.warnings if text not in cautions]
    return cautions


def _hashes(result: MatchProbability, ratio: LikelihoodRatio | None) -> list[tuple[str, str]]:
    """Files where they are known, and otherwise the arrays' bytes."""
    scene_print = result.scene_print
    hashes = list(scene_print.sources.items())
    if not hashes:
        arrays = {name: getattr(scene_print, name) for name in ("contact", "marks", "visible")}
        hashes = [(f"{name} (array)", _digest(a)) for name, a in arrays.items() if a is not None]
    if ratio:
        known = {digest for _, digest in hashes}
        hashes += [(f"{name} (suspect)", d) for name, d in ratio.inputs.items() if d not in known]
    for fit in (each.fit for each in result.under_each_fit):
        files = fit.source or {"unsaved": _digest(*fit.parameters().values())}
        hashes += [(f"{name} (fit)", digest) for name, digest in files.items()]
    return hashes


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _options(result: MatchProbability, ratio: LikelihoodRatio | None) -> list[str]:
    """The flags of ``shoemodel rmp`` that, with the same files, give the same figures."""
    values = result.to_dict()
    names = ["radius_mm", "missing", "length_mm", "count", "class_probability", "wear_probability"]
    if result.hits is not None:
        names += ["method", "simulations"]
    options = {name: values[name] for name in (*names, "seed")}
    if ratio:
        rates = ("position_error_mm", "detection_rate", "spurious_marks")
        options |= {name: getattr(ratio, name) for name in rates}
    return [f"--{name.replace('_', '-')} {v}" for name, v in options.items() if v is not None]
