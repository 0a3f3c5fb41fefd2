"""A fit and its shoes as ArviZ's container, with the groups that its functions read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from shoemodel.core.support import check_grid, with_accidentals
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError, listed, require_integer, require_seed, warn
from shoemodel.inference.diagnostics import arviz_container
from shoemodel.inference.fitted import Fitted
from shoemodel.inference.pointwise import log_likelihood
from shoemodel.inference.predictive import observed_summaries, simulated_summaries
from shoemodel.inference.prior_groups import log_prior, prior_draws

_PRIOR_DRAWS = 1000
_NEED_SHOES = ("log_likelihood", "observed_data", "posterior_predictive", "prior_predictive")
_NEED_PRIORS = ("log_prior", "prior", "prior_predictive")
GROUPS = ("posterior", "sample_stats", "log_prior", "prior", *_NEED_SHOES)


def container_of(
    fit: Fitted,
    shoes: Shoes | None,
    groups: str | Iterable[str] | None,
    priors: Any,
    predictive_draws: int,
    seed: int,
    progress: bool,
) -> Any:
    """See ``Fit.to_arviz``."""
    seed, wanted = require_seed(seed), _wanted(groups, shoes)
    predictive_draws = require_integer("predictive_draws", predictive_draws, 1)
    marked = None if shoes is None else _checked(fit, shoes, "log_likelihood" in wanted)
    found = {"posterior": fit.posterior.copy(deep=True), "sample_stats": _stats(fit)}
    try:
        if "log_prior" in wanted:
            found["log_prior"] = log_prior(fit, priors)
        if wanted & {"prior", "prior_predictive"}:
            found["prior"] = prior_draws(fit, max(_PRIOR_DRAWS, predictive_draws), seed, priors)
    except InputError as error:
        if groups is not None or priors is not None:
            raise
        warn(f"The groups of the priors are left out. {error}")
        wanted -= set(_NEED_PRIORS)

    if marked is not None:
        found["observed_data"] = observed_summaries(marked)
        if "log_likelihood" in wanted:
            found["log_likelihood"] = log_likelihood(fit, marked, seed=seed, progress=progress)
        for stream, source in enumerate(("posterior", "prior")):
            if (name := f"{source}_predictive") in wanted:
                some = _thinned(found[source], predictive_draws)
                rng, title = np.random.default_rng([seed, stream]), f"{source} predictive"
                found[name] = simulated_summaries(
                    fit.family, some, fit.support, marked, rng, title if progress else None
                )

    labels = fit.family.labels(fit.support)
    for name in set(found) & {"posterior", "prior"}:
        own = {axis: list(labels[axis]) for axis in labels if axis in found[name].dims}
        found[name] = found[name].assign_coords(own)
    return arviz_container({name: found[name] for name in GROUPS if name in wanted})


def _wanted(groups: str | Iterable[str] | None, shoes: Shoes | None) -> set[str]:
    if groups is None:
        return {name for name in GROUPS if shoes is not None or name not in _NEED_SHOES}
    wanted = {groups} if isinstance(groups, str) else set(groups)
    if unknown := sorted(map(str, wanted - set(GROUPS))):
        raise InputError(f"There is no group {unknown[0]!r}; choose from {', '.join(GROUPS)}.")
    if shoes is None and (needy := sorted(wanted & set(_NEED_SHOES))):
        raise InputError(f"The group {needy[0]} needs the shoes. Give those that were fitted.")
    if wanted & {"posterior_predictive", "prior_predictive"}:
        wanted.add("observed_data")  # nothing can be made of them without it
    return wanted | {"posterior"}


def _checked(fit: Fitted, shoes: Shoes, for_likelihood: bool) -> Shoes:
    if not isinstance(shoes, Shoes):
        raise InputError(f"Give Shoes, as load_shoes returns, not {type(shoes).__name__}.")
    check_grid(shoes[0].contact, fit.support, f"Shoe {shoes[0].name}")
    marked = with_accidentals(shoes)
    if empty := [shoe.name for shoe in shoes if not len(shoe.accidentals)]:
        warn(f"Shoes with no accidentals are left out, as they are of a fit: {listed(empty)}.")
    fingerprints = {shoe.name: shoe.fingerprint for shoe in marked}
    if new := [name for name, one in fingerprints.items() if one not in fit.trained_on]:
        warn(
            f"The fit was not trained on {len(new):,} of these {len(marked):,} shoes "
            f"({listed(new, 5)})."
            + (
                " loo and power-scaling assume that it was, and loo then judges them too harshly. "
                "Use score for held-out shoes."
                if for_likelihood
                else ""
            )
        )
    if absent := len(fit.trained_on - set(fingerprints.values())):
        warn(f"These are not all the training shoes: {absent:,} of them are missing or changed.")
    return Shoes(marked, fit.support)


def _stats(fit: Fitted) -> xr.Dataset:
    # A sampler says "divergent" where other moves make up for a lost path, so that it does not
    # condemn the fit.
    names = {"divergent": "diverging", **fit.family.stat_names}
    stats = fit.sample_stats.copy(deep=True)
    return stats.rename({old: new for old, new in names.items() if old in stats})


def _thinned(parameters: xr.Dataset, most: int) -> xr.Dataset:
    total = parameters.sizes["draw"]
    count = min(max(most // parameters.sizes["chain"], 1), total)
    return parameters.isel(draw=np.arange(count) * total // count)
