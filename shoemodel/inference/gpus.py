"""What a user of accelerators must be told: idle GPUs, a slow JAX, and too little memory."""

import os
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import jaxlib.version
import numpy as np
from jax.experimental import multihost_utils

from shoemodel.core.precision import chosen_devices
from shoemodel.errors import DeviceMemoryError, warn

# These compile a float32 scatter-add to a loop of retries (jax-ml/jax 38806, openxla/xla 46225).
_SLOW_TO_SCATTER = ("0.10.2", "0.11.0")
_NATIVE_ATOMICS = "-nvptx-allow-ftz-atomics"
_DRIVER = Path("/proc/driver/nvidia/gpus")


def warn_of_wasted_gpus(chains: int) -> None:
    """Every process must call this, since they count their GPUs together."""
    devices = chosen_devices()
    if devices[0].platform != "gpu":
        return
    if chains < len(devices):
        warn(
            f"With {chains} chain(s), some of the {len(devices)} GPUs will idle. Give a "
            f"number of chains that is a multiple of {len(devices)}."
        )
    if jax.distributed.is_initialized() and (used := _used_on_this_node()) < (own := _on_node()):
        warn(
            f"This fit uses {used} of the {own} GPUs on {socket.gethostname()}. Under Slurm or "
            f"Open MPI, JAX gives each process one GPU, so start {own} processes on this node, as "
            f"with srun --ntasks-per-node={own}."
        )
    # A fit in float64 uses float32 only for its forces, whose crowded sums are dense.
    if not jax.enable_x64.value and _scatters_slowly(devices[0].client.platform_version):
        warn(
            f"On CUDA, jaxlib {jaxlib.version.__version__} is reported to add float32 values into "
            "shared bins hundreds of times too slowly, which can slow this fit. Fit in float64, "
            "install a JAX later than 0.11.0 (it needs Python 3.12), or set "
            f"XLA_FLAGS=--xla_backend_extra_options={_NATIVE_ATOMICS} before starting."
        )


def _scatters_slowly(platform_version: str) -> bool:
    return (
        "cuda" in platform_version.lower()
        and jaxlib.version.__version__ in _SLOW_TO_SCATTER
        and _NATIVE_ATOMICS not in os.environ.get("XLA_FLAGS", "")
    )


def _used_on_this_node() -> int:
    node = zlib.crc32(socket.gethostname().encode())
    own = np.array([[node, jax.local_device_count()]], np.uint32)
    nodes, counts = multihost_utils.process_allgather(own, tiled=True).T
    return int(counts[nodes == node].sum())


def _on_node() -> int:
    """The job's GPUs here. JAX cannot say, as it has hidden all but this process's own."""
    if (allotted := os.environ.get("SLURM_GPUS_ON_NODE", "")).isdecimal():
        return int(allotted)
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        return len(visible.split(","))
    return len(list(_DRIVER.glob("*")))


@contextmanager
def explaining_memory() -> Iterator[None]:
    """XLA's own message is pages of buffers, and names no remedy."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # a transfer raises the second
        if type(error) not in (jax.errors.JaxRuntimeError, ValueError) or not any(
            words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory")
        ):
            raise
        raise DeviceMemoryError(
            "The device ran out of memory. Fit with fewer chains, or in float32 if this was in "
            "float64. On a GPU, check that no other process holds its memory, or set "
            "XLA_CLIENT_MEM_FRACTION=0.95 to let JAX have more than three quarters of it."
        ) from None
