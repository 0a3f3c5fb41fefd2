"""Simulating shoes from a fit."""

from functools import partial

import jax
import numpy as np

from shoemodel.data.frame import Mask, Points
from shoemodel.errors import InputError, require_integer, require_seed
from shoemodel.inference.fit import Fit
from shoemodel.model.intensity import Draw, Family, intensity_given_count
from shoemodel.model.lean import LEAN, Leaning
from shoemodel.model.observations import check_grid
from shoemodel.model.precision import in_float64
from shoemodel.model.simulate import simulate_accidentals

MAX_SHOES = 1_000_000
MAX_ACCIDENTALS = 10_000_000  # over all shoes
_LEAST_BATCH = 256


@in_float64
def simulate(
    fit: Fit, contact: Mask, *, count: int | None = None, shoes: int = 1, seed: int = 0
) -> list[Points]:
    """The accidentals of ``shoes`` new shoes with this contact surface, each as ``[n, 2]``.

    Each shoe has its own posterior draw, scores and field. It has ``count`` accidentals, or
    without ``count`` a number drawn from the fit's distribution of counts.
    """
    require_integer("shoes", shoes, 1, MAX_SHOES)
    check_grid(contact, fit.support)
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
    draws = fit.parameters()
    picks = rng.integers(len(next(iter(draws.values()))), size=shoes)
    grids = jax.device_put((np.asarray(contact, bool), fit.support))
    leaning, simulated = Leaning(contact), []
    for number, (pick, size) in enumerate(zip(picks, counts, strict=True)):
        # Sizes rise in steps of four, so that only a few are compiled.
        batch = _LEAST_BATCH * 4 ** int(np.ceil(np.log2(max(size / _LEAST_BATCH, 1)) / 2))
        draw = {name: values[pick] for name, values in draws.items()}
        points = np.asarray(_one_shoe(fit.family, batch, seed, number, draw, *grids, size))[:size]
        if LEAN in draw:
            points = leaning.applied(rng, points, draw[LEAN])
        simulated.append(points.copy())
    return simulated


@partial(jax.jit, static_argnums=(0, 1))
def _one_shoe(
    family: Family,
    batch: int,
    seed: int,
    number: int,
    draw: Draw,
    contact: jax.Array,
    support: jax.Array,
    count: int,
) -> jax.Array:
    key = jax.random.fold_in(jax.random.key(seed), number)
    intensity = intensity_given_count(family, draw, contact, support, count)
    return simulate_accidentals(key, intensity, batch)
