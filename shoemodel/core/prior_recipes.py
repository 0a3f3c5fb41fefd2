"""A NumPyro distribution as names and arrays, from which it is rebuilt without running any code.

A recipe is flat. Its keys are paths such as ``q``, ``q.base_dist`` and ``q.base_dist.scale``, and
each holds the name of a class or an array. A name is only ever looked up in the tables below.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from shoemodel.core.distributions import describe, unwrapped

Recipe = Mapping[str, str | np.ndarray]

# Stored fits rest on these names: add to them, and take none away.
_DISTRIBUTIONS = {
    "AsymmetricLaplace": "loc scale asymmetry",
    "Beta": "concentration1 concentration0",
    "BetaProportion": "mean concentration",
    "Cauchy": "loc scale",
    "Chi2": "df",
    "Exponential": "rate",
    "FoldedDistribution": "base_dist",
    "Gamma": "concentration rate",
    "Gumbel": "loc scale",
    "HalfCauchy": "scale",
    "HalfNormal": "scale",
    "InverseGamma": "concentration rate",
    "Kumaraswamy": "concentration1 concentration0",
    "Laplace": "loc scale",
    "LeftTruncatedDistribution": "base_dist low",
    "LogNormal": "loc scale",
    "LogUniform": "low high",
    "Logistic": "loc scale",
    "LowRankMultivariateNormal": "loc cov_factor cov_diag",
    "MultivariateNormal": "loc scale_tril",
    "MultivariateStudentT": "df loc scale_tril",
    "Normal": "loc scale",
    "Pareto": "scale alpha",
    "RightTruncatedDistribution": "base_dist high",
    "SoftLaplace": "loc scale",
    "StudentT": "df loc scale",
    "TransformedDistribution": "base_dist transforms",
    "TwoSidedTruncatedDistribution": "base_dist low high",
    "Uniform": "low high",
    "Weibull": "scale concentration",
}
_TRANSFORMS = {
    "AffineTransform": "loc scale",
    "ExpTransform": "",
    "PowerTransform": "exponent",
    "SigmoidTransform": "",
    "SoftplusTransform": "",
}
_CLASSES = {
    name: (getattr(module, name), arguments.split())
    for module, table in ((dist, _DISTRIBUTIONS), (dist.transforms, _TRANSFORMS))
    for name, arguments in table.items()
}
_LIST = "list"


def recipe_of(name: str, distribution: dist.Distribution) -> Recipe | None:
    """None for a distribution that no recipe holds, such as one of the user's own class."""
    try:
        recipe = _parts(name, distribution)
        again = rebuilt(name, recipe)
    except (TypeError, ValueError):
        return None
    # An argument that the tables leave out, such as a transform's domain, would be lost.
    return recipe if describe(again) == describe(distribution) else None


def rebuilt(path: str, recipe: Recipe) -> Any:
    """Raises ``KeyError`` for a class that is not listed, or an argument that is missing."""
    part = recipe[path]
    if not isinstance(part, str):
        return part
    if part == _LIST:
        count = sum(key.rpartition(".")[0] == path for key in recipe)
        return [rebuilt(f"{path}.{index}", recipe) for index in range(count)]
    kind, arguments = _CLASSES[part]
    given = {name: rebuilt(f"{path}.{name}", recipe) for name in arguments}
    return kind(*given.values()) if kind is dist.TransformedDistribution else kind(**given)


def _parts(path: str, item: Any) -> dict[str, str | np.ndarray]:
    item = unwrapped(item)
    name = type(item).__name__
    if isinstance(item, list):
        name, inner = _LIST, {str(index): one for index, one in enumerate(item)}
    elif name in _CLASSES and type(item) is _CLASSES[name][0]:  # a subclass may be another law
        inner = {argument: getattr(item, argument) for argument in _CLASSES[name][1]}
    elif np.asarray(item).dtype.kind in "iuf":
        return {path: np.array(item, float)}
    else:
        raise TypeError(name)
    parts: dict[str, str | np.ndarray] = {path: name}
    for key, value in inner.items():
        parts |= _parts(f"{path}.{key}", value)
    return parts
