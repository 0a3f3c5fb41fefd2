"""Fitting a model to shoes."""

import hashlib
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from shoemodel._version import __version__
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError, require_integer, require_seed
from shoemodel.inference.catalogue import sampler_for
from shoemodel.inference.chains import Chains
from shoemodel.inference.checkpoint import Checkpoint
from shoemodel.inference.fit import Fit
from shoemodel.inference.run import Timetable, run
from shoemodel.inference.sampler import Plan
from shoemodel.model.counts import CountDistribution
from shoemodel.model.intensity import Family
from shoemodel.model.observations import with_accidentals

MAX_CHAINS = 256
MAX_SWEEPS = 1_000_000  # of warm-up, and of draws, in one chain
MAX_STORED = 2_000_000  # draws over all chains: about 3 GB for the paper's model


def fit_model(
    family: Family,
    shoes: Shoes,
    *,
    priors: Any = None,
    sampler: str = "tuned",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    seed: int = 0,
    precision: str = "float64",
    progress: bool = True,
    checkpoint: PathLike | None = None,
    empty_examined: bool = False,
) -> Fit:
    """See ``Model.fit``."""
    if not isinstance(shoes, Shoes):
        raise InputError(f"A fit needs Shoes, as load_shoes returns, not {type(shoes).__name__}.")
    if precision not in ("float64", "float32"):
        raise InputError(f"precision is {precision!r}; give float64 or float32.")
    chains, seed = require_integer("chains", chains, 1, MAX_CHAINS), require_seed(seed)
    marked = with_accidentals(shoes)
    counts = CountDistribution.from_counts((shoes if empty_examined else marked).counts)
    with jax.enable_x64(precision == "float64"):
        kernel = sampler_for(family, priors, sampler, shoes.support)
        timetable = _timetable(kernel.plan, chains, warmup, draws, max_draws)
        settings = {"sampler": kernel.name, "seed": seed, "chains": chains, "precision": precision}
        settings |= asdict(timetable)
        saved = None
        if checkpoint is not None:
            identity = {
                "data": _digest(marked),
                "model": repr(family),
                "priors": [prior.fingerprint for prior in kernel.priors],
                "versions": [__version__, jax.__version__],
            }
            saved = Checkpoint(checkpoint, identity | settings)
        result = run(
            Chains(kernel, kernel.prepare(marked), chains, seed), timetable, saved, progress
        )
    return Fit(
        family=family,
        support=np.array(shoes.support),
        posterior=result.posterior,
        counts=counts,
        convergence=result.convergence,
        sample_stats=result.sample_stats,
        priors={prior.name: prior.description for prior in kernel.priors},
        settings=settings
        | {
            "draws": result.posterior.sizes["draw"],
            "shoes": len(marked),
            "accidentals": int(marked.counts.sum()),
            "empty_examined": bool(empty_examined),
        },
        trained_on=frozenset(shoe.fingerprint for shoe in marked),
    )


def _timetable(
    plan: Plan, chains: int, warmup: int | None, draws: int | None, max_draws: int | None
) -> Timetable:
    warmup = plan.warmup if warmup is None else require_integer("warmup", warmup, 0, MAX_SWEEPS)
    limit = min(MAX_SWEEPS, MAX_STORED // chains)
    if draws is not None and max_draws is not None:
        raise InputError("Give draws for a run of fixed length or max_draws for a cap, not both.")
    if draws is not None:
        draws = require_integer("draws", draws, 1, limit)
        return Timetable(warmup, draws, draws)
    if max_draws is None:
        max_draws = min(plan.most_draws, limit)
    most = require_integer("max_draws", max_draws, 1, limit)
    return Timetable(warmup, min(plan.least_draws, most), most)


def _digest(shoes: Shoes) -> str:
    digest = hashlib.sha256(np.packbits(shoes.support).tobytes())
    for shoe in shoes:
        digest.update(np.packbits(shoe.contact).tobytes() + shoe.accidentals.tobytes())
    return digest.hexdigest()
