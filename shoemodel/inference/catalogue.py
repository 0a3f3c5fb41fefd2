"""The priors and samplers of each model."""

from typing import Any

from shoemodel.data.errors import InputError
from shoemodel.data.frame import Mask
from shoemodel.inference.published import Published
from shoemodel.inference.sampler import Sampler
from shoemodel.inference.tuned.sweep import Tuned
from shoemodel.model.intensity import Family
from shoemodel.model.priors import Priors
from shoemodel.model.regions import Regions
from shoemodel.model.spec import Spec


def sampler_for(family: Family, priors: Any, name: str, support: Mask) -> Sampler:
    """The sampler called ``name``, with ``priors`` checked. None stands for the defaults."""
    if not isinstance(family, Spec):
        raise InputError(f"The model {family.name!r} has no sampler.")
    if name not in ("tuned", "published"):
        raise InputError(f"There is no sampler called {name!r}. Choose tuned or published.")
    priors = Priors() if priors is None else priors
    if not isinstance(priors, Priors):
        raise InputError(f"The model {family.name!r} takes Priors, not {type(priors).__name__}.")
    checked = priors.checked(family, Regions.of(support, family.block))
    return Tuned(family, checked) if name == "tuned" else Published(family, checked)
