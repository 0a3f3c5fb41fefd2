"""Updating every shoe's field, together with their sds and the effect of place."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.models.clustered.cells import FieldLikelihood, posterior_scales
from shoemodel.models.clustered.field import Amplitudes, FieldPrior, place_sds
from shoemodel.models.clustered.hamiltonian import (
    Phase,
    Point,
    cast,
    leapfrog,
    normal_like,
    square_change,
    where_by_shoe,
)

# Drawn afresh for each trajectory: one that always turned by pi would only flip signs.
_DIVERGENCE = 1000.0  # a rise in energy, as in Stan and BlackJAX
_STEPS = (8, 32)
_ASCENTS = 60


class Fields(NamedTuple):
    shared: jax.Array  # place_effect, the sds and their trends, unconstrained
    noise: Amplitudes  # standard normal under the prior


class Reparameterisation(NamedTuple):
    """A moving origin for the noise, about which it is nearly independent of the sds.

    A larger sd goes with noise that leans further towards a shoe's accidentals. Unless the
    origin leans with it, the sds barely move. Any choice leaves the posterior exact.
    """

    sds: Amplitudes  # typical values
    mode: Amplitudes  # of the noise, at those sds
    drift: Amplitudes  # of the mode, per unit of log sd
    scales: Amplitudes  # of its steps

    @classmethod
    def at_mode(cls, field_prior: FieldPrior, likelihood: FieldLikelihood) -> "Reparameterisation":
        """Centred on each shoe's likeliest noise, by gradient steps that shrink on failure."""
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
        drift = jax.tree.map(lambda value, scale: value * (2 * scale**2 - 1), mode, scales)
        return cls(field_prior.sds, mode, drift, scales)

    def centre(self, sds: Amplitudes) -> Amplitudes:
        """The ratio stands in for ``log(sds / self.sds) / 2``, which is slower."""
        return self.mode + self.drift * ((sds - self.sds) / (sds + self.sds)).times(2)

    def centre_slope(self, sds: Amplitudes) -> Amplitudes:
        """The derivative of ``centre``."""
        total = sds + self.sds
        return (self.drift * self.sds / (total * total)).times(4)


