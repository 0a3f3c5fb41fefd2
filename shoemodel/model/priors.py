"""The priors of the paper's model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from shoemodel.errors import InputError
from shoemodel.model.density import Parameters
from shoemodel.model.prior import Prior
from shoemodel.model.regions import Regions
from shoemodel.model.shapes import SHAPES
from shoemodel.model.spec import Spec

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


@dataclass(frozen=True)
class CheckedPriors:
    """The priors of the parameters that a model has, in the order of ``Parameters``."""

    priors: tuple[Prior, ...]

    def __iter__(self) -> Iterator[Prior]:
        return iter(self.priors)

    def __contains__(self, name: str) -> bool:
        return any(prior.name == name for prior in self.priors)

    def __getitem__(self, name: str) -> Prior:
        return next(prior for prior in self.priors if prior.name == name)

    def log_prob(self, parameters: Parameters) -> jax.Array:
        terms = (prior.log_prob(jnp.asarray(getattr(parameters, prior.name))) for prior in self)
        return sum(terms, jnp.zeros(()))

    def sample(self, key: jax.Array) -> Parameters:
        keys = jax.random.split(key, len(self.priors))
        return Parameters(**{prior.name: prior.sample(keys[i]) for i, prior in enumerate(self)})


@dataclass(frozen=True, kw_only=True)
class Priors:
    """NumPyro distributions, with the paper's as defaults.

    A scalar distribution serves each element of a vector independently. The size of ``log_w``
    depends on the support, so its prior may also be a function of the ``Regions``.
    """

    q: Any = field(default_factory=lambda: dist.Gamma(2.0, 2.0))
    phi: Any = field(default_factory=lambda: dist.Uniform(0.0, 1.0))
    log_w: Any = published_prior
    p_h: Any = field(default_factory=lambda: dist.Normal(0.0, 2.0))
    p_v: Any = field(default_factory=lambda: dist.Normal(0.0, 2.0))

    def checked(self, spec: Spec, regions: Regions) -> CheckedPriors:
        """The priors that ``spec`` uses. One of the wrong shape or support is refused by name."""
        priors = []
        if spec.has("w"):
            is_function = callable(self.log_w) and not isinstance(
                self.log_w, dist.Distribution | type
            )
            log_w = self.log_w(regions) if is_function else self.log_w
            priors.append(Prior.checked("log_w", log_w, (len(regions),)))
        if spec.has("phi"):
            priors.append(Prior.checked("phi", self.phi, (SHAPES,), positive=True))
        if spec.has("scores"):
            priors.append(Prior.checked("q", self.q, positive=True))
        if spec.has("kernel"):
            priors.append(Prior.checked("p_h", self.p_h, (spec.reach + 1,)))
            priors.append(Prior.checked("p_v", self.p_v, (spec.reach + 1,)))
        return CheckedPriors(tuple(priors))
