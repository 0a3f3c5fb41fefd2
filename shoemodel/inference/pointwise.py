"""Each shoe's log-likelihood at every draw of a fit, for leave-one-out cross-validation."""

import numpy as np
import xarray as xr
from tqdm import tqdm

from shoemodel.core.precision import in_float64
from shoemodel.core.support import check_reach
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError, SamplingError, listed, require_seed, warn
from shoemodel.inference.fitted import Fitted

MOST_NOISE = 0.3  # its square, about 0.1, is the most bias in a shoe's elpd that passes in silence


@in_float64
def log_likelihood(
    fit: Fitted, shoes: Shoes, *, seed: int = 0, progress: bool = False
) -> xr.Dataset:
    """``accidentals[chain, draw, shoe]``: ``log p(x | N, draw)`` per cell area, as in ``score``.

    The shoe's own latent variables are integrated out. The attributes give the ``method``, and the
    ``typical_noise`` (the median) and ``largest_noise`` over shoes: each is the estimated root mean
    square error of one shoe's values.
    """
    require_seed(seed)
    if empty := [shoe.name for shoe in shoes if not len(shoe.accidentals)]:
        raise InputError(f"Shoes with no accidentals have no likelihood: {listed(empty)}.")
    check_reach(shoes, fit.support, fit.family.reach)
    names = [shoe.name for shoe in shoes]
    work = fit.family.pointwise(fit.parameters(), Shoes(shoes, fit.support), seed)
    bar = tqdm(work, "Log-likelihood", len(names), unit="shoe", mininterval=1, disable=not progress)
    values, noise, methods = zip(*bar, strict=True)
    if broken := [names[i] for i, row in enumerate(values) if not (row < np.inf).all()]:
        raise SamplingError(
            f"The fit's draws are too extreme to give a likelihood for shoes {listed(broken)}. "
            "Check the draws and the priors."
        )
    _warn_if_noisy(names, np.array(noise))
    chain, draw = fit.posterior["chain"].values, fit.posterior["draw"].values
    table = np.stack(values, axis=-1).reshape(len(chain), len(draw), len(names))
    return xr.Dataset(
        {"accidentals": (("chain", "draw", "shoe"), table)},
        coords={"chain": chain, "draw": draw, "shoe": names},
        attrs={
            "method": "; ".join(sorted(set(methods))),
            "typical_noise": float(np.median(noise)),
            "largest_noise": float(np.max(noise)),
        },
    )


def _warn_if_noisy(names: list[str], noise: np.ndarray) -> None:
    noisy = [f"{names[i]} ({noise[i]:.2f})" for i in np.argsort(-noise) if noise[i] > MOST_NOISE]
    if noisy:
        warn(
            f"The log-likelihood has a Monte Carlo error above {MOST_NOISE} for {len(noisy)} of "
            f"{len(names)} shoes: {listed(noisy)}. For each, loo may be off by that much, and too "
            "low by its square or more, with p_loo and Pareto k too high. Crowded shoes, strong "
            "clustering and a wide posterior cause this. Check with held-out shoes, by compare."
        )
