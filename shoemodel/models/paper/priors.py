"""The priors of the paper's model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

from shoemodel.core.prior_display import PriorDisplay
from shoemodel.core.priors import parameter
from shoemodel.core.regions import Regions
from shoemodel.errors import InputError

RegionPrior = Callable[[Regions], dist.Distribution]


def published_prior(regions: Regions) -> dist.Distribution:
    """The paper's prior on log w. Its +0.2 in the precision makes neighbours *anti*-correlated."""
    return _gaussian(np.eye(len(regions)) + 0.2 * regions.adjacency)


def smoothing_prior(strength: float = 4.0, sd: float = 2.0) -> RegionPrior:
    """A Gaussian prior on log w under which neighbouring regions are alike.

    Its log-density is ``-strength / 2`` times the sum of squared differences between neighbours,
    plus that of independent ``Normal(0, sd)``.
    """
    if not (0 <= strength < np.inf and 0 < sd < np.inf):
        raise InputError("smoothing_prior needs a strength of 0 or more and a positive sd.")
    return partial(_smoothing, strength, sd)


def _smoothing(strength: float, sd: float, regions: Regions) -> dist.Distribution:
    laplacian = np.diag(regions.adjacency.sum(axis=1)) - regions.adjacency
    return _gaussian(strength * laplacian + np.eye(len(regions)) / sd**2)


def _gaussian(precision: np.ndarray) -> dist.Distribution:
    factor = np.linalg.cholesky(np.linalg.inv(precision))
    return dist.MultivariateNormal(np.zeros(len(precision)), scale_tril=factor)


@dataclass(frozen=True, kw_only=True)
class Priors(PriorDisplay):
    """NumPyro distributions, with the paper's as defaults.

    A scalar distribution serves each element of a vector independently. The size of ``log_w``
    depends on the support, so its prior may also be a function of the ``Regions``.
    """

    log_w: Any = parameter(lambda: published_prior, "region", part="w")
    phi: Any = parameter(lambda: dist.Uniform(0.0, 1.0), "shape", part="phi", positive=True)
    q: Any = parameter(lambda: dist.Gamma(2.0, 2.0), part="scores", positive=True)
    p_h: Any = parameter(lambda: dist.Normal(0.0, 2.0), "tier", part="kernel")
    p_v: Any = parameter(lambda: dist.Normal(0.0, 2.0), "tier", part="kernel")

    def on(self, regions: Regions) -> "Priors":
        """With a distribution for log w, where a function was given."""
        is_function = callable(self.log_w) and not isinstance(self.log_w, dist.Distribution | type)
        return replace(self, log_w=self.log_w(regions)) if is_function else self
