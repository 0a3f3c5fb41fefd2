"""Simulating shoes from a fit."""

import numpy as np

from shoemodel.data.frame import Mask, Points
from shoemodel.errors import InputError, require_integer, require_seed
from shoemodel.inference.fit import Fit

MAX_SHOES = 1_000_000
MAX_ACCIDENTALS = 10_000_000  # over all shoes


def simulate(
    fit: Fit, contact: Mask, *, count: int | None = None, shoes: int = 1, seed: int = 0
) -> list[Points]:
    """The accidentals of ``shoes`` new shoes with this contact surface, each as ``[n, 2]``.

    Each shoe has its own posterior draw, scores and field. It has ``count`` accidentals, or
    without ``count`` a number drawn from the fit's distribution of counts.
    """
    require_integer("shoes", shoes, 1, MAX_SHOES)
    sole = fit.sole(contact)
    fit.warn_if_unconverged()
    rng = np.random.default_rng(require_seed(seed))
    if count is None:
        counts = fit.counts.sample(rng, shoes)
    else:
        counts = np.full(shoes, require_integer("count", count, 0, MAX_ACCIDENTALS))
    if counts.sum() > MAX_ACCIDENTALS:
        raise InputError(
            f"That would make {counts.sum():,} accidentals, and the limit is {MAX_ACCIDENTALS:,}. "
            "Simulate fewer shoes at a time."
        )
    return list(fit.simulate(rng, sole, counts))
