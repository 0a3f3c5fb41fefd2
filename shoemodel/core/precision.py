"""Choosing a floating-point width and a device, without touching JAX's global settings."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def chosen_devices() -> list[Any]:
    """The device or platform that ``jax.default_device`` names; without one, all of JAX's."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def has_float64() -> bool:
    return chosen_devices()[0].platform != "tpu"


@contextmanager
def precision_of(float64: bool) -> Iterator[None]:
    """A TPU only imitates float64, so such work moves to the CPU."""
    device = "cpu" if float64 and not has_float64() else jax.default_device.value
    with jax.enable_x64(float64), jax.default_device(device):
        yield


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a host-side function with 64-bit JAX, whatever the caller's setting."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with precision_of(float64=True):
            return function(*args, **kwargs)

    return wrapped


class Threads(ThreadPoolExecutor):
    """Threads that compute on the caller's device and in its precision, which JAX's own forget."""

    def submit(self, function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future:
        float64, device = jax.enable_x64.value, jax.default_device.value

        def call() -> Result:
            with jax.enable_x64(float64), jax.default_device(device):
                return function(*args, **kwargs)

        return super().submit(call)
