"""ArviZ's groups ``log_prior`` and ``prior``.

``priors`` are always those that the fit was made under, for a fit that does not hold them.
"""

from typing import Any

import jax
import xarray as xr

from shoemodel.core.precision import in_float64
from shoemodel.inference.fitted import Fitted
from shoemodel.inference.own_prior import own_prior, values_of


@in_float64
def log_prior(fit: Fitted, priors: Any = None) -> xr.Dataset:
    """Each prior's log-density at each draw, summed over its elements.

    It is the density of the variable that the prior is on, even where the fit stores another. A
    factor in a model of the user's own counts as a prior.
    """
    densities = own_prior(fit, priors, "priors").log_densities(values_of(fit))
    axes = {axis: fit.posterior[axis].values for axis in ("chain", "draw")}
    shape = tuple(map(len, axes.values()))
    return xr.Dataset({name: (list(axes), x.reshape(shape)) for name, x in densities.items()}, axes)


@in_float64
def prior_draws(fit: Fitted, draws: int, seed: int, priors: Any = None) -> xr.Dataset:
    """One chain of the fit's variables, drawn from its priors."""
    prior = own_prior(fit, priors, "priors")
    keys = jax.random.split(jax.random.key(seed), draws)
    drawn = jax.device_get(
        jax.jit(jax.vmap(lambda key: fit.family.stored(prior.sample(key))))(keys)
    )
    like = fit.posterior.drop_vars(["chain", "draw"], errors="ignore")
    return xr.Dataset(
        {name: (variable.dims, drawn[name][None]) for name, variable in like.data_vars.items()},
        {**like.coords, "chain": [0], "draw": range(draws)},
    )
