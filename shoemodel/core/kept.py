"""Work that a command finds on disk by its arguments alone, without tracing it first.

JAX knows compiled code by its trace, and tracing takes longer than a match probability does. Here
the package's source stands in for the trace. That holds only in a process that runs the source as
it lies on disk, so only the commands turn this on, and only for the package's own models.
"""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from shoemodel.core.precision import chosen_devices
from shoemodel.data.files.private_store import PrivateStore

Result = TypeVar("Result")

_PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class _Shelf:
    store: PrivateStore
    source: str  # its hash, from before any model was imported

    def found(self, key: str) -> Any:
        content = self.store.get(self.source + key)
        return content and pickle.loads(content)

    def keep(self, key: str, value: Any) -> None:
        if _source_hash() == self.source:  # or else an upgrade came while this process ran
            self.store.put(self.source + key, pickle.dumps(value))


_shelf: _Shelf | None = None


def keep_work_in(store: PrivateStore | None) -> None:
    global _shelf
    _shelf = None if store is None else _Shelf(store, _source_hash())


def kept(key: str, work: Callable[[], Result]) -> Result:
    """``key`` must name all that the result depends on, but for the package's source."""
    if _shelf is None:
        return work()
    with suppress(Exception):  # whatever is wrong with it, the work can be done again
        if found := _shelf.found(key):
            return found[0]
    result = work()
    _shelf.keep(key, [result])
    return result


def kept_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit`` for a function of a ``Family`` and arrays, to be called from the host."""
    jitted, lock = jax.jit(function, static_argnums=0), Lock()
    programs: dict[Any, Any] = {}

    @wraps(function)
    def call(family: Any, *arrays: Any) -> Any:
        if _shelf is None or not _is_plain(family):
            return jitted(family, *arrays)
        leaves, tree = jax.tree.flatten(arrays)
        device, types = chosen_devices()[0], tuple(map(jax.typeof, leaves))
        form = (family, tree, types, jax.enable_x64.value, device)
        if form not in programs:
            with lock:
                if form not in programs:
                    key = f"{function.__module__}.{function.__qualname__} {form}"
                    programs[form] = _program(_shelf, key, partial(function, family), arrays)
        return programs[form](*arrays)

    return call


def _program(shelf: _Shelf, key: str, function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    device = chosen_devices()[0]

    def loaded(stored: tuple[Any, Any, Any]) -> Any:
        return serialize_executable.deserialize_and_load(*stored, device.client, [device])

    try:
        key += _compiler(device)
    except Exception:  # another version of JAX, in which the machine cannot be told
        return jax.jit(function)
    with suppress(Exception):
        if found := shelf.found(key):
            return loaded(found)
    # Code that XLA has read from a cache is written again without its kernels, and fails when run.
    with shelf.store.bypassed():
        program = jax.jit(function).lower(*arrays).compile()
    with suppress(Exception):  # not every device can store its code
        stored = serialize_executable.serialize(program)
        jax.block_until_ready(loaded(stored)(*arrays))
        shelf.keep(key, stored)
    return program


def _compiler(device: Any) -> str:
    """All else that shapes the code. Machines that share a home folder may differ in their CPUs."""
    from jax._src.lib import xla_client

    machine = xla_client.get_topology_for_devices([device]).fingerprint()
    versions = (jax.__version__, jaxlib.version.__version__, np.__version__)
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return repr((machine, device.client.platform_version, versions, flags, settings))


def _is_plain(family: Any) -> bool:
    """Whether its text tells all about it, as it does not for a model with a user's function."""
    return type(family).__module__.startswith(f"{_PACKAGE.name}.") and all(
        isinstance(value, str | int | float) for value in vars(family).values()
    )


def _source_hash() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        with suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()
