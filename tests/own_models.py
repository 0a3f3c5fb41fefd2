"""NumPyro functions as a researcher would write them."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from scipy import ndimage

import shoemodel as sm

COVARIATES = {"depth": ndimage.distance_transform_cdt}


def on_contact(sole):
    return numpyro.sample("effect", dist.Normal(0.0, 2.0)) * sole.contact


def by_depth(sole):
    """A covariate, a hierarchy and a kernel. ``stored/format-4`` holds a fit of it: keep it."""
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    noise = numpyro.sample("noise", dist.Normal(0.0, 1.0).expand([3]))
    effects = numpyro.deterministic("effects", spread * noise)
    kappa = sm.kappa(numpyro.sample("p", dist.Normal(jnp.array([1.0, -1.0]), 1.0)))
    weights = jnp.exp(effects[jnp.minimum(sole.covariates["depth"], 2)])
    return sm.Intensity(weights, kappa_h=kappa, kappa_v=kappa)
