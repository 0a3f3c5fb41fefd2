"""The held-out density of the paper's model, by importance sampling.

Propose ``u ~ Gamma(N, rate R)``, with ``R = q sum g``, and each Z in proportion to ``g k``. The
weight is::

    exp(u R) / R^N * prod_n sum_a g(a) k(x_n - a) * prod_a Gamma(q + C) / Gamma(q) / (1 + u g)^(q + C)

Its mean is the density given the parameters. Without scores it does not vary.
"""

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.shoes import Shoes
from shoemodel.inference.assignments import redraw_z
from shoemodel.inference.fit import Fit
from shoemodel.model.density import (
    Latents,
    Parameters,
    at_source,
    by_shoe,
    shoe_log_likelihoods,
    total_weight,
)
from shoemodel.model.observations import Observations, observe
from shoemodel.model.precision import in_float64
from shoemodel.model.spec import Spec


def log_weights(
    key: jax.Array, parameters: Parameters, v: jax.Array, observed: Observations
) -> jax.Array:
    """Each shoe's log importance weight. ``v`` is a draw of ``Gamma(N, 1)`` for each."""
    counts = observed.counts
    rate = parameters.concentration * total_weight(parameters, observed)
    latents = Latents(v / rate, redraw_z(key, parameters._replace(q=None), v, observed))
    window = parameters.g[observed.window_kinds] * parameters.window_kernel[None]
    log_proposal = (
        by_shoe(jnp.log(at_source(window, latents.z) / window.sum(axis=1)), observed)
        + jnp.log(rate)
        + (counts - 1) * jnp.log(v)
        - v
        - jax.scipy.special.gammaln(counts)
    )
    return shoe_log_likelihoods(parameters, latents, observed) - log_proposal


@in_float64
def log_density_traces(fit: Fit, spec: Spec, shoes: Shoes, seed: int) -> np.ndarray:
    """``[shoes, draws]``: one log weight for each posterior draw, chain after chain."""
    observed = observe(Shoes(shoes.shoes, fit.support), spec)
    draws = fit.parameters()
    total = len(next(iter(draws.values())))
    v = np.random.default_rng(seed).gamma(observed.counts, size=(total, len(shoes)))
    return np.asarray(_over_draws(seed, draws, v, observed)).T


@jax.jit
def _over_draws(
    seed: int, draws: dict[str, jax.Array], v: jax.Array, observed: Observations
) -> jax.Array:
    def one_draw(inputs: tuple[jax.Array, dict[str, jax.Array], jax.Array]) -> jax.Array:
        key, draw, v = inputs
        return log_weights(key, Parameters.from_draw(draw), v, observed)

    return jax.lax.map(one_draw, (jax.random.split(jax.random.key(seed), len(v)), draws, v))
