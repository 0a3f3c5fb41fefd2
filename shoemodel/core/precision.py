"""Choosing a floating-point width and a device, without touching JAX's global settings."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Within ``imitating_an_accelerator(True)`` a CPU runs an accelerator's code, so that it is tested.
imitating_an_accelerator = jax.make_user_context(False)


def chosen_devices() -> list[Any]:
    """The device or platform that ``jax.default_device`` names; without one, all of JAX's."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def has_float64() -> bool:
    return chosen_devices()[0].platform != "tpu"


def accelerated() -> bool:
    """Whether to trace the forms that suit a GPU or TPU. Both of its inputs are in jit's key."""
    return imitating_an_accelerator.value or chosen_devices()[0].platform != "cpu"


@contextmanager
def precision_of(float64: bool) -> Iterator[None]:
    """A TPU only imitates float64, so such work moves to the CPU."""
    device = "cpu" if float64 and not has_float64() else jax.default_device.value
    with jax.enable_x64(float64), jax.default_device(device):
        yield


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a host-side function with 64-bit JAX, on the CPU unless the caller has chosen a device.

    Such work takes a few draws at a time and returns to NumPy, so a GPU would mostly wait.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_device(_for_host_work()), precision_of(float64=True):
            return function(*args, **kwargs)

    return wrapped


def _for_host_work() -> Any:
    chosen = jax.default_device.value
    if chosen is not None or chosen_devices()[0].platform == "cpu":
        return chosen
    try:
        jax.devices("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None
    return "cpu"


class Threads(ThreadPoolExecutor):
    """Threads that compute on the caller's device and in its precision, which JAX's own forget."""

    def submit(self, function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future:
        float64, device = jax.enable_x64.value, jax.default_device.value

        def call() -> Result:
            with jax.enable_x64(float64), jax.default_device(device):
                return function(*args, **kwargs)

        return super().submit(call)
