"""What a validation adds to a comparison's folder: its finished checks, and its two results."""

import hashlib
import json
from pathlib import Path

from shoemodel.data.files.atomic import PathLike, atomic_file, check_writable
from shoemodel.data.files.text import read_text
from shoemodel.errors import InputError, listed, warn
from shoemodel.evaluation.compare.folder import SUMMARY
from shoemodel.evaluation.validate.result import Figures, Validation

TABLES, FIGURES = RESULTS = ("validation.md", "validation.json")


def check_folder(path: PathLike) -> Path:
    """Refuse, before any long work, a folder that cannot be written or has files in the way."""
    folder = Path(path)
    found = [name for name in RESULTS if check_writable(folder / name).exists()]
    if found and not (folder / SUMMARY).exists():
        raise InputError(
            f"{folder}: holds {listed(found)}, which a validation did not write and would "
            "replace. Choose another folder."
        )
    return folder


def read_check(record: Path) -> Figures | None:
    """A finished check's figures, if they are here and whole."""
    if not record.exists():
        return None
    try:
        stored = json.loads(read_text(record))
        if stored["checksum"] == _checksum(stored["figures"]):
            return dict(stored["figures"])
    except (ValueError, TypeError, KeyError):
        pass
    warn(f"{record}: is damaged, so this check is done again.")
    return None


def write_check(record: Path, figures: Figures) -> None:
    _write(record, json.dumps({"checksum": _checksum(figures), "figures": figures}))


def write_results(folder: Path, result: Validation) -> None:
    # Strict JSON has no NaN or infinity, so they become null.
    strict = json.loads(json.dumps(result.to_dict()), parse_constant=lambda _: None)
    _write(folder / FIGURES, json.dumps(strict, indent=1))
    _write(folder / TABLES, result.to_markdown())


def _checksum(figures: Figures) -> str:
    return hashlib.sha256(json.dumps(figures).encode()).hexdigest()


def _write(path: Path, text: str) -> None:
    with atomic_file(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
