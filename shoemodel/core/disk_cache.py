"""Keeping compiled code on disk, for later processes."""

import os
from pathlib import Path

import jax
import platformdirs

from shoemodel.data.files.atomic import PathLike
from shoemodel.data.files.private_store import PrivateStore
from shoemodel.errors import warn

MOST_BYTES = 512 * 2**20

_store: PrivateStore | None = None


def use_disk_cache(folder: PathLike | None = None) -> Path | None:
    """Keep compiled code on disk, as the commands do, so that later sessions need not compile it.

    This serves all of JAX in this process. It does nothing if ``SHOEMODEL_NO_CACHE`` is set, or if
    JAX has been given a cache of its own.

    Args:
        folder: The code goes in ``compiled`` within it. None takes ``SHOEMODEL_CACHE_DIR``, or else
            the user's cache directory.

    Returns:
        The folder that holds the code, or None if there is none.
    """
    global _store
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if given and not (_store and given == str(_store._path)):
        return Path(given)
    if os.environ.get("SHOEMODEL_NO_CACHE", "") not in ("", "0"):
        return None
    folder = folder or os.environ.get("SHOEMODEL_CACHE_DIR")
    folder = folder or platformdirs.user_cache_dir("shoemodel", appauthor=False)
    path = Path(os.path.expanduser(folder)).absolute() / "compiled"  # noqa: PTH111, never raises
    try:
        store = PrivateStore(path, MOST_BYTES)
        _hand_to_jax(store)
    except (OSError, ImportError, AttributeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "this JAX cannot use it"
        warn(
            f"Compiled code is not kept in {path}: {cause}. That costs only time. Set "
            "SHOEMODEL_CACHE_DIR to another folder, or SHOEMODEL_NO_CACHE to 1."
        )
        return None
    _store = store
    return path


def store_in_use() -> PrivateStore | None:
    return _store


def _hand_to_jax(store: PrivateStore) -> None:
    """JAX has no public way to take another store."""
    from jax._src import compilation_cache

    compilation_cache.reset_cache()
    compilation_cache._cache  # noqa: B018, to fail here if it has another name
    compilation_cache._cache = store  # type: ignore[assignment]
    jax.config.update("jax_compilation_cache_dir", str(store._path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # small programs add up
    # A GPU's compiler would write there by itself, beyond the limit on size.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
