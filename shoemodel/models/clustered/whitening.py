"""Coordinates in which the shoes' fields are nearly standard normal, whatever their sds.

A larger sd goes with noise that leans further towards a shoe's accidentals, and is held more
tightly there. Unless the coordinates follow both, the sds barely move. Any choice of coordinates
leaves the posterior exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.models.clustered.cells import FieldLikelihood, posterior_scales
from shoemodel.models.clustered.field import Amplitudes, Basis, FieldPrior, total_by_shoe
from shoemodel.models.clustered.hamiltonian import where_by_shoe

_ASCENTS = 50
_NUDGE = 0.1  # of the sds, as a share of them
# Waves overlap on the sole, so each is less well known than its own curvature says.
_INFORMATION_SHARE = 0.8
# Accidentals fall on about a third of the frame, so this many waves act as one that is as many
# times better known.
_OVERLAP = 3.0


class Whitening(NamedTuple):
    """``noise = centre(sds) + scales(sds) * white``. All is 0 on a shoe that pads the data."""

    intercept: Amplitudes  # of the noise's mode, as a line in its sd
    drift: Amplitudes  # the slope of that line
    information: Amplitudes  # on each amplitude, in its shoe's accidentals

    @classmethod
    def at_mode(cls, field_prior: FieldPrior, likelihood: FieldLikelihood) -> "Whitening":
        """Fitted to each shoe's likeliest noise, at sds on either side of these."""

        def nudged(factor: jax.Array) -> Amplitudes:
            return _mode(field_prior._replace(sds=field_prior.sds.times(factor)), likelihood)

        modes = jax.lax.map(nudged, 1 + jnp.array([-_NUDGE, _NUDGE], likelihood.counts.dtype))
        mode = jax.tree.map(lambda pair: pair.mean(axis=0), modes)
        rise = jax.tree.map(lambda pair: (pair[1] - pair[0]) / (2 * _NUDGE), modes)
        information = _information(likelihood, field_prior.amplitudes(mode))
        return cls(mode - rise, rise / field_prior.sds, information.times(_INFORMATION_SHARE))

    def centre(self, sds: Amplitudes) -> Amplitudes:
        return self.intercept + self.drift * sds

    def scales(self, sds: Amplitudes) -> Amplitudes:
        return jax.tree.map(lambda ratio: 1 / jnp.sqrt(1 + ratio), self.information * sds * sds)

    def noise(self, sds: Amplitudes, white: Amplitudes) -> Amplitudes:
        return self.centre(sds) + self.scales(sds) * white

    def white(self, sds: Amplitudes, noise: Amplitudes) -> Amplitudes:
        return (noise - self.centre(sds)) / self.scales(sds)

    def log_jacobians(self, sds: Amplitudes) -> jax.Array:
        """Of ``noise``, for each shoe."""
        scales = self.scales(sds)
        # Logs are slow, so waves share them. Only a few in each product are far below 1.
        products = math.prod(jnp.unstack(scales.waves, axis=1))
        return jnp.log(products).sum(axis=0) + jnp.log(scales.slopes).sum(axis=0)

    def by_sd(self, sds: Amplitudes, white: Amplitudes, by_noise: Amplitudes) -> Amplitudes:
        """What a gradient by the noise, and the Jacobian, add to the gradient by the sds."""
        scales = self.scales(sds)
        shrinking = self.information * sds * scales * scales
        return by_noise * (self.drift - shrinking * scales * white) - shrinking


def sd_information(
    whitening: Whitening, sds_at: Callable[[jax.Array], Amplitudes], point: jax.Array
) -> jax.Array:
    """Roughly the Fisher information on the parameters of the sds, with the fields summed out.

    An amplitude whose posterior has lost a share w of its variance gives ``2 w^2`` on its log sd.
    """
    sds = sds_at(point)
    ratios = whitening.information * sds * sds
    slopes = jax.jacfwd(lambda x: jax.tree.map(jnp.log, sds_at(x)))(point)

    def total(ratio: jax.Array, slope: jax.Array, overlap: float) -> jax.Array:
        lost = overlap * ratio / (1 + overlap * ratio)
        scores = (lost[..., None] * slope).reshape(-1, len(point))
        return 2 / overlap * jnp.matmul(scores.T, scores, precision="highest")

    return total(ratios.waves, slopes.waves, _OVERLAP) + total(ratios.slopes, slopes.slopes, 1.0)


def _mode(field_prior: FieldPrior, likelihood: FieldLikelihood) -> Amplitudes:
    """Each shoe's likeliest noise, by gradient steps that shrink on failure."""
    counts = jnp.asarray(likelihood.counts)
    scales = posterior_scales(field_prior.sds, counts)

    def ascend(_: int, carry: tuple) -> tuple:
        (noise, height, direction), rate = carry
        trial = noise + direction.times(rate)
        value, by_amplitude = likelihood(field_prior.amplitudes(trial))
        value -= trial.dot(trial) / 2
        new = (trial, value, scales * scales * (field_prior.sds * by_amplitude - trial))
        better = value > height
        return where_by_shoe(better, new, carry[0]), rate * jnp.where(better, 1.1, 0.5)

    zero = jax.tree.map(jnp.zeros_like, scales)
    start = ((zero, jnp.full_like(counts, -jnp.inf), zero), jnp.full_like(counts, 0.5))
    (mode, _, _), _ = jax.lax.fori_loop(0, _ASCENTS, ascend, start)
    return mode


def _information(likelihood: FieldLikelihood, amplitudes: Amplitudes) -> Amplitudes:
    """The count, times the variance of each wave's and slope's feature over the sole."""
    basis, counts = likelihood.basis, likelihood.counts
    off, on = basis.masses(amplitudes, likelihood.off_contact, likelihood.on_contact)
    share = 1 / jnp.where(counts > 0, total_by_shoe(off + on), 1)
    means, squares = (
        features.project(off + on, total_by_shoe(on)).times(share)
        for features in (basis, Basis(*(part**2 for part in basis)))
    )
    return jax.tree.map(lambda x: jnp.maximum(x, 0), squares - means * means).times(counts)
