"""The hashes by which a report names its inputs."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def hashes_by_name(files: Iterable[Path]) -> dict[str, str]:
    """By bare name, so that a report shows no private folders. A pipe cannot be read twice."""
    hashes: dict[str, str] = {}
    for path in filter(Path.is_file, files):
        name = path.name if path.name not in hashes else f"{path.parent.name}/{path.name}"
        hashes[name] = file_sha256(path)
    return hashes
