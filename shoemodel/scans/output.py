"""Writing the folder of a print, an alignment or a case, so that it holds one run."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from shoemodel.data.files.atomic import PathLike, check_writable
from shoemodel.data.files.folders import atomic_files
from shoemodel.errors import InputError, warn
from shoemodel.scans.refusal import remove_pictures

# What each record describes, and its key for the inputs' hashes. All three write an overlay.png.
_RECORDS = {
    "case.json": ("a case", "inputs"),
    "alignment.json": ("an alignment", "sources"),
    "print.json": ("a print", "sources"),
}


def check_folder(path: PathLike, inputs: Iterable[Path], names: Iterable[str]) -> Path:
    """Refuse a folder that cannot be written, or in which an input would be overwritten."""
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Name a folder to write.")
    sources = [source for source in inputs if source.exists()]
    for target in (check_writable(folder / name) for name in names):
        if target.exists() and any(target.samefile(source) for source in sources):
            raise InputError(f"{target}: is an input, and would be overwritten. Choose another -o.")
    return folder


@contextmanager
def output_folder(
    path: PathLike, inputs: Sequence[Path], names: Sequence[str], pictures: Iterable[str]
) -> Iterator[Path]:
    """Yield an empty folder for the files ``names``, which then replace an earlier run's together.

    ``pictures`` are the hashes of the pictures that this run is about.
    """
    folder = check_folder(path, inputs, names)
    note = _about_earlier_run(folder, names, set(pictures))
    with atomic_files(folder, names) as new:
        yield new
    remove_pictures(file for file in folder.glob("refused*.png") if file.resolve() not in inputs)
    if note:
        warn(note)


def _about_earlier_run(folder: Path, names: Sequence[str], pictures: set[str]) -> str | None:
    for record, (what, key) in _RECORDS.items():
        try:
            hashes = set(json.loads((folder / record).read_bytes())[key].values())
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            continue  # absent, or not ours
        if record in names:
            if pictures <= hashes:
                return None
            return f"{folder}: held {what} of other pictures, which was replaced."
        if record == "case.json" and not pictures <= hashes:
            raise InputError(
                f"{folder}: holds a case of other pictures, whose report would be left beside a "
                "wrong overlay. Choose another -o."
            )
        return f"{folder}: also holds {what}, whose overlay.png was replaced. Give each a folder."
    return None
