"""The folder that holds a case's report and records."""

import json
from collections.abc import Iterable
from pathlib import Path

from shoemodel.data.files.atomic import PathLike, atomic_file
from shoemodel.errors import InputError
from shoemodel.evidence.case_result import Case
from shoemodel.report.html.page import render_case
from shoemodel.scans import prepared
from shoemodel.scans.alignment import result as alignment

_OWN = ("report.html", "case.json")


def write_case(result: Case, folder: PathLike) -> None:
    """Write ``report.html``, ``case.json``, the alignment, and the impression in the frame.

    Args:
        result: What ``case`` returned.
        folder: Where to write. It is refused if an input would be overwritten.
    """
    if not isinstance(result, Case):
        raise InputError("write_case needs the result of case, then the folder's name.")
    folder = check_case_folder(folder, result.inputs)
    # All is worked out first, so that a failure leaves an earlier case's folder as it was.
    texts = (render_case(result), json.dumps(result.to_dict(), indent=2) + "\n")
    result.impression.save(folder / "impression")
    result.alignment.save(folder)
    for name, text in zip(_OWN, texts, strict=True):
        with atomic_file(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="replace")


def check_case_folder(path: PathLike, inputs: Iterable[Path]) -> Path:
    """Refuse a folder that cannot be written, or in which an input would be overwritten."""
    sources = list(inputs)
    folder = prepared.check_folder(path, sources, (*_OWN, *alignment.FILES))
    prepared.check_folder(folder / "impression", sources)
    return folder
