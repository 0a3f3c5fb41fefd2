"""The errors and warnings that the package raises on purpose."""

import inspect
import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the remedy."""


class SamplingError(RuntimeError):
    """A chain met a density that is not a number, so its draws cannot be trusted."""


class DeviceMemoryError(MemoryError, RuntimeError):
    """A fit needs more memory than its device has. The message names the remedies."""


class ShoemodelWarning(UserWarning):
    """A result stands, but there is something to check before relying on it."""


class ConvergenceWarning(ShoemodelWarning):
    """A result rests on a fit whose chains did not converge."""


def warn(message: str, category: type[Warning] = ShoemodelWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def require_integer(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return ``value`` if it is a whole number in range, and refuse it by name otherwise."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    allowed = f"of {least:,} or more" if most is None else f"from {least:,} to {most:,}"
    raise InputError(f"{name} is {value!r}; give a whole number {allowed}.")


def require_seed(seed: object) -> int:
    """Seeds stop at 32 bits, beyond which JAX would give two seeds the same draws."""
    return require_integer("seed", seed, 0, 2**32 - 1)


def require_number(name: str, value: object, least: float, most: float) -> float:
    """Return ``value`` if it is a number in range, and refuse it by name otherwise."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and least <= number <= most:
            return number
    raise InputError(f"{name} is {value!r}; give a number from {least:g} to {most:g}.")


def listed(names: Iterable[str], most: int = 8) -> str:
    items = list(names)
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if items[most:] else "")
