"""The sum of ``log(1 + u g)`` over a shoe's cells, from a few moments of g.

Write ``u g = X y`` with ``y = g / max(g)`` in [0, 1]. With ``rho = X / (1 + sqrt(1 + X))^2``::

    log(1 + X y) = sum_k  -2 (-rho)^k / k * [ T_k(2y - 1) - T_k(-1) ]

for Chebyshev polynomials T. Unlike Taylor's series, this converges for every X. As ``|T| <= 1``,
stopping after K terms is wrong by at most ``4 rho^(K+1) / ((K + 1)(1 - rho))`` a cell. A shoe for
which that passes the tolerance is summed directly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from shoemodel.core.intensity import Array

TERMS = 8
TOLERANCE = 1e-9  # a cell, in float64. In float32 it is that type's own rounding.


def _moments_to_series() -> np.ndarray:
    """Row k holds the coefficients of ``y .. y^K`` in the k-th term, without ``rho^k``."""
    rows = np.zeros((TERMS, TERMS))
    for k in range(1, TERMS + 1):
        polynomial = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial)
        rows[k - 1, :k] = polynomial.coef[1:] * -2 * (-1) ** k / k
    return rows


_SERIES = _moments_to_series()


def to_unit(weights: jax.Array) -> jax.Array:
    """Weights over their largest. The likelihood does not see the scale, so nor need gradients."""
    return weights / jax.lax.stop_gradient(weights.max())


def summed_over_shapes(cells: Array, phi: jax.Array, terms: int) -> jax.Array:
    """``[terms, shoes, regions]`` from ``[shapes, shoes, regions]``: the slow half of the moments.

    g is a product of two factors, so this is reused for as long as phi stays fixed.
    """
    flat = _powers(to_unit(phi), terms) @ cells.reshape(len(phi), -1)
    return flat.reshape(terms, *cells.shape[1:])


def summed_over_regions(cells: Array, w: jax.Array, terms: int) -> jax.Array:
    """``[terms, shoes, shapes]``, likewise for as long as w stays fixed."""
    flat = _powers(to_unit(w), terms) @ cells.reshape(-1, len(w)).T
    return flat.reshape(terms, *cells.shape[:2]).swapaxes(1, 2)


def moments(partial: jax.Array, other: jax.Array) -> jax.Array:
    """``[terms, shoes]``, the sum of ``y^k`` over each shoe's cells."""
    return jnp.einsum("kso,ko->ks", partial, _powers(to_unit(other), len(partial)))


def log1p_series(scale: jax.Array, shoe_moments: jax.Array) -> jax.Array:
    """Each shoe's sum of ``log(1 + scale * y)`` by the series, whatever its error."""
    coefficients = jnp.asarray(_SERIES, scale.dtype) @ shoe_moments
    return jnp.sum(_powers(_rho(scale), TERMS) * coefficients, axis=0)


def log1p_sums(scale: jax.Array, shoe_moments: jax.Array, cells: Array, y: jax.Array) -> jax.Array:
    """The same within the tolerance. It has no gradient."""
    rho = _rho(scale)
    error = 4 * rho ** (TERMS + 1) / ((TERMS + 1) * (1 - rho))
    too_rough = error > max(TOLERANCE, float(jnp.finfo(scale.dtype).eps))

    def sum_one_directly(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        pending, sums = carry
        shoe = jnp.argmax(pending)
        direct = jnp.vdot(jnp.asarray(cells)[shoe], jnp.log1p(scale[shoe] * y))
        return pending.at[shoe].set(False), sums.at[shoe].set(direct)

    start = (too_rough, log1p_series(scale, shoe_moments))
    return jax.lax.while_loop(lambda carry: carry[0].any(), sum_one_directly, start)[1]


def _rho(scale: jax.Array) -> jax.Array:
    return scale / (1 + jnp.sqrt(1 + scale)) ** 2


def _powers(values: jax.Array, terms: int) -> jax.Array:
    return jnp.stack([values**power for power in range(1, terms + 1)])
