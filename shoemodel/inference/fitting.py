"""Making a fit: from a model's posterior, or from its priors alone."""

from dataclasses import asdict
from typing import Any

import jax

from shoemodel._version import __version__
from shoemodel.core.counts import CountDistribution
from shoemodel.core.family import Family
from shoemodel.core.precision import in_float64
from shoemodel.core.support import with_accidentals
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError
from shoemodel.inference.chains import Chains
from shoemodel.inference.checkpoint import Checkpoint
from shoemodel.inference.diagnostics import Convergence
from shoemodel.inference.fit import Fit
from shoemodel.inference.options import FitOptions
from shoemodel.inference.run import Timetable, as_dataset, run


def fit_model(
    family: Family,
    priors: Any,
    shoes: Shoes,
    options: FitOptions,
    progress: bool,
    checkpoint: PathLike | None,
) -> Fit:
    if not isinstance(shoes, Shoes):
        raise InputError(f"A fit needs Shoes, as load_shoes returns, not {type(shoes).__name__}.")
    marked = with_accidentals(shoes)
    with jax.enable_x64(options.precision == "float64"):
        prior = family.prior(priors, shoes.support)
        sampler = family.sampler(options.sampler, prior, shoes.support)
        timetable = Timetable.of(sampler.plan, options)
        settings = {
            name: getattr(options, name) for name in ("sampler", "seed", "chains", "precision")
        }
        settings |= asdict(timetable)
        identity = {
            "data": marked.digest,
            "model": repr(family),
            "priors": prior.fingerprints,
            "versions": [__version__, jax.__version__],
        }
        saved = None if checkpoint is None else Checkpoint(checkpoint, identity | settings)
        chains = Chains(sampler, sampler.prepare(marked), options.chains, options.seed)
        result = run(chains, family.dims, timetable, saved, progress)
    return Fit(
        family=family,
        support=shoes.support,
        counts=CountDistribution.from_counts((shoes if options.empty_examined else marked).counts),
        priors=prior.descriptions,
        settings=settings
        | {
            "draws": result.posterior.sizes["draw"],
            "shoes": len(marked),
            "accidentals": int(marked.counts.sum()),
            "empty_examined": bool(options.empty_examined),
        },
        trained_on=frozenset(shoe.fingerprint for shoe in marked),
        **result._asdict(),
    )


@in_float64
def prior_fit(family: Family, priors: Any, shoes: Shoes, draws: int, seed: int) -> Fit:
    prior = family.prior(priors, shoes.support)
    keys = jax.random.split(jax.random.key(seed), draws)
    drawn = jax.jit(jax.vmap(lambda key: family.stored(prior.sample(key))))(keys)
    return Fit(
        family=family,
        support=shoes.support,
        posterior=as_dataset({name: values[None] for name, values in drawn.items()}, family.dims),
        counts=CountDistribution.from_counts(with_accidentals(shoes).counts),
        convergence=Convergence.of_prior_draws(),
        priors=prior.descriptions,
        settings={"sampler": "prior", "seed": seed, "chains": 1, "draws": draws},
    )
