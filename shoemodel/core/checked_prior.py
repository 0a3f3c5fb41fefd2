"""One parameter's prior: a NumPyro distribution, checked against what the parameter needs."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from shoemodel.core.fingerprint import fingerprint_of
from shoemodel.errors import InputError

TRIAL_DRAWS = 1024
_START_SPREAD = 1.5  # on the unconstrained scale, so that a vague prior starts no chain at 1e30
_REGRESSION_DRAWS = 8  # a dimension
_FAR = 5.0  # on the unconstrained scale: a factor of 150 in a positive parameter
_RULED_OUT = 20.0  # a fall in the log-density of one element
_MONOTONE = (
    dist.transforms.AffineTransform,
    dist.transforms.ExpTransform,
    dist.transforms.PowerTransform,
    dist.transforms.SigmoidTransform,
    dist.transforms.SoftplusTransform,
)


@dataclass(frozen=True)
class Prior:
    """Equal priors compare equal, so that a second fit reuses the first one's compiled code."""

    name: str
    shape: tuple[int, ...]
    part: str
    fingerprint: str
    description: str = field(compare=False)
    distribution: dist.Distribution = field(compare=False)
    bounds: tuple[np.ndarray, np.ndarray] = field(compare=False)

    @classmethod
    def checked(cls, *arguments: Any, **needs: Any) -> "Prior":
        """With the arguments of ``untried``."""
        return cls.untried(*arguments, **needs).tried()

    @classmethod
    def untried(
        cls,
        name: str,
        distribution: Any,
        shape: tuple[int, ...] = (),
        *,
        part: str = "",
        positive: bool = False,
        share: bool = False,
    ) -> "Prior":
        """Refuse a prior of the wrong type, shape or support. A scalar one serves each element."""
        if not isinstance(distribution, dist.Distribution):
            raise InputError(
                f"The prior on {name} is {distribution!r}, not a NumPyro distribution. "
                "Give one such as numpyro.distributions.LogNormal(0.0, 1.0)."
            )
        if distribution.shape() not in ((), shape):
            needed = f"be a scalar distribution or have shape {shape}" if shape else "be a scalar"
            raise InputError(
                f"The prior on {name} has shape {distribution.shape()}, but it must {needed}."
            )
        if isinstance(_innermost(distribution), dist.Delta):
            raise InputError(
                f"The prior on {name} is a Delta, which fixes its value, but the samplers move "
                f"every parameter. Give {name} a narrow prior around that value."
            )
        bounds = _bounds(name, distribution, shape)
        if positive and (bounds[0] < 0).any():
            raise InputError(
                f"The prior on {name}, {type(distribution).__name__}, allows negative values, but "
                f"{name} is positive. Give a prior on positive numbers, such as Gamma or LogNormal."
            )
        if share and ((bounds[0] < 0) | (bounds[1] > 1)).any():
            raise InputError(
                f"The prior on {name}, {type(distribution).__name__}, allows values outside 0 to "
                f"1, but {name} is a share. Give a prior such as Beta or Uniform(0, 1)."
            )
        description = describe(distribution)
        if distribution.shape() != shape:
            distribution = distribution.expand(shape)
        # Until it is traced, nothing shows that it equals another.
        return cls(name, shape, part, secrets.token_hex(), description, distribution, bounds)

    def tried(self) -> "Prior":
        """Refuse a prior that fails on its own draws. This compiles, so it takes a second."""
        prior = self.traced()
        if not np.isfinite(prior.trial_draws[1]).mean() > 0.5:
            raise InputError(
                f"The prior on {self.name}, {self.description}, has no finite density at its own "
                "draws. Check its arguments: a scale must be positive, a covariance positive "
                "definite."
            )
        return prior

    def traced(self) -> "Prior":
        """With its fingerprint. Refuse an improper prior."""
        try:
            # A new function each time, since JAX remembers its trace of an old one.
            traced = jax.make_jaxpr(lambda key: self._trial(key))(jax.random.key(0))
        except NotImplementedError:
            raise InputError(
                f"The prior on {self.name}, {self.description}, cannot be both sampled and "
                "evaluated. Give a proper distribution with `sample` and `log_prob`."
            ) from None
        return replace(self, fingerprint=fingerprint_of(traced))

    def sample(self, key: jax.Array, count: tuple[int, ...] = ()) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            return jnp.asarray(self.distribution.sample(key, count)).astype(float)

    def log_prob(self, value: jax.Array) -> jax.Array:
        """The log-density of one value, and -inf outside the support."""
        inside = jnp.all((value > self.bounds[0]) & (value < self.bounds[1]))
        with jax.numpy_rank_promotion("allow"):
            density = jnp.sum(self.distribution.log_prob(value)).astype(value.dtype)
        return jnp.where(inside, density, -jnp.inf)

    def log_probs(self, values: np.ndarray) -> np.ndarray:
        """On the host: ``log_prob`` of each value along the first axis."""
        with np.errstate(all="ignore"):
            densities = np.asarray(self._log_probs(values), float).reshape(len(values), -1).sum(1)
        return np.where(np.isnan(densities), -np.inf, densities)

    @cached_property
    def _log_probs(self) -> Callable[[np.ndarray], Any]:
        """SciPy serves Gaussians, which most priors are, as compiling takes far longer than it."""
        from scipy import stats

        law = unwrapped(self.distribution)
        if type(law) is dist.Normal:
            return partial(stats.norm.logpdf, loc=law.loc, scale=np.asarray(law.scale, float))
        if type(law) is dist.MultivariateNormal and not law.batch_shape:
            factor = stats.Covariance.from_cholesky(np.asarray(law.scale_tril, float))
            mean = np.broadcast_to(np.asarray(law.loc, float), law.event_shape)
            normal = stats.multivariate_normal(mean, factor)
            return lambda values: normal.logpdf(values.reshape(-1, len(mean)))
        return jax.jit(jax.vmap(self.log_prob))

    @property
    def is_gaussian(self) -> bool:
        return type(unwrapped(self.distribution)) in (dist.Normal, dist.MultivariateNormal)

    def constrain(self, unconstrained: jax.Array) -> jax.Array:
        return self._bijection(unconstrained).astype(unconstrained.dtype)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self._bijection.inv(value).astype(value.dtype)

    def constrain_with_slope(self, unconstrained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the value, and each element's derivative by its unconstrained one."""
        value, slope = _constrain_with_slope(self, unconstrained)
        return np.asarray(value, float), np.asarray(slope, float)

    def unconstrained_log_prob(self, unconstrained: jax.Array) -> jax.Array:
        """The log-density of the unconstrained value, Jacobian included."""
        value = self.constrain(unconstrained)
        jacobian = jnp.sum(self._bijection.log_abs_det_jacobian(unconstrained, value))
        return self.log_prob(value) + jacobian.astype(unconstrained.dtype)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A dispersed unconstrained value: a draw of the prior, kept near its median."""
        unconstrained, densities, _ = self.trial_draws
        unconstrained = unconstrained[np.isfinite(densities)]
        median = np.median(unconstrained, axis=0)
        return median + np.clip(rng.choice(unconstrained) - median, -_START_SPREAD, _START_SPREAD)

    def nearest(self, wanted: np.ndarray) -> np.ndarray:
        """An unconstrained value near ``wanted`` that the prior itself finds plausible."""
        unconstrained, densities, values = self.trial_draws
        gaps = np.abs(values - wanted)[np.isfinite(densities)]
        return np.take_along_axis(
            unconstrained[np.isfinite(densities)], gaps.argmin(axis=0)[None], 0
        )[0]

    def gaussian_near(self, centre: np.ndarray, spread: np.ndarray) -> tuple[Any, Any, float]:
        """The unconstrained log-density as a quadratic: its slope at ``centre``, precision, misfit.

        A regression of slopes on positions, unlike a Hessian, also sees kinks such as Laplace's.
        """
        size = len(centre)
        steps = np.random.default_rng(0).normal(size=(_REGRESSION_DRAWS * size + 8, size)) * spread
        slopes = np.asarray(_slopes(self, centre + steps), float)
        design = np.column_stack([np.ones(len(steps)), steps])
        line = np.linalg.lstsq(design, slopes, rcond=None)[0]
        misfit = np.linalg.norm(slopes - design @ line) / np.linalg.norm(slopes)
        return line[0], -(line[1:] + line[1:].T) / 2, float(misfit)

    @cached_property
    def trial_draws(self) -> tuple[np.ndarray, ...]:
        """Where chains may start: unconstrained, their log-densities, and as they are.

        They are draws of the prior. But a vague prior such as Gamma(0.001, 0.001) puts them where
        no data do, so it gives way to values near 1, or near 0 for a parameter of either sign.
        """
        trial = _compiled_trial(self, jax.random.key(0))
        drawn, usual = ([np.asarray(array, float) for array in part] for part in trial)
        with np.errstate(invalid="ignore"):
            quartiles = np.quantile(drawn[0], [0.25, 0.75], axis=0)
            vague = not (np.abs(quartiles - np.median(usual[0], axis=0)) < _FAR).all()
        height, usual_height = (
            np.quantile(np.where(np.isnan(part[1]), -np.inf, part[1]), 0.5, method="higher")
            for part in (drawn, usual)
        )
        allowed = usual_height > height - _RULED_OUT * np.prod(self.shape)
        return tuple(usual if vague and allowed else drawn)

    def _trial(self, key: jax.Array) -> list[tuple[jax.Array, ...]]:
        """The trial draws of the prior, and those around a usual value."""
        values = self.sample(key, (TRIAL_DRAWS,))
        usual = self.unconstrain(jnp.asarray(self.bounds[0] >= 0, float))
        usual = jnp.where(jnp.isfinite(usual), usual, 0.0)  # the middle, if that is out of bounds
        around = usual[None] + _START_SPREAD * jax.random.normal(key, values.shape)
        unconstrained = jnp.stack([jax.vmap(self.unconstrain)(values), around])
        densities = jax.vmap(jax.vmap(self.unconstrained_log_prob))(unconstrained)
        return [
            (unconstrained[0], densities[0], values),
            (around, densities[1], jax.vmap(self.constrain)(around)),
        ]

    @property
    def _bijection(self) -> Any:
        low, high = self.bounds
        if np.isfinite(low).all():
            bounded = np.isfinite(high).all()
            return dist.biject_to(
                constraints.interval(low, high) if bounded else constraints.greater_than(low)
            )
        return dist.biject_to(
            constraints.less_than(high) if np.isfinite(high).all() else constraints.real
        )


_compiled_trial = jax.jit(Prior._trial, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _slopes(prior: Prior, points: jax.Array) -> jax.Array:
    return jax.vmap(jax.grad(prior.unconstrained_log_prob))(points)


@partial(jax.jit, static_argnums=0)
def _constrain_with_slope(prior: Prior, unconstrained: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(prior.constrain, (unconstrained,), (jnp.ones_like(unconstrained),))


def _bounds(name: str, distribution: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is None or support.is_discrete or support.event_dim:
        raise InputError(
            f"The prior on {name}, {type(distribution).__name__}, has the support {support}, but "
            f"each element of {name} must range freely over an interval of real numbers."
        )
    low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in _ends(distribution))
    return low, high


def _ends(distribution: Any) -> tuple[Any, Any]:
    """NumPyro declares that a scaled or shifted distribution covers the whole real line."""
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        return _ends(distribution.base_dist)
    transforms = getattr(distribution, "transforms", ())
    if not transforms or not all(isinstance(one, _MONOTONE) for one in transforms):
        return low, high
    ends = _ends(distribution.base_dist)
    with jax.numpy_rank_promotion("allow"):
        for transform in transforms:
            ends = tuple(transform(jnp.asarray(end, float)) for end in ends)
    return np.fmax(low, np.minimum(*ends)), np.fmin(high, np.maximum(*ends))


def unwrapped(distribution: Any) -> Any:
    """Without the wrappers that only give it a shape."""
    while type(distribution) in (dist.ExpandedDistribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def _innermost(distribution: Any) -> Any:
    inner = getattr(distribution, "base_dist", None)
    return distribution if inner is None else _innermost(inner)


def describe(value: Any) -> str:
    """A distribution with its arguments, for people to read."""
    if isinstance(value, jax.core.Tracer):
        return "<another parameter>"
    if isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        array = np.asarray(value, float)
        if array.size > 8 and np.ptp(array) > 0:
            return f"<array of shape {array.shape}>"
        numbers = [f"{number:g}" for number in array.ravel()]
        return numbers[0] if len(set(numbers)) == 1 else f"[{', '.join(numbers)}]"
    if isinstance(value, dist.ExpandedDistribution | dist.Independent):
        return describe(value.base_dist)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, dist.Distribution | dist.transforms.Transform | constraints.Constraint):
        # Lazy attributes, such as a covariance, appear on first use and follow from the others.
        lazy = dist.util.lazy_property
        parts = (
            f"{key}={describe(item)}"
            for key, item in sorted(vars(value).items())
            if not key.startswith("_") and not isinstance(getattr(type(value), key, None), lazy)
        )
        return f"{type(value).__name__}({', '.join(parts)})"
    return " ".join(repr(value).split())
