"""What a validation adds to a comparison's folder: its finished checks, and its two results."""

import hashlib
import json
from pathlib import Path

from shoemodel.data.files.atomic import PathLike, atomic_file, check_writable
from shoemodel.data.files.text import read_text
from shoemodel.errors import InputError, listed, warn
from shoemodel.evaluation.compare.folder import (
    FIGURES,
    SUMMARY,
    TABLES,
    VALIDATION,
    strict_json,
    write_results,
)
from shoemodel.evaluation.validate.result import Figures, Validation


def check_folder(path: PathLike) -> Path:
    """Refuse, before any long work, a folder that cannot be written or has files in the way."""
    folder = Path(path)
    found = [name for name in VALIDATION if check_writable(folder / name).exists()]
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
    text = json.dumps({"checksum": _checksum(figures), "figures": figures})
    with atomic_file(record) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def write_validation(folder: Path, result: Validation) -> None:
    """The comparison's results are written only now, so that they are never of another run."""
    texts = {FIGURES: strict_json(result.to_dict()), TABLES: result.to_markdown()}
    write_results(folder, result.comparison.to_dict(), result.comparison.counts, texts)


def _checksum(figures: Figures) -> str:
    return hashlib.sha256(json.dumps(figures).encode()).hexdigest()
