"""Draws of the priors alone, in the form of a fit."""

import jax
import numpy as np

from shoemodel.data.shoes import Shoes
from shoemodel.inference.diagnostics import Convergence
from shoemodel.inference.fit import Fit
from shoemodel.inference.run import as_dataset
from shoemodel.model.counts import CountDistribution
from shoemodel.model.density import DIMS
from shoemodel.model.observations import with_accidentals
from shoemodel.model.precision import in_float64
from shoemodel.model.priors import CheckedPriors
from shoemodel.model.spec import Spec


@in_float64
def prior_fit(spec: Spec, priors: CheckedPriors, shoes: Shoes, draws: int, seed: int) -> Fit:
    keys = jax.random.split(jax.random.key(seed), draws)
    drawn = jax.jit(jax.vmap(lambda key: priors.sample(key).as_draw()))(keys)
    return Fit(
        family=spec,
        support=np.array(shoes.support),
        posterior=as_dataset({name: values[None] for name, values in drawn.items()}, DIMS),
        counts=CountDistribution.from_counts(with_accidentals(shoes).counts),
        convergence=Convergence.of_prior_draws(),
        priors={prior.name: prior.description for prior in priors},
        settings={"sampler": "prior", "seed": seed, "chains": 1, "draws": draws},
    )
