"""Joining a stored fit to its function again, and judging one from before shortcuts were proved."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Draw, Draws
from shoemodel.core.precision import in_float64
from shoemodel.data.files.atomic import PathLike
from shoemodel.errors import InputError, listed, warn
from shoemodel.inference.fit import Fit
from shoemodel.models.custom.family import NOT_SHARED, Custom
from shoemodel.models.custom.likelihood import Layout, lay_out, parts_read
from shoemodel.models.custom.traced import Traced

_DRAWS_COMPARED = 200
_ROUNDING = 1e-5  # of a log-weight, in a fit that may have been in float32


def restored(
    path: PathLike,
    specification: dict[str, Any],
    fields: dict[str, Any],
    function: Any,
    covariates: Mapping[str, Any] | None,
) -> Fit:
    """A stored fit, once the function that it is given is seen to be its own."""
    name, needed = specification["name"], specification["covariates"]
    shortcut = True
    if isinstance(own := getattr(function, "family", None), Custom):
        function, covariates, shortcut = own.function.code, own.covariates, own.shortcut
    if function is None or sorted(covariates or {}) != needed:
        also = f", with covariates for {listed(needed)}" if needed else ""
        raise InputError(
            f"{path}: is a fit of your own model {name!r}, and a file holds no code. In Python, "
            f"give load_fit its function again{also}."
        )
    family = Custom.of(function, covariates, name, shortcut).on(fields["support"])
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
    traces = specification.get("trace", {})  # a trace is comparable under one version of JAX only
    if traces.get(jax.__version__) not in (None, family.traced.weights_fingerprint):
        warn(
            f"{path}: was fitted with a function whose trace differs from this one's. They agree "
            "on a made-up sole, and are taken to be the same. If you changed more than the priors, "
            "fit again."
        )
    if not traces and not fit.convergence.prior_only:
        fields["settings"] |= _by_trial(family, fit)
        fit = Fit(family=family, **fields)
    if fit.settings.get("shortcut") == "unproved":
        warn(
            f"{path}: was fitted by release {fit.version}, which could take a wrong shortcut for a "
            "function that reads beyond a cell's own values. No sign of that shows on made-up "
            "soles. To be sure, fit again."
        )
    return fit


def _by_trial(family: Custom, fit: Fit) -> dict[str, str]:
    """What to record of a fit from before shortcuts were proved, so that saving keeps it."""
    traced = family.traced
    if not traced.shares_its_parameters_with(traced.other):
        return {"fault": f"Its model {NOT_SHARED}"}
    if Layout.proved_for(traced) == Layout.ANY_ORDER:
        return {}
    if not _took_a_wrong_shortcut(traced, fit.parameters(_DRAWS_COMPARED)):
        return {"shortcut": "unproved"}
    return {
        "fault": f"Release {fit.version} takes a wrong shortcut for this function, in fit and in "
        "numpyro_model, so the draws are probably of another likelihood. Fit again."
    }


@in_float64
def _took_a_wrong_shortcut(traced: Traced, draws: Draws) -> bool:
    """Whether the layout that passes at the trial values gives other weights at these draws.

    Up to release 0.7.0, a fit took the most compact such layout. It holds no shoes, so the choice
    is made again on the made-up soles.
    """
    soles, parts = [traced.sole, traced.other], parts_read(traced)
    trials = jax.tree.map(lambda *values: np.stack(values), *traced.trials)
    values = {name: np.concatenate([trials[name], draws[name]]) for name in trials}

    def log_weights(layout: Layout) -> np.ndarray:
        kind_of, places, sheets = lay_out(layout, soles, parts)

        def at(draw: Draw) -> jax.Array:
            on_sheets = jax.vmap(lambda sheet: traced(draw, sheet).log_weights)(sheets)
            return jnp.ravel(on_sheets)[places[kind_of].ravel()]

        return np.asarray(jax.lax.map(at, values))

    truth = log_weights(Layout.WHOLE_SOLES)
    for layout in map(Layout, range(Layout.proved_for(traced))):
        agree = np.isclose(log_weights(layout), truth, _ROUNDING, _ROUNDING, True).all(axis=1)
        if agree[: len(traced.trials)].all():
            return not agree.all()
    return False
