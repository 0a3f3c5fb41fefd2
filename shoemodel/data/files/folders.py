"""Finding files in any letter case, and replacing a folder whole."""

import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from shoemodel.errors import InputError

_LITTER = {"thumbs.db", "desktop.ini", ".ds_store"}


def entries(folder: Path) -> list[Path]:
    """A folder's content, without what operating systems leave in it."""
    return sorted(
        path
        for path in folder.iterdir()
        if path.name.casefold() not in _LITTER and not path.name.startswith("._")
    )


def find(folder: Path, *names: str) -> Path | None:
    """The one entry that has one of these names, in any letter case."""
    found = [path for path in entries(folder) if path.name.casefold() in names]
    if len(found) > 1:
        raise InputError(
            f"{folder}: holds both {found[0].name} and {found[1].name}. Keep only the one to use."
        )
    return found[0] if found else None


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """Yield a new folder beside ``target``, which replaces it only if the block succeeds."""
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(4)
    new, old = (target.with_name(f".{target.name}.{token}.{age}") for age in ("new", "old"))
    new.mkdir()
    try:
        yield new
        if target.exists():
            shutil.copymode(target, new)
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


def without_folders(note: str, files: Iterable[Path]) -> str:
    """A warning travels with its print, and should show no private folders."""
    for path in sorted(files, key=lambda file: -len(str(file))):
        note = note.replace(str(path), path.name)
    return note
