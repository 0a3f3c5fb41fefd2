"""Spreading chains over devices and hosts."""

import os
import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from shoemodel.core.precision import accelerated, chosen_devices
from shoemodel.errors import require_integer, warn

# Importing BlackJAX starts JAX, so this module must import no sampler.
Tree = Any

CHAINS = PartitionSpec("chain")
EVERYWHERE = PartitionSpec()
_MOST_BY_DEFAULT = 4  # each device holds its own copy of the data, and four chains are the default


def use_cpu_cores(count: int | None = None) -> int:
    """Let chains run on several CPU cores at once.

    JAX sees the CPU as one device unless told otherwise, and can be told only before its first
    computation. Call this first.

    Args:
        count: How many cores. None takes all, up to four, unless JAX's environment variables
            already set a number.

    Returns:
        The number of CPU devices asked for or found.
    """
    preset = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    if count is None:
        if preset > 0:
            return int(preset)
        # To ask JAX would start it, after which it could join no other process.
        flags = os.environ.get("XLA_FLAGS", "")
        if forced := re.findall(r"xla_force_host_platform_device_count=\D?(\d+)", flags):
            return int(forced[-1])
        count = min(cpu_cores(), _MOST_BY_DEFAULT)
    require_integer("count", count, 1, 1024)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        found = jax.local_device_count("cpu")
        if found != count:
            warn(
                f"JAX has already started with {found} CPU device(s), so chains will use that "
                "many cores. Call use_cpu_cores first, before importing BlackJAX or making a fit."
            )
        return found
    return count


def cpu_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_first_process() -> bool:
    """Whether this is the process that writes files when several run one fit."""
    return jax.process_index() == 0


def as_the_first_process_says(answer: bool) -> bool:
    """For a step that all processes must take together. Each of them must ask."""
    if jax.process_count() == 1:
        return answer
    return bool(multihost_utils.broadcast_one_to_all(np.int32(answer)))


@dataclass(frozen=True)
class Placement:
    """``slots`` is the number of chains rounded up to fill the mesh. Spare chains are dropped."""

    mesh: Mesh
    chains: int
    slots: int

    @classmethod
    def of(cls, chains: int) -> "Placement":
        devices = chosen_devices()
        each = -(-chains // len(devices))
        # Across hosts every process must take part. On one, a device is not used for spares alone.
        used = len(devices) if jax.process_count() > 1 else -(-chains // each)
        return cls(Mesh(np.array(devices[:used]), ("chain",)), chains, used * each)

    @property
    def together(self) -> bool:
        """Under vmap every chain waits for the slowest slice, which pays only on an accelerator."""
        return accelerated()

    def put(self, tree: Tree, spec: PartitionSpec) -> Tree:
        """Move host arrays to the devices, with floats in the precision that is in force."""
        sharding = NamedSharding(self.mesh, spec)

        def put_one(value: object) -> jax.Array:
            array = np.asarray(value)
            if spec == CHAINS:
                array = array[np.arange(self.slots) % self.chains]
            kind = float if array.dtype.kind == "f" else array.dtype
            array = array.astype(jax.dtypes.canonicalize_dtype(kind), copy=False)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(put_one, tree)

    def gather(self, tree: Tree) -> Tree:
        """Every chain's arrays, on every host."""
        if jax.process_count() > 1:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(lambda array: np.asarray(array)[: self.chains], tree)
