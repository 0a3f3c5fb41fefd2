"""The models by name."""

from typing import Any

from shoemodel.errors import InputError
from shoemodel.model.clustered.family import Clustered
from shoemodel.model.intensity import Family
from shoemodel.model.spec import VARIANTS, Spec

MODEL_NAMES = (*VARIANTS, "clustered")


def family_named(name: str, **options: Any) -> Family:
    """The specification called ``name``. ``options`` are its other fields, as a fit stores them."""
    if name in VARIANTS:
        return Spec(name, **options)
    if name == "clustered":
        if "block" in options:
            raise InputError("The model 'clustered' has no blocks: its w is smooth. Omit block.")
        return Clustered(name, **options)
    raise InputError(f"There is no model called {name!r}. Choose from {', '.join(MODEL_NAMES)}.")