@dataclass(frozen=True)
class FieldMoves:
    group: JointPrior
    grid: tuple[int, ...]
    counts: Array
    solidities: Array

    def field_prior(self, shared: jax.Array) -> FieldPrior:
        return FieldPrior.of(self.grid, self.group.constrain(shared), self.counts, self.solidities)

    def amplitudes(self, fields: Fields) -> Amplitudes:
        return self.field_prior(fields.shared).amplitudes(fields.noise)

    def trajectory(
        self,
        key: jax.Array,
        fields: Fields,
        likelihood: FieldLikelihood,
        origin: Reparameterisation,
        factor: jax.Array,
        size: jax.Array,
    ) -> tuple[Fields, jax.Array, dict[str, jax.Array]]:
        """One Hamiltonian move, its chance of acceptance, and its energy and divergence.

        The position is the noise less its moving origin, and a shift of the shared parameters in
        units of the matrix ``factor``. Forces only steer the proposal, so float32 serves for them.
        Acceptance is judged in the precision of the fit.
        """
        dtype = fields.shared.dtype
        rough_likelihood, rough_origin = cast((likelihood, origin), jnp.float32)

        def shifted(shift: jax.Array) -> jax.Array:
            return fields.shared + jnp.matmul(factor, shift.astype(dtype), precision="highest")

        def priors_at(shift: jax.Array) -> tuple[jax.Array, FieldPrior]:
            shared = shifted(shift)
            prior, draw = self.group.unconstrained_log_prob(shared), self.group.constrain(shared)
            prior, draw = cast((prior, draw), jnp.float32)
            return prior, FieldPrior.of(self.grid, draw, self.counts, self.solidities)

        def force_at(position: Point) -> tuple[Point, tuple]:
            (prior, field_prior), pull_back = jax.vjp(priors_at, position.shared)
            noise = rough_origin.centre(field_prior.sds) + position.own
            _, by_amplitude = rough_likelihood(field_prior.amplitudes(noise))
            by_noise = field_prior.sds * by_amplitude - noise
            by_sd = by_amplitude * noise + by_noise * rough_origin.centre_slope(field_prior.sds)
            by_sd = Amplitudes(by_sd.waves, _over_shoes(by_sd.slopes))
            by_field_prior = FieldPrior(_over_shoes(by_amplitude.waves), by_sd)
            (shared,) = pull_back((jnp.ones_like(prior), by_field_prior))
            return Point(by_noise + position.own, shared), ()

        own_key, shared_key, steps_key, accept_key = jax.random.split(key, 4)
        steps = jax.random.randint(steps_key, (), *_STEPS)
        centre = origin.centre(self.field_prior(fields.shared).sds)
        own = fields.noise - centre
        position = cast(Point(own, jnp.zeros_like(fields.shared)), jnp.float32)
        momentum = Point(
            normal_like(own_key, position.own),
            jax.random.normal(shared_key, fields.shared.shape, jnp.float32),
        )
        start = Phase(position, momentum, *force_at(position))
        sizes = cast(Point(origin.scales.times(size), size), jnp.float32)
        end = cast(leapfrog(force_at, start, sizes, steps), dtype)
        shared = shifted(end.position.shared)
        proposal = Fields(shared, origin.centre(self.field_prior(shared).sds) + end.position.own)

        momentum = cast(momentum, dtype)
        before = likelihood(self.amplitudes(fields))[0]
        by_shoe = (
            likelihood(self.amplitudes(proposal))[0]
            - before
            - square_change(fields.noise, proposal.noise)
            - square_change(momentum.own, end.momentum.own)
        )
        old_prior = self.group.unconstrained_log_prob(fields.shared)
        prior = self.group.unconstrained_log_prob(shared) - old_prior
        kinetic = jnp.sum(end.momentum.shared**2 - momentum.shared**2) / 2
        log_ratio = by_shoe.sum() + prior - kinetic
        squares = sum(jnp.sum(part**2) for part in jax.tree.leaves((fields.noise, momentum)))
        energy = squares / 2 - before.sum() - old_prior
        stats = {"energy": energy, "divergent": ~(log_ratio > -_DIVERGENCE)}
        return *_accept(accept_key, log_ratio, proposal, fields), stats

    def recentre(
        self, key: jax.Array, fields: Fields, centre: jax.Array, spread: jax.Array
    ) -> Fields:
        """Move the effect of place while each shoe's whole field, and so the likelihood, stays put.

        The trajectory is slow to trade the one against the other. The proposal is the exact
        conditional if the prior is ``Normal(centre, spread)``, and is corrected for any other.
        """
        normal_key, accept_key = jax.random.split(key)
        prior, draw = self.group["place_effect"], self.group.constrain(fields.shared)
        old = draw[prior.name]
        rows, columns = old.shape
        sds = self.field_prior(fields.shared).sds.waves[:rows, :columns]
        noise_per_effect = jnp.asarray(place_sds(self.grid), old.dtype)[..., None] / sds
        noise = fields.noise.waves[:rows, :columns]

        precision = jnp.sum(noise_per_effect**2, axis=-1) + spread**-2
        slope = jnp.sum(noise_per_effect * noise, axis=-1) - (old - centre) / spread**2
        jitter = jax.random.normal(normal_key, old.shape, old.dtype)
        new = old + slope / precision + jitter / jnp.sqrt(precision)

        def excess(effect: jax.Array) -> jax.Array:
            return prior.log_prob(effect) + jnp.sum(((effect - centre) / spread) ** 2) / 2

        shift = (old - new)[..., None] * noise_per_effect
        proposal = Fields(
            fields.shared.at[self.group.slots[prior.name]].set(prior.unconstrain(new).ravel()),
            Amplitudes(fields.noise.waves.at[:rows, :columns].add(shift), fields.noise.slopes),
        )
        return _accept(accept_key, excess(new) - excess(old), proposal, fields)[0]


def _over_shoes(values: jax.Array) -> jax.Array:
    return values.sum(axis=-1, keepdims=True)


def _accept(
    key: jax.Array, log_ratio: jax.Array, proposal: Fields, old: Fields
) -> tuple[Fields, jax.Array]:
    chance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = jax.random.uniform(key, dtype=chance.dtype) < chance
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposal, old), chance
