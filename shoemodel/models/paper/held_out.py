"""The held-out density of the paper's model with scores, by importance sampling over u and Z.

Each Z is proposed in proportion to ``g k``, as in the paper. The paper proposes u from
``Gamma(N, rate q sum g)``, whose tail is too light: its weights have infinite variance. Here u
has the law that it would have if the shoe's cells were all alike, with the same sums of g and g^2.
That is a beta prime, whose tail is no lighter than the target's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaln

from shoemodel.core.intensity import Draws
from shoemodel.data.shoes import Shoes
from shoemodel.models.paper.assignments import redraw_z
from shoemodel.models.paper.likelihood import (
    Latents,
    Parameters,
    at_source,
    by_shoe,
    shoe_log_likelihoods,
)
from shoemodel.models.paper.observations import Observations, observe
from shoemodel.models.paper.particle_filter import filtered_log_weights
from shoemodel.models.paper.urn import Columns, Urn
from shoemodel.models.paper.variants import Variant

_LEAST_SHAPE = 0.1  # below this, a gamma variate can round to 0
_SMALL_Q = 0.1  # below this, shared cells are too common for independent proposals of Z


def log_density_traces(variant: Variant, draws: Draws, shoes: Shoes, seed: int) -> np.ndarray:
    """``[shoes, draws]``: one log weight for each posterior draw, chain after chain."""
    if np.median(draws["q"]) < _SMALL_Q:
        columns, rng = Columns.of(draws), np.random.default_rng(seed)
        urns = (Urn.of(observe(shoes.select([number]), variant)) for number in range(len(shoes)))
        return np.array([filtered_log_weights(rng, urn, columns) for urn in urns])
    observed = observe(shoes, variant)
    u, log_proposal = _propose_u(np.random.default_rng(seed), draws, observed)
    return (np.asarray(_over_z_proposal(seed, draws, u, observed)) - log_proposal).T


def _propose_u(
    rng: np.random.Generator, draws: Draws, observed: Observations
) -> tuple[np.ndarray, np.ndarray]:
    """u and its log-density, each ``[draws, shoes]``."""
    ones, counts = np.ones((len(next(iter(draws.values()))), 1)), np.asarray(observed.counts)
    w, phi = draws.get("w", ones), draws.get("phi", ones)
    g = (w[:, :, None] * phi[:, None, :]).reshape(len(ones), -1)
    first, second = (g**power @ np.reshape(observed.cells, (len(counts), -1)).T for power in (1, 2))
    v = rng.gamma(counts, size=first.shape)
    typical = second / first
    shape = np.maximum(draws["q"][:, None] * first / typical, _LEAST_SHAPE)
    x = v / rng.gamma(shape)
    log_density = (counts - 1) * np.log(x) - (counts + shape) * np.log1p(x) - betaln(counts, shape)
    return x / typical, log_density + np.log(typical)


@jax.jit
def _over_z_proposal(seed: int, draws: Draws, u: jax.Array, observed: Observations) -> jax.Array:
    """``log p(x, Z, u)`` less the log-probability of proposing Z, ``[draws, shoes]``."""

    def one_draw(inputs: tuple[jax.Array, dict[str, jax.Array], jax.Array]) -> jax.Array:
        key, draw, u = inputs
        parameters = Parameters.from_draw(draw)
        z = redraw_z(key, parameters._replace(q=None), u, observed)
        window = parameters.g[observed.window_kinds] * parameters.window_kernel[None]
        log_proposal = by_shoe(jnp.log(at_source(window, z) / window.sum(axis=1)), observed)
        return shoe_log_likelihoods(parameters, Latents(u, z), observed) - log_proposal

    return jax.lax.map(one_draw, (jax.random.split(jax.random.key(seed), len(u)), draws, u))
