"""A NumPyro function, behind the shared interface."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from shoemodel.core.family import Family
from shoemodel.core.intensity import TYPICAL_COUNT, Array, Draw, Draws, Intensity, Sole
from shoemodel.core.kernel import accidental_density
from shoemodel.core.precision import in_float64
from shoemodel.core.sampler import Sampler
from shoemodel.core.support import check_reach, with_accidentals
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.frame import Mask
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError, listed, warn
from shoemodel.inference.fit import Fit
from shoemodel.models.custom.function import Function, Returned, covariates_of, trial_contacts
from shoemodel.models.custom.likelihood import Kinds, gather_kinds, log_likelihood
from shoemodel.models.custom.prior import FunctionPrior
from shoemodel.models.custom.traced import Traced, derived_sites

_SLOW_SHEETS = 100


@dataclass(frozen=True)
class Custom(Family):
    """``mu(a)`` is proportional to ``exp(function(sole)(a))``, with no scores and no field.

    It knows its parameters and its reach only once it is ``on`` a support.
    """

    name: str
    function: Function = field(compare=False, repr=False)
    covariates: Mapping[str, Any] = field(compare=False, repr=False)
    fingerprint: str = ""
    _traced: Traced | None = field(default=None, compare=False, repr=False)

    file_format = 4

    @classmethod
    def of(cls, function: Any, covariates: Mapping[str, Any] | None, name: str | None) -> "Custom":
        if not callable(function):
            raise InputError(
                f"The model is a {type(function).__name__}; give a function of one sole."
            )
        makers = {} if covariates is None else covariates
        if not isinstance(makers, Mapping) or not all(map(callable, makers.values())):
            raise InputError("Give covariates as a dict from names to functions of the contact.")
        name = str(name or getattr(function, "__name__", "custom"))
        return cls(name, Function(function, name), dict(makers))

    @property
    def traced(self) -> Traced:
        if self._traced is None:
            raise self.function.error("takes its shape from the shoes. Fit it first.")
        return self._traced

    @property
    def reach(self) -> int:
        return self.traced.reach

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {
            name: tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
            for name, shape in self.traced.shapes.items()
        }

    @property
    def constants(self) -> Collection[str]:
        return self.traced.constants

    def on(self, support: Mask) -> "Custom":
        soles = (self._unchecked_sole(contact, support) for contact in trial_contacts(support))
        traced = Traced.of(self.function, *soles)
        return replace(self, fingerprint=traced.fingerprint, _traced=traced)

    @in_float64
    def sole(self, contact: Mask, support: Mask, visible: Mask | None = None) -> Sole:
        trial = self.traced.sole
        for name, values in covariates_of(self.covariates, trial.contact).items():
            if not np.array_equal(values, trial.covariates[name]):
                raise InputError(f"The covariate {name!r} has changed since the fit. Fit again.")
        sole = self._unchecked_sole(contact, support)._replace(visible=visible)
        self.function.check(_at_a_trial(self, sole), support, "this sole")
        return sole

    def intensity(self, draw: Draw, sole: Sole, count: Array = TYPICAL_COUNT) -> Intensity:
        log_weights, kappa_h, kappa_v = self.traced(draw, sole)
        weights = jax.nn.softmax(log_weights, (0, 1), where=sole.support)
        return Intensity(weights, None, kappa_h, kappa_v)

    def prior(self, priors: Any, support: Mask, tried: bool = True) -> FunctionPrior:
        return FunctionPrior.of(self.function, self.traced.sole)

    def sampler(self, name: str, prior: FunctionPrior, support: Mask) -> Sampler:
        if name == "published":
            raise InputError("The published sampler serves only the paper's models. Choose tuned.")
        from shoemodel.models.custom.sampler import NoUTurn

        return NoUTurn(self, prior, self._kinds)

    def stored(self, values: Draw) -> dict[str, jax.Array]:
        sites = {**values, **derived_sites(self.function, values, self.traced.sole)}
        return {name: jnp.asarray(sites[name], float) for name in self.traced.shapes}

    def caveat(self, variables: Collection[str]) -> str:
        return (
            f"The {self.name} model is the user's own, and its calibration is theirs to show. It "
            "takes a shoe's accidentals to be independent. Real ones cluster, so expect it "
            "to understate the chance of matching marks that lie close together."
        )

    @in_float64
    def specification(self, draws: Draws) -> dict[str, Any]:
        """In place of code, a few figures that only the same function gives again."""
        return {
            "name": self.name,
            "function": np.ravel(_signature(self, draws, self.traced.sole)).tolist(),
            "covariates": sorted(self.covariates),
        }

    def numpyro_model(self, shoes: Shoes) -> Callable[[], None]:
        family = self.on(shoes.support)
        kinds = family._kinds(with_accidentals(shoes))

        def model() -> None:
            with handlers.trace() as sites:
                family.function(family.traced.sole)
            values = {name: sites[name]["value"] for name in family.traced.trials[0]}
            data = jax.tree.map(jnp.asarray, kinds)
            numpyro.factor("accidentals", log_likelihood(family.function, values, data))

        return model

    def _unchecked_sole(self, contact: Mask, support: Mask) -> Sole:
        sole = Family.sole(self, contact, support)
        return sole._replace(covariates=covariates_of(self.covariates, sole.contact))

    def _kinds(self, shoes: Shoes) -> Kinds:
        check_reach(shoes, shoes.support, self.reach)
        soles = []
        for shoe in shoes:
            try:
                soles.append(self.sole(shoe.contact, shoes.support))
            except InputError as error:
                raise InputError(f"Shoe {shoe.name}: {error}") from None
        kinds = gather_kinds(self.function, self.traced.trials, shoes, soles, self.reach)
        if len(kinds.sheets.contact) == len(shoes) > _SLOW_SHEETS:
            warn(
                f"The model {self.name!r} must be computed on every cell of every shoe, which may "
                "take hours. Compute whatever reads a cell's neighbours as a covariate instead, "
                "and round it to a few dozen values."
            )
        return kinds

    def with_priors(self, draws: Draws) -> Draws:
        return {name: draws[name] for name in self.traced.trials[0]}

    @in_float64
    def under(self, priors: Any, support: Mask, draws: Draws) -> tuple["Custom", None]:
        """``priors`` is a function or a ``Model`` that differs from this in its priors alone."""
        if priors is None:
            return self, None
        other = getattr(priors, "family", None)
        if other is None and callable(priors):
            other = Custom.of(priors, self.covariates, None)
        if not isinstance(other, Custom):
            raise self.function.error(
                f"has its priors in its function, so it takes no {type(priors).__name__}. Give a "
                "function with the same sites and other priors, or its Model."
            )
        other = other.on(support)
        sites, others = (jax.tree.map(np.shape, one.traced.trials[0]) for one in (self, other))
        signatures = (_signature(one, draws, one.traced.sole) for one in (self, other))
        if sites != others or not np.allclose(next(signatures), next(signatures), 1e-6, 1e-9):
            raise other.function.error(
                f"differs from the fit's, {self.name!r}, in more than its priors: it has other "
                "sites, or gives other weights at the same values of them. Refit with Model.fit."
            )
        return other, None


def restored(
    path: PathLike,
    specification: dict[str, Any],
    fields: dict[str, Any],
    function: Any,
    covariates: Mapping[str, Any] | None,
) -> Fit:
    """A stored fit, once the function that it is given is seen to be its own."""
    name, needed = specification["name"], specification["covariates"]
    if isinstance(own := getattr(function, "family", None), Custom):
        function, covariates = own.function.code, own.covariates
    if function is None or sorted(covariates or {}) != needed:
        also = f", with covariates for {listed(needed)}" if needed else ""
        raise InputError(
            f"{path}: is a fit of your own model {name!r}, and a file holds no code. In Python, "
            f"give load_fit its function again{also}."
        )
    family = Custom.of(function, covariates, name).on(fields["support"])
    fit = Fit(family=family, **fields)
    draws = fit.parameters(2)
    shapes = {variable: values.shape[1:] for variable, values in draws.items()}
    same = all(shapes.get(site) == value.shape for site, value in family.traced.trials[0].items())
    if not same or not np.allclose(
        family.specification(draws)["function"], specification["function"], 1e-6, 1e-9
    ):
        raise InputError(
            f"{path}: was fitted with another function, or other covariates, than these. Give "
            f"those of {name!r} as they were, or fit again."
        )
    return fit


@partial(jax.jit, static_argnums=0)
def _at_a_trial(family: Custom, sole: Sole) -> Returned:
    return family.traced(jax.tree.map(jnp.asarray, family.traced.trials[0]), sole)


@partial(jax.jit, static_argnums=0)
def _signature(family: Custom, draws: Draw, sole: Sole) -> jax.Array:
    """Sums of each draw's root density against waves, which a change in any cell disturbs."""

    def one(draw: Draw) -> jax.Array:
        law = family.intensity(draw, sole)
        roots = jnp.sqrt(accidental_density(law.weights, law.kappa_h, law.kappa_v)).ravel()
        return jnp.cos(np.outer([0.0, 0.001, 0.7, 2.3], np.arange(len(roots)))) @ roots

    return jax.lax.map(one, draws)
