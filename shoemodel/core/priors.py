"""Declaring a model's parameters, and the container of their priors."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.checked_prior import TRIAL_DRAWS, Prior
from shoemodel.core.intensity import Draws
from shoemodel.errors import InputError


def parameter(default: Callable[[], Any], *dims: str, part: str = "", **needs: bool) -> Any:
    """Declares a parameter, as a field of a model's dataclass of priors.

    ``dims`` name its axes, ``part`` is the part of the model that it belongs to, and ``needs`` are
    ``Prior.untried``'s. The default is made late, since making a distribution can start JAX.
    """
    return field(default_factory=default, metadata={"dims": dims, "part": part, "needs": needs})


def declared_dims(priors: Any) -> dict[str, tuple[str, ...]]:
    return {one.name: one.metadata["dims"] for one in fields(priors)}


def of_type(kind: type, priors: Any, model: str) -> Any:
    if priors is not None and not isinstance(priors, kind):
        raise InputError(f"The model {model!r} takes {kind.__name__}, not {type(priors).__name__}.")
    return kind() if priors is None else priors


class Range(NamedTuple):
    """A variable's support. The bounds broadcast against its draws."""

    low: np.ndarray
    high: np.ndarray
    kind: str = ""  # of a support that is no box, such as a simplex


class ModelPrior(Protocol):
    """What code outside a model reads of its prior."""

    @property
    def fingerprints(self) -> list[str]:
        """They change whenever the prior does."""

    @property
    def descriptions(self) -> dict[str, str]: ...

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]: ...

    def sample(self, key: jax.Array) -> dict[str, jax.Array]: ...

    def unconstrain(self, draw: Mapping[str, jax.Array]) -> jax.Array: ...

    @property
    def independent(self) -> Mapping[str, Prior]:
        """Each variable's own prior. Empty where they may depend on one another."""

    def log_densities(self, values: Draws) -> Draws:
        """On the host: each term of the log-density at each draw, and -inf outside the support."""

    def ranges(self, values: Draws) -> dict[str, Range]: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointPrior:
    """Independent priors, by name. Their unconstrained values lie end to end in one vector."""

    priors: tuple[Prior, ...]

    @classmethod
    def checked(
        cls,
        given: Any,
        sizes: Mapping[str, int],
        has: Callable[[str], bool] = lambda _: True,
        tried: bool = True,
    ) -> "JointPrior":
        """From a dataclass of ``parameter``s, for the parts that the model ``has``."""

        def one(name: str, dims: tuple[str, ...], part: str, needs: dict[str, bool]) -> Prior:
            shape = tuple(sizes[dim] for dim in dims)
            prior = Prior.untried(name, getattr(given, name), shape, part=part, **needs)
            return prior.tried() if tried else prior

        return cls(
            tuple(one(f.name, **f.metadata) for f in fields(given) if has(f.metadata["part"]))
        )

    def __iter__(self) -> Iterator[Prior]:
        return iter(self.priors)

    def __contains__(self, name: str) -> bool:
        return name in self.slots

    def __getitem__(self, name: str) -> Prior:
        return next(prior for prior in self if prior.name == name)

    def of_parts(self, *parts: str) -> "JointPrior":
        return JointPrior(tuple(prior for prior in self if prior.part in parts))

    @property
    def fingerprints(self) -> list[str]:
        return [prior.fingerprint for prior in self]

    @property
    def descriptions(self) -> dict[str, str]:
        return {prior.name: prior.description for prior in self}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {prior.name: prior.shape for prior in self}

    @property
    def independent(self) -> dict[str, Prior]:
        return {prior.name: prior for prior in self}

    def log_densities(self, values: Draws) -> Draws:
        return {prior.name: prior.log_probs(values[prior.name]) for prior in self}

    def ranges(self, values: Draws) -> dict[str, Range]:
        return {prior.name: Range(*prior.bounds) for prior in self}

    @property
    def slots(self) -> dict[str, slice]:
        """Where each parameter lies in the vector."""
        ends = accumulate((math.prod(prior.shape) for prior in self), initial=0)
        return {prior.name: slice(*span) for prior, span in zip(self, pairwise(ends), strict=True)}

    def sample(self, key: jax.Array) -> dict[str, jax.Array]:
        keys = jax.random.split(key, len(self.priors))
        return {prior.name: prior.sample(own) for prior, own in zip(self, keys, strict=True)}

    def constrain(self, vector: jax.Array) -> dict[str, jax.Array]:
        return {prior.name: prior.constrain(piece) for prior, piece in self._pieces(vector)}

    def unconstrain(self, draw: Mapping[str, jax.Array]) -> jax.Array:
        return jnp.concatenate([prior.unconstrain(draw[prior.name]).ravel() for prior in self])

    def unconstrained_log_prob(self, vector: jax.Array) -> jax.Array:
        terms = (prior.unconstrained_log_prob(piece) for prior, piece in self._pieces(vector))
        return sum(terms, jnp.zeros((), vector.dtype))

    def centre(self) -> np.ndarray:
        return np.median(self._trial_vectors(), axis=0)

    def spread(self) -> np.ndarray:
        """Each element's prior sd, from quartiles so that a prior with no variance has one."""
        low, high = np.quantile(self._trial_vectors(), [0.25, 0.75], axis=0)
        return (high - low) / 1.349

    def _trial_vectors(self) -> np.ndarray:
        usable = np.all([np.isfinite(prior.trial_draws[1]) for prior in self], axis=0)
        return np.hstack([prior.trial_draws[0].reshape(TRIAL_DRAWS, -1) for prior in self])[usable]

    def _pieces(self, vector: jax.Array) -> list[tuple[Prior, jax.Array]]:
        return [(prior, vector[self.slots[prior.name]].reshape(prior.shape)) for prior in self]
