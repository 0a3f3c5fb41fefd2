"""Reading a NumPyro distribution: its bounds, what it wraps, and its arguments in words."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from shoemodel.errors import InputError

_MONOTONE = (
    dist.transforms.AffineTransform,
    dist.transforms.ExpTransform,
    dist.transforms.PowerTransform,
    dist.transforms.SigmoidTransform,
    dist.transforms.SoftplusTransform,
)


def bounds_of(
    name: str, distribution: Any, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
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


def innermost(distribution: Any) -> Any:
    inner = getattr(distribution, "base_dist", None)
    return distribution if inner is None else innermost(inner)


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


def scipy_twin(distribution: Any) -> Any:
    """SciPy's own form of a common law, which needs no compiling. None for any other."""
    from scipy import stats

    law = unwrapped(distribution)

    def numbers(*names: str) -> list[np.ndarray]:
        return [np.asarray(getattr(law, name), float) for name in names]

    if type(law) is dist.MultivariateNormal and not law.batch_shape:
        mean, factor = numbers("loc", "scale_tril")
        if not (np.isfinite(factor).all() and np.isfinite(mean).all() and np.diag(factor).all()):
            return None
        mean = np.broadcast_to(mean, law.event_shape)
        return stats.multivariate_normal(mean, stats.Covariance.from_cholesky(factor))
    if type(law) is dist.Normal:
        twin = stats.norm(*numbers("loc", "scale"))
    elif type(law) is dist.Uniform:
        low, high = numbers("low", "high")
        twin = stats.uniform(low, high - low)
    elif type(law) is dist.Gamma and (numbers("rate")[0] > 0).all():
        shape, rate = numbers("concentration", "rate")
        twin = stats.gamma(shape, scale=1 / rate)
    else:
        return None
    with np.errstate(all="ignore"):
        return twin if np.isfinite(twin.std() + twin.mean()).all() else None
