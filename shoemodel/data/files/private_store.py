"""A folder of files that may be lost at any time, and that only their owner can have written.

It holds machine code. JAX's own store writes in place, never mends a damaged file, and stops
storing for good once a time stamp is missing.
"""

import hashlib
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from shoemodel.data.files.atomic import atomic_file
from shoemodel.errors import InputError

_OURS = re.compile(r"(\.[0-9a-f]{8}\.)?[0-9a-f]{64}\.code")  # whole, or left by a killed writer
_LEAST_BYTES = 2**16  # what a file counts as, which bounds their number too
_REFILL = 0.8  # of the limit, so that the folder is not listed again at the next write


class PrivateStore:
    """No fault of the disk is an error: what cannot be read is absent, and a write may be lost."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        """Raises ``OSError`` if the folder cannot be made, or is open to anyone else."""
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        if not _is_private(folder.stat(), 0o077):
            raise PermissionError(0, "it must be your own, with mode 700")
        self._path = folder  # JAX reads this name
        self._most_bytes = most_bytes
        self._room = 0
        self._bypassing: set[int] = set()

    @contextmanager
    def bypassed(self) -> Iterator[None]:
        """Meanwhile, this thread finds nothing and stores nothing."""
        self._bypassing.add(threading.get_ident())
        try:
            yield
        finally:
            self._bypassing.discard(threading.get_ident())

    def get(self, key: str) -> bytes | None:
        if threading.get_ident() in self._bypassing:
            return None
        path = self._file(key)
        try:
            with path.open("rb") as file:
                # Whoever can write above the folder could have put another in its place.
                if not _is_private(os.fstat(file.fileno()), 0):
                    return None
                digest, value = file.read(hashlib.sha256().digest_size), file.read()
        except OSError:
            return None
        if digest != _digest(key, value):
            return None
        with suppress(OSError):
            os.utime(path)
        return value

    def put(self, key: str, value: bytes) -> None:
        content = _digest(key, value) + value
        size = max(len(content), _LEAST_BYTES)
        if size > self._most_bytes or threading.get_ident() in self._bypassing:
            return
        with suppress(OSError, InputError):
            if size > self._room:
                self._make_room(size)
            self._room -= size
            with atomic_file(self._file(key)) as temporary:
                temporary.write_bytes(content)

    def _file(self, key: str) -> Path:
        return self._path / f"{hashlib.sha256(key.encode()).hexdigest()}.code"

    def _make_room(self, size: int) -> None:
        """Delete the files that have gone unused for longest."""
        files = []
        for path in self._path.iterdir():
            with suppress(FileNotFoundError):  # another process may be doing the same
                if _OURS.fullmatch(path.name):
                    status = path.stat()
                    files.append((status.st_mtime_ns, max(status.st_size, _LEAST_BYTES), path))
        used = sum(own for _, own, _ in files)
        if used + size > self._most_bytes:
            for _, own, path in sorted(files):
                if used + size <= _REFILL * self._most_bytes:
                    break
                path.unlink(missing_ok=True)
                used -= own
        # Other processes write too, so look again long before the room is used up.
        self._room = min(self._most_bytes - used, size + self._most_bytes // 64)


def _digest(key: str, value: bytes) -> bytes:
    return hashlib.sha256(key.encode() + value).digest()


def _is_private(status: os.stat_result, forbidden: int) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such modes, and guards the user's own folders
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & forbidden
