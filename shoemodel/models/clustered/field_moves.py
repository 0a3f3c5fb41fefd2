"""Updating every shoe's field, together with their sds and the effect of place."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.models.clustered.cells import Cells, Origins, Tilts
from shoemodel.models.clustered.field import Amplitudes, FieldPrior, place_sds
from shoemodel.models.clustered.hamiltonian import Point, cast, square_change
from shoemodel.models.clustered.trajectory import Phase, Trajectory
from shoemodel.models.clustered.whitening import Whitening

_DIVERGENCE = 1000.0  # a rise in energy, as in Stan and BlackJAX


class Fields(NamedTuple):
    shared: jax.Array  # place_effect, the sds and their trends, unconstrained
    noise: Amplitudes  # standard normal under the prior, and 0 on a shoe that pads the data


class Tilted(NamedTuple):
    """Fields, with what they make of the cells."""

    fields: Fields
    tilts: Tilts


class Metric(NamedTuple):
    """The coordinates of a trajectory."""

    whitening: Whitening
    shared_factor: Array  # a square root of the covariance of moves in ``Fields.shared``


@dataclass(frozen=True)
class FieldMoves:
    group: JointPrior
    grid: tuple[int, ...]
    cells: Cells

    def field_prior(self, shared: jax.Array) -> FieldPrior:
        draw = self.group.constrain(shared)
        return FieldPrior.of(self.grid, draw, self.cells.counts, self.cells.solidities)

    def tilted(self, fields: Fields) -> Tilted:
        amplitudes = self.field_prior(fields.shared).amplitudes(fields.noise)
        patches = jnp.exp(self.cells.basis.field(amplitudes))
        return Tilted(fields, Tilts(patches, jnp.exp(amplitudes.slopes[0])))

    def hamiltonian(
        self,
        key: jax.Array,
        old: Tilted,
        masses: jax.Array,
        origins: Origins,
        metric: Metric,
        size: jax.Array,
    ) -> tuple[Tilted, jax.Array, dict[str, jax.Array]]:
        """One move, its chance of acceptance, and its energy and divergence.

        Acceptance is judged in the precision of the fit.
        """
        own_key, shared_key, accept_key = jax.random.split(key, 3)
        (shared, noise), whitening, counts = old.fields, metric.whitening, self.cells.counts
        trajectory = Trajectory(
            self.group,
            self.grid,
            self.cells.solidities,
            self.cells.rough_likelihood(masses, origins),
            cast(whitening, jnp.float32),
            shared,
            metric.shared_factor,
        )
        sds = self.field_prior(shared).sds
        position = Point(whitening.white(sds, noise), jnp.zeros_like(shared))
        momentum = Point(
            _normal_by_shoe(own_key, noise).times((counts > 0).astype(jnp.float32)),
            jax.random.normal(shared_key, shared.shape, jnp.float32),
        )
        end = trajectory.follow(*cast((Phase(position, momentum), size), jnp.float32))
        end, momentum = cast((end, momentum), shared.dtype)
        new_shared = trajectory.shifted(end.position.shared)
        new_sds = self.field_prior(new_shared).sds
        new = self.tilted(Fields(new_shared, whitening.noise(new_sds, end.position.own)))
        totals, new_totals = (one.tilts.totals(masses, counts) for one in (old, new))

        at_origins, new_at_origins = (
            jnp.where(origins.present, jnp.log(one.tilts.at(origins.slots)), 0)
            for one in (old, new)
        )
        jacobians, prior = whitening.log_jacobians(sds), self.group.unconstrained_log_prob(shared)
        by_shoe = (
            (whitening.log_jacobians(new_sds) - jacobians)
            - counts * jnp.log(new_totals / totals)
            - square_change(noise, new.fields.noise)
            - square_change(momentum.own, end.momentum.own)
        )
        log_ratio = (
            by_shoe.sum()
            + jnp.sum(new_at_origins - at_origins)
            + (self.group.unconstrained_log_prob(new_shared) - prior)
            - jnp.sum(end.momentum.shared**2 - momentum.shared**2) / 2
        )
        squares = jnp.sum(noise.dot(noise) + momentum.own.dot(momentum.own))
        density = prior + at_origins.sum() + jnp.sum(jacobians - counts * jnp.log(totals))
        energy = (squares + jnp.sum(momentum.shared**2)) / 2 - density
        stats = {"energy": energy, "divergent": ~(log_ratio > -_DIVERGENCE)}
        return *_accept(accept_key, log_ratio, new, old), stats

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
        noise_per_effect *= (self.cells.counts > 0)[None, None]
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


def _normal_by_shoe(key: jax.Array, like: Amplitudes) -> Amplitudes:
    """In float32. Each shoe has its own stream, so that padding changes no draw."""
    *waves, shoes = like.waves.shape
    slopes = len(like.slopes)

    def one(shoe: jax.Array) -> jax.Array:
        size = slopes + math.prod(waves)
        return jax.random.normal(jax.random.fold_in(key, shoe), (size,), jnp.float32)

    drawn = jax.vmap(one, out_axes=-1)(jnp.arange(shoes))
    return Amplitudes(drawn[slopes:].reshape(like.waves.shape), drawn[:slopes])


def _accept(key: jax.Array, log_ratio: jax.Array, proposal: Any, old: Any) -> tuple[Any, jax.Array]:
    chance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = jax.random.uniform(key, dtype=chance.dtype) < chance
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposal, old), chance
