"""Calling the user's function, and refusing what it must not return."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from shoemodel.core.intensity import Array, Intensity, Sole
from shoemodel.data.frame import Mask
from shoemodel.data.limits import MAX_REACH
from shoemodel.errors import InputError

_ROUNDING = 1e-5


class Returned(NamedTuple):
    """What the function gave, in one form."""

    log_weights: Array
    kappa_h: Array
    kappa_v: Array


class Function(NamedTuple):
    """The user's NumPyro function, and the name that messages give it."""

    code: Callable[[Sole], Any]
    name: str

    def __call__(self, sole: Sole) -> Returned:
        """Under whatever NumPyro handlers are in force."""
        try:
            with jax.numpy_rank_promotion("allow"):
                given = self.code(jax.tree.map(jnp.asarray, sole))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise self.error(
                "uses NumPy, SciPy or an `if` on a sole or a parameter, which JAX cannot follow. "
                "Use jax.numpy, or compute that part as a covariate."
            ) from error
        if not isinstance(given, Intensity):
            return Returned(self._on_grid(given, sole), jnp.ones(1), jnp.ones(1))
        for part in ("q", "field", "lean"):
            if getattr(given, part) is not None:
                raise self.error(
                    f"returns an Intensity with {part}, which only the built-in models can "
                    "integrate out. Give weights, kappa_h and kappa_v alone."
                )
        weights = self._on_grid(given.weights, sole)
        # Taken in two steps, the log of a weight of 0 leaves no NaN in the gradient.
        logs = jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights)))
        halves = [jnp.asarray(half, float) for half in (given.kappa_h, given.kappa_v)]
        for axis, half in zip("hv", halves, strict=True):
            if half.ndim != 1 or not 1 <= len(half) <= MAX_REACH + 1:
                raise self.error(
                    f"returns a kappa_{axis} of shape {half.shape}. Give the chance of a move of "
                    f"0, 1, ... cells, up to {MAX_REACH}."
                )
        longest = max(map(len, halves))
        return Returned(logs, *(jnp.pad(half, (0, longest - len(half))) for half in halves))

    def at(self, values: Mapping[str, Array], sole: Sole) -> Returned:
        """With these values at its sites, unseen by any outer handler."""
        with handlers.block(), handlers.substitute(data=jax.tree.map(jnp.asarray, values)):
            return self(sole)

    def check(self, returned: Returned, support: Mask, where: str) -> None:
        """On the host. ``where`` names the sole. The kappas may have a first axis of draws."""
        log_weights = np.asarray(returned.log_weights)
        faults = {
            "a NaN, or a negative weight,": np.isnan(log_weights),
            "an infinite weight": np.isposinf(log_weights),
            "a weight of 0, which would make a match impossible,": np.isneginf(log_weights)
            & support,
        }
        for fault, cells in faults.items():
            for row, column in np.argwhere(cells)[:1]:
                raise self.error(
                    f"returns {fault} at x={column + 0.5}, y={row + 0.5} on {where}. Return finite "
                    "log-weights, or an Intensity whose weights are positive and not logs."
                )
        for axis, halves in zip("hv", map(np.atleast_2d, returned[1:]), strict=True):
            excess = np.abs(2 * halves.sum(axis=1) - halves[:, 0] - 1)
            for half in halves[~((halves >= 0).all(axis=1) & (excess < _ROUNDING))][:1]:
                raise self.error(
                    f"returns the kappa_{axis} {half.round(4).tolist()}. Its first entry and twice "
                    "the rest must be chances that sum to 1, as those of sm.kappa(p) do."
                )

    def error(self, fault: str) -> InputError:
        return InputError(f"The model {self.name!r} {fault}")

    def _on_grid(self, given: Any, sole: Sole) -> jax.Array:
        shape = getattr(given, "shape", None)
        if shape != sole.support.shape:
            found = f"a {type(given).__name__}" if shape is None else f"the shape {shape}"
            raise self.error(
                f"returns {found}. Return one log-weight for each cell, with the grid's shape "
                f"{sole.support.shape}, or an Intensity with such weights."
            )
        return jnp.asarray(given, float)


def covariates_of(makers: Mapping[str, Any], contact: Mask) -> dict[str, np.ndarray]:
    """Each covariate on one contact surface."""
    covariates = {name: np.array(make(contact.copy())) for name, make in makers.items()}
    for name, values in covariates.items():
        if values.shape[:2] != contact.shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"The covariate {name!r} returns {values.dtype} of shape {values.shape}. Return "
                f"numbers in an array whose shape starts with the grid's, {contact.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"The covariate {name!r} returns NaN or infinity. Keep it finite.")
    return {
        name: values.astype({"b": bool, "f": float}.get(values.dtype.kind, np.int32))
        for name, values in covariates.items()
    }


def of_the_tread(sole: Sole) -> frozenset[int]:
    """The numbers of the leaves that differ from shoe to shoe: all but the support, x and y."""
    marked = jax.tree.map(lambda _: True, sole)._replace(support=False, x=False, y=False)
    return frozenset(number for number, differs in enumerate(jax.tree.leaves(marked)) if differs)


def trial_contacts(support: Mask) -> tuple[Mask, Mask]:
    """Two made-up treads, on which a function is tried. Stored fits rest on them: keep them."""
    rows, columns = np.indices(support.shape)
    lugs = (rows % 11 < 8) & (columns % 9 < 6)
    specks = (3 * rows**2 + 5 * columns**2 + rows * columns) % 17 < 3
    return support & (lugs ^ specks), support & ((rows + 2 * columns) % 7 < 3)
