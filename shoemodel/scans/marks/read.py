"""Reading a file of marks, whichever tool wrote it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shoemodel.data.files.text import decode, read_bytes
from shoemodel.data.files.workbooks import is_workbook
from shoemodel.data.shoes import listed
from shoemodel.errors import InputError
from shoemodel.scans.marks.documents import read_cvat, read_labelme
from shoemodel.scans.marks.drawn import Drawn
from shoemodel.scans.marks.tables import check_count, read_mark_table
from shoemodel.scans.options import Options

_LARGEST_FILE = 1_000_000_000  # labelme puts the whole image in its file


def read_marks(path: Path, scan: Path, wanted: Sequence[str], options: Options) -> Drawn:
    """The marks of ``scan``, which a file of several scans' marks calls by a ``wanted`` name."""
    columns, labels = options.marks_columns, options.label
    is_json = path.suffix.casefold() == ".json"
    content = read_bytes(path, _LARGEST_FILE) if is_json else read_bytes(path)
    text = "" if is_workbook(content) else decode(content, path)[0]
    if is_json or re.match(r'\s*\{\s*"', text):
        drawn = read_labelme(path, text, wanted)
    elif re.match(r"\s*<(\?xml|annotations|!)", text) or path.suffix.casefold() == ".xml":
        drawn = read_cvat(path, text, wanted)
    else:
        drawn = read_mark_table(path, wanted, columns)
    check_count(path, len(drawn.marks))

    present = {mark.label.casefold(): mark.label or "(none)" for mark in drawn.marks}
    notes, marks = list(drawn.notes), drawn.marks
    if labels:
        chosen = {label.strip().casefold() for label in labels}
        marks = [mark for mark in marks if mark.label.casefold() in chosen]
        if present and not marks:
            raise InputError(
                f"{path}: no mark has the label {listed(labels)}. Give --label one of "
                f"{listed(present.values())}."
            )
        if others := [name for key, name in present.items() if key not in chosen]:
            notes.append(f"{path}: --label left out what is labelled {listed(others)}.")
    elif len({re.sub(r"[\W\d_]+", "", label) for label in present}) > 1:
        notes.append(
            f"{path}: everything labelled {listed(present.values())} is taken for a mark. If some "
            "are not accidentals, choose with --label."
        )
    if shapes := sum(mark.extent > 0 for mark in marks):
        notes.append(f"{path}: {shapes} of the marks are shapes, each taken at its centre.")
    if not marks:
        notes.append(f"{path}: holds no marks for this scan.")
    return replace(drawn, marks=marks, notes=notes)
