"""The prior that a NumPyro function states through its sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import util

from shoemodel.core.checked_prior import Prior
from shoemodel.core.distributions import describe
from shoemodel.core.fingerprint import fingerprint_of
from shoemodel.core.intensity import Draw, Draws, Sole
from shoemodel.core.priors import Range
from shoemodel.models.custom.function import Function

_TRIAL_DRAWS = 256
_VAGUE = 10.0  # an sd on the unconstrained scale


@dataclass(frozen=True)
class FunctionPrior:
    """Its unconstrained values lie end to end in one vector. Equal priors compare equal."""

    fingerprint: str
    function: Function = field(compare=False)
    sole: Sole = field(compare=False)  # any will do, as no prior may depend on it
    shapes: dict[str, tuple[int, ...]] = field(compare=False)
    descriptions: dict[str, str] = field(compare=False)
    can_be_drawn: bool = field(compare=False)

    @classmethod
    def of(cls, function: Function, sole: Sole) -> "FunctionPrior":
        shapes, descriptions = {}, {}
        undrawn: list[str] = []

        def read_sites(key: jax.Array) -> None:
            for name, site in _sites(function, sole, key, undrawn).items():
                _check_site(function, name, site)
                if site["type"] == "sample" and site["is_observed"]:
                    undrawn.append(name)
                elif site["type"] == "sample":
                    shapes[name], descriptions[name] = (
                        jnp.shape(site["value"]),
                        describe(site["fn"]),
                    )

        # With constants computed at once, only what hangs on another parameter is left unknown.
        with jax.ensure_compile_time_eval():
            jax.eval_shape(read_sites, jax.random.key(0))
        if not shapes:
            raise function.error("has no parameter. Draw one with numpyro.sample.")
        prior = cls("", function, sole, shapes, descriptions, not undrawn)
        traced = jax.make_jaxpr(lambda vector: prior.unconstrained_log_prob(vector))
        return replace(prior, fingerprint=fingerprint_of(traced(prior._layout[0])))

    @property
    def fingerprints(self) -> list[str]:
        return [self.fingerprint]

    def sample(self, key: jax.Array) -> dict[str, jax.Array]:
        if not self.can_be_drawn:
            raise self.function.error(
                "has an improper prior or a factor, so it has no prior draws."
            )
        return self._draw(key)

    def constrain(self, vector: jax.Array) -> dict[str, jax.Array]:
        with jax.numpy_rank_promotion("allow"):
            return util.constrain_fn(self.function, (self.sole,), {}, self._layout[1](vector))

    def unconstrain(self, draw: Mapping[str, jax.Array]) -> jax.Array:
        return ravel_pytree(self._unconstrained(draw))[0]

    def unconstrained_log_prob(self, vector: jax.Array) -> jax.Array:
        """With the Jacobians of NumPyro's maps from the real line."""
        with jax.numpy_rank_promotion("allow"):
            return -util.potential_energy(self.function, (self.sole,), {}, self._layout[1](vector))

    @property
    def independent(self) -> dict[str, Prior]:
        return {}

    def log_densities(self, values: Draws) -> Draws:
        densities = self._evaluate(values)[0]
        return {name: np.where(np.isnan(x), -np.inf, x) for name, x in densities.items()}

    def ranges(self, values: Draws) -> dict[str, Range]:
        _, bounds, kinds = self._evaluate(values)
        return {name: Range(low, high, kinds[name]) for name, (low, high) in bounds.items()}

    def _evaluate(self, values: Draws) -> tuple[Draws, dict[str, Any], dict[str, str]]:
        """A site's bounds may hang on another site, so each draw has its own."""
        kinds = {}

        def one(draw: Draw) -> tuple[Draw, dict[str, Any]]:
            densities, sites = util.compute_log_probs(self.function, (self.sole,), {}, draw)
            bounds = {}
            for name, shape in self.shapes.items():
                support = sites[name]["fn"].support
                densities[name] = jnp.where(support(draw[name]).all(), densities[name], -jnp.inf)
                while isinstance(support, dist.constraints.independent):
                    support = support.base_constraint
                kinds[name] = type(support).__name__ if support.event_dim else ""
                bounds[name] = [
                    jnp.broadcast_to(getattr(support, end, default), shape)
                    for end, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
                ]
            return densities, bounds

        with jax.numpy_rank_promotion("allow"):
            found = jax.jit(jax.vmap(one))({name: values[name] for name in self.shapes})
        densities, bounds = jax.device_get(found)
        return densities, bounds, kinds

    @cached_property
    def centre_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """A normal near each unconstrained element's prior. A vague one is centred on 0."""
        keys = jax.random.split(jax.random.key(0), _TRIAL_DRAWS)
        drawn = jax.jit(jax.vmap(lambda key: self.unconstrain(self._draw(key))))(keys)
        finite = np.clip(np.nan_to_num(np.asarray(drawn, float)), -1e30, 1e30)
        low, centre, high = np.quantile(finite, [0.16, 0.5, 0.84], axis=0)
        spread = (high - low) / 2
        return np.where(spread < _VAGUE, centre, 0.0), np.clip(spread, 1e-6, _VAGUE)

    @cached_property
    def _layout(self) -> tuple[jax.Array, Any]:
        """A vector of the right size, and the function that cuts one into sites."""
        values = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in self.shapes.items()}
        with jax.ensure_compile_time_eval():
            pieces = jax.eval_shape(self._unconstrained, values)
            return ravel_pytree({name: np.zeros(piece.shape) for name, piece in pieces.items()})

    def _unconstrained(self, draw: Draw) -> dict[str, jax.Array]:
        values = {name: draw[name] for name in self.shapes}
        with jax.numpy_rank_promotion("allow"):
            return util.unconstrain_fn(self.function, (self.sole,), {}, values)

    def _draw(self, key: jax.Array) -> dict[str, jax.Array]:
        sites = _sites(self.function, self.sole, key, [])
        return {name: sites[name]["value"] for name in self.shapes}


def _sites(function: Function, sole: Sole, key: jax.Array, undrawn: list[str]) -> dict[str, Any]:
    """One run of the function. A prior that cannot be drawn from is listed, and stood in for."""

    def draw(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        prior, own_key = site["fn"], site["kwargs"]["rng_key"]
        try:
            return prior(rng_key=own_key, sample_shape=site["kwargs"]["sample_shape"])
        except NotImplementedError:
            undrawn.append(site["name"])
            onto = dist.biject_to(prior.support)
            return onto(jax.random.normal(own_key, onto.inverse_shape(prior.shape())))

    with (
        handlers.trace() as sites,
        handlers.substitute(substitute_fn=draw),
        handlers.seed(rng_seed=key),
    ):
        function(sole)
    return sites


def _check_site(function: Function, name: str, site: dict[str, Any]) -> None:
    if site["type"] == "param":
        raise function.error(f"gives {name!r} no prior. Use numpyro.sample, not numpyro.param.")
    if site["type"] == "sample" and not site["is_observed"]:
        if site["fn"].support.is_discrete:
            raise function.error(f"has the discrete parameter {name!r}. NUTS needs real numbers.")
        if isinstance(site["fn"], dist.Delta):
            raise function.error(f"fixes {name!r} with a Delta. Write the number itself.")
    if site["type"] != "plate" and (name in ("chain", "draw") or "/" in name):
        raise function.error(
            f"has a site called {name!r}, which a fit's file cannot hold. Rename it, or give "
            "NumPyro's scope another divider."
        )
