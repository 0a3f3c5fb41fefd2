"""The priors and samplers of each model."""

from typing import Any

from shoemodel.data.frame import Mask
from shoemodel.errors import InputError
from shoemodel.inference.clustered.sampler import ClusteredSampler
from shoemodel.inference.published import Published
from shoemodel.inference.sampler import Sampler
from shoemodel.inference.tuned.sweep import Tuned
from shoemodel.model.clustered.family import Clustered
from shoemodel.model.clustered.priors import ClusteredPriors
from shoemodel.model.intensity import Family
from shoemodel.model.priors import Priors
from shoemodel.model.regions import Regions
from shoemodel.model.spec import Spec


def sampler_for(family: Family, priors: Any, name: str, support: Mask) -> Sampler:
    """The sampler called ``name``, with ``priors`` checked. None stands for the defaults."""
    if name not in ("tuned", "published"):
        raise InputError(f"There is no sampler called {name!r}. Choose tuned or published.")
    if isinstance(family, Clustered):
        if name == "published":
            raise InputError("The published sampler serves only the paper's models. Choose tuned.")
        priors = _of_type(ClusteredPriors, priors, family)
        return ClusteredSampler(family, priors.checked(support.shape), support.shape)
    if not isinstance(family, Spec):
        raise InputError(f"The model {family.name!r} has no sampler.")
    priors = _of_type(Priors, priors, family)
    checked = priors.checked(family, Regions.of(support, family.block))
    return Tuned(family, checked) if name == "tuned" else Published(family, checked)


def _of_type(kind: type, priors: Any, family: Family) -> Any:
    if priors is not None and not isinstance(priors, kind):
        raise InputError(
            f"The model {family.name!r} takes {kind.__name__}, not {type(priors).__name__}."
        )
    return kind() if priors is None else priors
