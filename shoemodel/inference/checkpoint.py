"""Saving a run part way, so that it can go on to the same draws."""

import json
import time
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from shoemodel.core.sampler import Record, Tree
from shoemodel.data.files.atomic import PathLike, atomic_file, check_writable
from shoemodel.errors import InputError
from shoemodel.inference.devices import is_first_process

_LEAST_PAUSE = 5.0  # seconds between checkpoints
_PAUSE_PER_WRITE = 50  # so that writing takes at most 2% of a long run


class Progress(NamedTuple):
    """All that a run needs to go on. ``records`` is the open warm-up window, or the kept draws."""

    sweeps: int
    state: Tree
    tuning: Tree
    records: tuple[Record, ...]

    @property
    def record(self) -> Record:
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.records)


class Checkpoint:
    """A NumPy archive, tied to ``identity``: the data and every setting that shapes the draws."""

    def __init__(self, path: PathLike, identity: Mapping[str, Any]) -> None:
        self.path = check_writable(path)
        self._identity = json.loads(json.dumps(identity))
        self._due = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, progress: Progress, began: float) -> None:
        """``began`` is the time at which the state began to be fetched, as that is paid for too."""
        if not is_first_process():
            return
        groups = {"state": progress.state, "tuning": progress.tuning}
        arrays = {
            f"{group}/{number}": leaf
            for group, tree in groups.items()
            for number, leaf in enumerate(jax.tree.leaves(tree))
        }
        if progress.records:
            draw, stats, learning = progress.record
            arrays |= {f"draw/{name}": values for name, values in draw.items()}
            arrays |= {f"stats/{name}": values for name, values in stats.items()}
            arrays |= {f"learning/{n}": leaf for n, leaf in enumerate(jax.tree.leaves(learning))}
        with atomic_file(self.path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, identity=json.dumps(self._identity), sweeps=progress.sweeps, **arrays)
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (now - began))

    def load(self, fresh: Progress) -> Progress:
        """The saved progress, or ``fresh`` if there is none. ``learning`` comes back flat."""
        if not self.path.exists():
            return fresh
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            identity = json.loads(str(arrays["identity"]))
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path}: is damaged, or is not a checkpoint. Delete it to start afresh."
            ) from None
        changed = [key for key, value in self._identity.items() if identity.get(key) != value]
        if changed:
            raise InputError(
                f"{self.path}: is a checkpoint of a run that differs in: {', '.join(changed)}. "
                "Repeat that run exactly to resume it, or delete the file to start afresh."
            )

        def group(name: str) -> dict[str, np.ndarray]:
            return {
                key.split("/", 1)[1]: arrays[key] for key in arrays if key.startswith(f"{name}/")
            }

        def like(tree: Tree, name: str) -> Tree:
            return jax.tree.unflatten(jax.tree.structure(tree), list(group(name).values()))

        record = Record(group("draw"), group("stats"), list(group("learning").values()))  # type: ignore[arg-type]
        return Progress(
            int(arrays["sweeps"]),
            like(fresh.state, "state"),
            like(fresh.tuning, "tuning"),
            (record,) if record.draw else (),
        )
