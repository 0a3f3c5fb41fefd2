"""The posterior in the tuned sampler's coordinates.

The likelihood sees neither the scale of w nor that of phi, and ties u to both and to q. So the
state holds ``log v``, where ``v = u q sum(g)``, in place of u. As ``d log v = d log u``, the
density in these coordinates is u times that of ``likelihood``, and depends on u and g only
through ``x = u g``::

    prod_a Gamma(q + C) / Gamma(q) * (1 + x)^-q  *  prod_n x(Z_n) / (1 + x(Z_n)) * k(x_n - Z_n)
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.core.segment_sums import lookup
from shoemodel.inference.slices import Terms
from shoemodel.models.paper.likelihood import Parameters, Tally
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.tuned.exposure import TERMS, log1p_series, log1p_sums, to_unit
from shoemodel.models.paper.tuned.seating import Pairs
from shoemodel.models.paper.tuned.warp import Warp


class Data(NamedTuple):
    observed: Observations  # padded
    cells_by_shape: Array  # [shapes, shoes, regions]
    schedule: Array
    core: Array  # the places in a window that the Hamiltonian move's force reads one by one
    close: Array | None  # a schedule within cores, for the Gibbs step in place of the whole one
    pairs: Pairs

    @classmethod
    def of(
        cls,
        observed: Observations,
        schedule: Array,
        core_reach: int,
        close: Array | None,
        pairs: Array,
    ) -> "Data":
        by_shape = np.ascontiguousarray(np.moveaxis(observed.cells, 2, 0))
        core = places_within(core_reach, observed)
        return cls(observed, by_shape, schedule, core, close, Pairs.of(pairs, observed))


def window_distances(observed: Observations) -> np.ndarray:
    """``[along and across, window]``, from the window's centre."""
    side = math.isqrt(observed.window_kinds.shape[1])
    return np.abs(np.indices((side, side)) - side // 2).reshape(2, -1)


def places_within(reach: int, observed: Observations) -> np.ndarray:
    """The places of the square in the middle of a window."""
    return np.flatnonzero(window_distances(observed).max(axis=0) <= reach)


class State(NamedTuple):
    unconstrained_w: Array  # log w, unconstrained
    unconstrained: Array  # phi, q, p_h and p_v, unconstrained and end to end
    log_v: Array
    z: Array
    log_step: jax.Array  # of the Hamiltonian move


class Ellipse(NamedTuple):
    """A Gaussian close to the conditional of ``unconstrained_w``."""

    centre: Array
    tilt: Array
    factor: Array  # of the covariance
    inverse_factor: Array
    exposed: Array  # [regions], the share of accidentals that each would have if w were flat


class Typical(NamedTuple):
    """Where the rough force is at its best."""

    q: Array
    phi: Array  # over its largest
    ring_shares: Array  # [shapes], of the accidentals that arose outside their window's core


class Tuning(NamedTuple):
    spreads: Array  # the standard deviations of ``unconstrained``
    warp: Warp
    factor: Array  # of the covariance of the warped ``unconstrained``
    ellipse: Ellipse | None
    typical: Typical


@dataclass(frozen=True)
class Coordinates:
    """Maps between the state's unconstrained vectors and the parameters."""

    priors: JointPrior

    @property
    def others(self) -> JointPrior:
        """All but log w."""
        return self.priors.of_parts("phi", "scores", "kernel")

    @property
    def terms(self) -> int:
        """How many moments of g the likelihood needs."""
        if "q" not in self.priors:
            return 1
        return TERMS if "log_w" in self.priors and "phi" in self.priors else 2

    def parameters(self, unconstrained_w: jax.Array, unconstrained: jax.Array) -> Parameters:
        values = self.others.constrain(unconstrained)
        if "log_w" in self.priors:
            values["log_w"] = self.priors["log_w"].constrain(unconstrained_w)
        return Parameters(**values)


def scales(parameters: Parameters, log_v: jax.Array, shoe_moments: jax.Array) -> jax.Array:
    """Each shoe's ``u max(g)``."""
    return jnp.exp(log_v) / (parameters.concentration * shoe_moments[0])


def u_of(parameters: Parameters, log_v: jax.Array, shoe_moments: jax.Array) -> jax.Array:
    return scales(parameters, log_v, shoe_moments) / parameters.g.max()


def exposures(
    parameters: Parameters,
    scale: jax.Array,
    shoe_moments: jax.Array,
    observed: Observations,
    rough: bool = False,
) -> jax.Array:
    """Each shoe's ``q sum log(1 + x)``, or ``sum x`` without scores. A force takes it ``rough``."""
    scale, y = jnp.where(observed.counts > 0, scale, 0.0), to_unit(parameters.g[:-1])
    if parameters.q is None:
        return scale * shoe_moments[0]
    if len(shoe_moments) < TERMS:  # without w or phi, the kinds of cell are few
        cells = observed.cells.reshape(len(scale), -1)
        return parameters.q * jnp.sum(cells * jnp.log1p(jnp.outer(scale, y)), axis=1)
    if rough:
        return parameters.q * log1p_series(scale, shoe_moments)
    return parameters.q * log1p_sums(scale, shoe_moments, observed.cells, y)


def damping(
    parameters: Parameters, scale: jax.Array, tally: Tally, observed: Observations
) -> jax.Array:
    """Each accidental's ``log(1 + x)`` at its source, or 0 without scores."""
    if parameters.q is None:
        return jnp.zeros(len(observed.shoe))
    return jnp.log1p(x_at_source(parameters, scale, tally, observed))


def x_at_source(
    parameters: Parameters, scale: jax.Array, tally: Tally, observed: Observations
) -> jax.Array:
    x = lookup(scale, observed.shoe) * lookup(to_unit(parameters.g), tally.kinds)
    return jnp.where(observed.present, x, 0.0)


def terms_given_z(
    parameters: Parameters,
    log_v: jax.Array,
    shoe_moments: jax.Array,
    tally: Tally,
    observed: Observations,
) -> Terms:
    """Terms that sum to the log-likelihood."""
    scale = scales(parameters, log_v, shoe_moments)
    terms = [
        observed.counts * jnp.log(scale) - exposures(parameters, scale, shoe_moments, observed),
        tally.by_region * jnp.log(to_unit(parameters.w)),
        tally.by_shape * jnp.log(to_unit(parameters.shape_weights)),
        tally.kernel_terms(parameters),
    ]
    if parameters.q is not None:
        terms += [tally.sharing_terms(parameters.q), -damping(parameters, scale, tally, observed)]
    return terms
