"""The names and hashes by which a report knows its inputs."""

import hashlib
from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def short_names(files: Iterable[Path], taken: Iterable[str] = ()) -> dict[Path, str]:
    """Bare names, so that a report shows no private folders, but a different one for each file."""
    paths, used, names = list(dict.fromkeys(files)), set(taken), {}
    for path in sorted(paths, key=lambda path: len(path.parts) > 1):  # a bare name keeps itself
        folders = chain(["", path.parent.name], map(str, count(2)))
        choices = (Path(folder, path.name).as_posix() for folder in folders)
        names[path] = next(name for name in choices if name not in used)
        used.add(names[path])
    return {path: names[path] for path in paths}


def hashes_by_name(files: Iterable[Path]) -> dict[str, str]:
    """A pipe cannot be read twice, and has none."""
    return {name: file_sha256(path) for path, name in short_names(files).items() if path.is_file()}
