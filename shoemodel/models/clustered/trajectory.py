"""One Hamiltonian trajectory of every shoe's field, their sds and the effect of place.

It only proposes, so float32 serves. As in ``hamiltonian``, the whitened fields rotate as under a
standard normal, and the rest of their density kicks them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.models.clustered.cells import FieldLikelihood
from shoemodel.models.clustered.field import (
    Amplitudes,
    FieldPrior,
    field_sds,
    place_amplitudes,
    scale_spectra,
    wave_sds,
)
from shoemodel.models.clustered.hamiltonian import Point, cast
from shoemodel.models.clustered.whitening import Whitening

KICKS = 10
# Kicks come in pairs, this share of a pair's time from its ends. That is McLachlan's two-stage
# integrator, whose error in energy is several times smaller than that of evenly spaced kicks.
_MARGIN = 0.1932


class Phase(NamedTuple):
    position: Point
    momentum: Point


@dataclass(frozen=True)
class Trajectory:
    """A position is the whitened fields, and a shift from ``shared`` in units of ``factor``."""

    group: JointPrior
    grid: tuple[int, ...]
    solidities: Array
    likelihood: FieldLikelihood
    whitening: Whitening
    shared: jax.Array
    factor: Array

    def shifted(self, shift: jax.Array) -> jax.Array:
        shift = shift.astype(self.shared.dtype)
        return self.shared + jnp.matmul(self.factor, shift, precision="highest")

    def gradient(self, position: Point) -> Point:
        """Of the log-density. By hand, since JAX's own passes over the waves many more times."""

        def parameters(shift: jax.Array) -> tuple[jax.Array, ...]:
            shared = self.shifted(shift)
            prior, draw = self.group.unconstrained_log_prob(shared), self.group.constrain(shared)
            prior, draw = cast((prior, draw), jnp.float32)
            sds = field_sds(draw, self.likelihood.counts, self.solidities)
            return prior, place_amplitudes(self.grid, draw["place_effect"]), sds, draw["slope_sd"]

        (prior, place, scale_sds, slope_sds), pull_back = jax.vjp(parameters, position.shared)
        sds = Amplitudes(wave_sds(self.grid, scale_sds), slope_sds[:, None])
        noise = self.whitening.noise(sds, position.own)
        _, by_amplitude = self.likelihood(FieldPrior(place[..., None], sds).amplitudes(noise))
        by_noise = sds * by_amplitude - noise
        by_sd = by_amplitude * noise + self.whitening.by_sd(sds, position.own, by_noise)
        spectra = jnp.asarray(scale_spectra(self.grid), jnp.float32)
        by_scale = jnp.tensordot(spectra, by_sd.waves / sds.waves, precision="highest") * scale_sds
        rows, columns = self.group["place_effect"].shape
        by_place = by_amplitude.waves[:rows, :columns].sum(axis=-1)
        by_place = jnp.zeros_like(place).at[:rows, :columns].set(by_place)
        (shared,) = pull_back((jnp.ones_like(prior), by_place, by_scale, by_sd.slopes.sum(axis=-1)))
        return Point(self.whitening.scales(sds) * by_noise, shared)

    def follow(self, start: Phase, size: jax.Array) -> Phase:
        """A reversible, volume-preserving path of ``KICKS`` steps, which average ``size``."""
        margin, pairs = 2 * _MARGIN, [2 - 4 * _MARGIN, 4 * _MARGIN] * (KICKS // 2)
        times = size * np.array([margin, *pairs[:-1], margin], np.float32)
        # A rotation is three shears. Those of the momentum join the kicks on either side.
        # The series stands in for tan(times / 2), which XLA would compute anew for every wave.
        tangents = times / 2 + times**3 / 24
        sines = 2 * tangents / (1 + tangents**2)

        def drifted(phase: Phase, sine: jax.Array, time: jax.Array) -> Point:
            position, momentum = phase
            shared = position.shared + time * momentum.shared
            return Point(position.own + momentum.own.times(sine), shared)

        def step(phase: Phase, coefficients: tuple[jax.Array, ...]) -> tuple[Phase, None]:
            sine, time, shear = coefficients
            position = drifted(phase, sine, time)
            momentum, force = phase.momentum, self.gradient(position)
            own = momentum.own + force.own.times(size) + position.own.times(shear)
            return Phase(position, Point(own, momentum.shared + size * force.shared)), None

        def sheared(position: Point, momentum: Point) -> Phase:
            own = momentum.own - position.own.times(tangents[0])
            return Phase(position, Point(own, momentum.shared))

        # The gradient holds the standard normal's pull, which the rotation has already applied.
        shears = size - tangents[:-1] - tangents[1:]
        end, _ = jax.lax.scan(step, sheared(*start), (sines[:-1], times[:-1], shears))
        return sheared(drifted(end, sines[-1], times[-1]), end.momentum)
