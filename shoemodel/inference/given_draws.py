"""Reading draws that a user made with a sampler of their own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shoemodel.errors import InputError, listed


def by_chain_and_draw(draws: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """The variables of ``shapes``, each as ``[chain, draw, ...]``. Others follow from them."""
    if hasattr(draws, "get_samples"):  # NumPyro's MCMC
        draws = draws.get_samples(group_by_chain=True)
    draws = draws._asdict() if hasattr(draws, "_asdict") else getattr(draws, "posterior", draws)
    if not isinstance(draws, Mapping):
        raise InputError(
            f"The draws are a {type(draws).__name__}. Give a dict of arrays by name, NumPyro's "
            "MCMC, or ArviZ's container."
        )
    if missing := [name for name in shapes if draws.get(name) is None]:
        raise InputError(f"The draws lack {listed(missing)}. Give {listed(shapes, 40)}.")
    values = {}
    for name, shape in shapes.items():
        given = draws[name]
        if {"chain", "draw"} <= set(getattr(given, "dims", ())):
            given = given.transpose("chain", "draw", ...)
        array = np.asarray(given, float)
        leading = array.ndim - len(shape)
        if leading not in (1, 2) or array.shape[leading:] != shape or not array.size:
            raise InputError(
                f"The draws of {name} have the shape {array.shape}. Give [chain, draw], or [draw] "
                f"for one chain, and then its own shape, {shape}."
            )
        values[name] = array if leading == 2 else array[None]
    if len({array.shape[:2] for array in values.values()}) > 1:
        sizes = listed(f"{name} {array.shape[:2]}" for name, array in values.items())
        raise InputError(f"The variables differ in their numbers of chains and draws: {sizes}.")
    return values


def divergences_of(draws: Any) -> dict[str, np.ndarray]:
    """As ``sample_stats`` holds them, if the draws record any."""
    stats = getattr(draws, "sample_stats", {})
    if hasattr(draws, "get_extra_fields"):
        stats = draws.get_extra_fields(group_by_chain=True)
    return {"diverging": np.asarray(stats["diverging"])} if "diverging" in stats else {}
