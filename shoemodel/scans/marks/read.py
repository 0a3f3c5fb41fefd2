"""Reading a file of marks, whichever tool wrote it."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shoemodel.data.files.marks.choice import Choice
from shoemodel.data.files.marks.mark import chosen
from shoemodel.data.files.text import decode, read_bytes
from shoemodel.data.files.workbooks import is_workbook
from shoemodel.errors import InputError
from shoemodel.scans.formats import Picture
from shoemodel.scans.marks.archives import unpack
from shoemodel.scans.marks.documents import read_labelme, read_xml
from shoemodel.scans.marks.drawn import Drawn, lower_keys
from shoemodel.scans.marks.exports import read_mark_table
from shoemodel.scans.marks.geojson import is_geojson, read_geojson
from shoemodel.scans.marks.painted import is_picture, read_painted
from shoemodel.scans.marks.selections import is_selection, read_selections
from shoemodel.scans.options import Options

_LARGEST_FILE = 1_000_000_000  # labelme puts the whole image in its file


def read_marks(
    path: Path, scan: Path, wanted: Sequence[str], options: Options, picture: Picture | None = None
) -> Drawn:
    """The marks of ``scan``, which a file of several scans' marks calls by a ``wanted`` name.

    ``picture`` is the scan if it is decoded already, which a painted copy needs.
    """
    choice = Choice(path, options.label, wanted)
    if drawn := _read_painted(path, scan, options, picture) or _read_drawing(path, choice):
        drawn = replace(drawn, marks=chosen(drawn.marks, choice))
    else:
        drawn = read_mark_table(choice, options.marks_columns, options.y_up)

    notes = list(drawn.notes)
    shapes = sum(mark.extent > 0 for mark in drawn.marks)
    # ImageJ's results give centres, so there only a shape among points is worth a word.
    if shapes and (drawn.tool != "ImageJ" or shapes < len(drawn.marks)):
        notes.append(f"{path}: {shapes} of the marks are shapes, each taken at its centre.")
    notes += choice.notes
    if not drawn.marks:
        notes.append(f"{path}: holds no marks for this scan.")
    return replace(drawn, notes=notes)


def _read_painted(
    path: Path, scan: Path, options: Options, picture: Picture | None
) -> Drawn | None:
    if not path.is_file():  # a pipe cannot be read twice
        return None
    with path.open("rb") as file:
        head = file.read(64)
    return read_painted(path, scan, options.label, picture) if is_picture(head) else None


def _read_drawing(path: Path, choice: Choice) -> Drawn | None:
    """All that is drawn on the scan, before the rule chooses from it. None for a table."""
    files = unpack(path)
    if files is None:
        is_json = path.suffix.casefold() == ".json"
        files = {"": read_bytes(path, _LARGEST_FILE) if is_json else read_bytes(path)}
    name, content = next(iter(files.items()))
    suffix = Path(name or path).suffix.casefold()
    if is_selection(content) or suffix == ".roi":
        return read_selections(files, choice)
    text = "" if is_workbook(content) else decode(content, path)[0]
    if suffix in (".json", ".geojson") or re.match(r'\s*(\[\s*)?\{\s*"', text):
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: is not valid JSON ({error}). Save it again.") from None
        if is_geojson(document):
            return read_geojson(document, choice)
        return read_labelme(lower_keys(document), choice)
    if suffix == ".xml" or re.match(r"\s*<(\?xml|annotations|CellCounter|!)", text):
        return read_xml(text, choice)
    return None
