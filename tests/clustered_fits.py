"""Fits of the clustered model with chosen draws and no sampling."""

import numpy as np

from shoemodel.core.counts import CountDistribution
from shoemodel.inference.fit import Fit
from shoemodel.inference.run import as_dataset
from shoemodel.models.clustered.family import Clustered, sizes
from tests.fits import CONVERGED

DIMS = Clustered().dims


def parameter_shapes(grid):
    return {name: tuple(sizes(grid)[dim] for dim in dims) for name, dims in DIMS.items()}


def made_up_draw(
    grid,
    *,
    field_sd=(0.4, 0.9),
    slope_sd=(0.6, 1.0),
    trend=(0.0, 0.0),
    solidity_trend=0.0,
    lean=0.0,
    seed=0,
):
    rng = np.random.default_rng(seed)
    draw = {name: 0.4 * rng.normal(size=shape) for name, shape in parameter_shapes(grid).items()}
    draw["near_effect"] += np.linspace(-1, 1, len(draw["near_effect"]))
    chosen = {"field_sd": field_sd, "slope_sd": slope_sd, "field_sd_trend": trend}
    chosen |= {"solidity_trend": solidity_trend, "lean": lean}
    return draw | {name: np.array(values) for name, values in chosen.items()}


def fit_of(draws, support, family=None):
    """One chain that holds these draws."""
    variables = {name: np.stack([draw[name] for draw in draws])[None] for name in DIMS}
    return Fit(
        family=family or Clustered(),
        support=support,
        posterior=as_dataset(variables, DIMS),
        counts=CountDistribution.from_counts(np.arange(1, 40)),
        convergence=CONVERGED,
    )
