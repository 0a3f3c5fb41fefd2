"""Draws of the priors alone, in the form of a fit."""

from typing import Any

import jax
import numpy as np

from shoemodel.data.shoes import Shoes
from shoemodel.inference.catalogue import sampler_for
from shoemodel.inference.diagnostics import Convergence
from shoemodel.inference.fit import Fit
from shoemodel.inference.run import as_dataset
from shoemodel.model.counts import CountDistribution
from shoemodel.model.intensity import Draw, Family
from shoemodel.model.observations import with_accidentals
from shoemodel.model.precision import in_float64
from shoemodel.model.priors import CheckedPriors


@in_float64
def prior_fit(family: Family, priors: Any, shoes: Shoes, draws: int, seed: int) -> Fit:
    sampler = sampler_for(family, priors, "tuned", shoes.support)

    def draw(key: jax.Array) -> Draw:
        if isinstance(sampler.priors, CheckedPriors):
            return sampler.priors.sample(key).as_draw()
        keys = jax.random.split(key, len(list(sampler.priors)))
        return {one.name: one.sample(own) for one, own in zip(sampler.priors, keys, strict=True)}

    keys = jax.random.split(jax.random.key(seed), draws)
    drawn = jax.jit(jax.vmap(draw))(keys)
    return Fit(
        family=family,
        support=np.array(shoes.support),
        posterior=as_dataset({name: values[None] for name, values in drawn.items()}, sampler.dims),
        counts=CountDistribution.from_counts(with_accidentals(shoes).counts),
        convergence=Convergence.of_prior_draws(),
        priors={prior.name: prior.description for prior in sampler.priors},
        settings={"sampler": "prior", "seed": seed, "chains": 1, "draws": draws},
    )
