"""Compiling for a CPU with XLA's options, where the installed XLA knows them."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import jax.numpy as jnp

from shoemodel.core.precision import chosen_devices

Options = dict[str, str | bool | int]

# On a CPU, handing small reductions to YNNPACK blocks their fusion and slows a sweep by a third.
# The rest halve the time of compiling, and the code is about as fast.
_FOR_SWEEPS: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 2,
}
_UNPOLISHED: Options = {"xla_backend_optimization_level": 1}


def compiled_for_speed(function: Callable[..., Any], **jit_options: Any) -> Any:
    """``jax.jit`` for code that runs for long. It cannot be called inside another ``jit``."""
    return _on_first_use(function, _FOR_SWEEPS, jit_options)


def compiled_quickly(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """The same for code that takes longer to compile than to run."""
    return _on_first_use(function, _FOR_SWEEPS | _UNPOLISHED, jit_options)


def _on_first_use(
    function: Callable[..., Any], wanted: Options, jit_options: dict[str, Any]
) -> Callable[..., Any]:
    """Trying an option starts JAX, which an import must not do."""

    @cache
    def jitted_for(platform: str) -> Any:
        if platform != "cpu":  # the options were tuned there, and some would slow a GPU's code
            return jax.jit(function, **jit_options)
        flags = os.environ.get("XLA_FLAGS", "")  # the user's own choices stand
        options = {
            name: x for name, x in wanted.items() if name not in flags and _is_known(name, x)
        }
        return jax.jit(function, compiler_options=options, **jit_options)

    def jitted() -> Any:
        return jitted_for(chosen_devices()[0].platform)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return jitted()(*args, **kwargs)

    vars(call)["lower"] = lambda *args: jitted().lower(*args)
    return call


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(jnp.negative).lower(0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
