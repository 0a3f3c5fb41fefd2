"""The posterior in the tuned sampler's coordinates.

The likelihood sees neither the scale of w nor that of phi, and ties u to both and to q. So the
state holds ``log v``, where ``v = u q sum(g)``, in place of u. As ``d log v = d log u``, the
density in these coordinates is u times that of ``likelihood``, and depends on u and g only
through ``x = u g``::

    prod_a Gamma(q + C) / Gamma(q) * (1 + x)^-q  *  prod_n x(Z_n) / (1 + x(Z_n)) * k(x_n - Z_n)
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.inference.slices import Terms
from shoemodel.models.paper.assignments import lookup
from shoemodel.models.paper.likelihood import Parameters, Tally
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.tuned.exposure import TERMS, log1p_sums, to_unit
from shoemodel.models.paper.tuned.warp import Warp


class Data(NamedTuple):
    observed: Observations
    cells_by_shape: Array  # [shoes, shapes, regions]
    everyone: Array  # schedules for the Gibbs step
    close: Array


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


class Tuning(NamedTuple):
    spreads: Array  # the standard deviations of ``unconstrained``
    warp: Warp
    factor: Array  # of the covariance of the warped ``unconstrained``
    ellipse: Ellipse | None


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
        return TERMS if "q" in self.priors else 1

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
    parameters: Parameters, scale: jax.Array, shoe_moments: jax.Array, observed: Observations
) -> jax.Array:
    """Each shoe's ``q sum log(1 + x)``, or ``sum x`` without scores."""
    if parameters.q is None:
        return scale * shoe_moments[0]
    y = to_unit(parameters.g[:-1])
    return parameters.q * log1p_sums(scale, shoe_moments, observed.cells, y)


def damping(
    parameters: Parameters, scale: jax.Array, tally: Tally, observed: Observations
) -> jax.Array:
    """Each accidental's ``log(1 + x)`` at its source, or 0 without scores."""
    if parameters.q is None:
        return jnp.zeros(len(observed.shoe))
    return jnp.log1p(lookup(scale, observed.shoe) * lookup(to_unit(parameters.g), tally.kinds))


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
