"""The clustered model's sweep: origins, fields, the effects of place and contact, the lean."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.checked_prior import Prior
from shoemodel.core.compiling import compiled_for_speed, compiled_quickly
from shoemodel.core.intensity import Array
from shoemodel.core.padding import padded
from shoemodel.core.priors import JointPrior
from shoemodel.core.sampler import Plan, Record
from shoemodel.data.shoes import Shoes
from shoemodel.inference.slices import Terms, slice_step
from shoemodel.models.clustered.cells import Cells, Origins, Tilts, read_cells
from shoemodel.models.clustered.contact import kind_log_weights
from shoemodel.models.clustered.effects import Regression, approximate_effects, move_effects
from shoemodel.models.clustered.field import Amplitudes, FieldPrior, place_sds
from shoemodel.models.clustered.field_moves import FieldMoves, Fields, Metric, Tilted
from shoemodel.models.clustered.hamiltonian import cast
from shoemodel.models.clustered.origins import move_origins
from shoemodel.models.clustered.whitening import Whitening, sd_information

_TARGET_ACCEPTANCE = 0.65
# Longer paths would overshoot, and leave the sizes of deviations as they were.
_LONGEST_STEPS = (0.255, 0.19)
_FIRST_STEP = 0.18
_LEAST_STEP = 0.75  # of the upper quartile of all chains' steps in a window of warm-up
_PLACE_PACE = 0.8  # so that a trajectory turns the effect of place by about a right angle


class State(NamedTuple):
    effects: jax.Array  # the effects of contact, unconstrained
    fields: Fields
    tilts: Tilts  # of the fields, kept so that a sweep need not compute them again
    origins: Array  # the place of each in its window
    log_steps: jax.Array  # the step sizes of the fields and of the effects
    lean: jax.Array  # unconstrained


class Approximation(NamedTuple):
    """Of the fields' posterior, at given values of all else."""

    whitening: Whitening
    centre: Amplitudes  # of the noise
    scales: Amplitudes
    sd_information: Array


class Tuning(NamedTuple):
    effect_covariance: Array
    metric: Metric
    place_centre: Array  # of a normal distribution close to the prior on place_effect
    place_spread: Array
    least_steps: Array  # once draws are kept


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClusteredSampler:
    kappa: tuple[float, ...] = field(metadata={"static": True})
    priors: JointPrior
    grid: tuple[int, ...] = field(metadata={"static": True})

    plan = Plan(warmup=60, least_draws=300, most_draws=2000, chunk=10)

    @property
    def effects(self) -> JointPrior:
        return self.priors.of_parts("contact")

    @property
    def shared(self) -> JointPrior:
        return self.priors.of_parts("field")

    @property
    def lean(self) -> Prior:
        return self.priors["lean"]

    def moves(self, data: Cells) -> FieldMoves:
        return FieldMoves(self.shared, self.grid, data)

    def prepare(self, shoes: Shoes) -> Cells:
        return read_cells(shoes, np.array(self.kappa)).padded()

    def start(self, seed: int, data: Cells) -> State:
        rng = np.random.default_rng(seed)
        mode, covariance = approximate_effects(self.effects, data)
        near = self._approximation(mode, self.shared.centre(), data)
        factor = self._metric(near, data).shared_factor
        shared = self.shared.centre() + 2 * factor @ rng.normal(size=len(factor))
        effects = rng.multivariate_normal(mode, 2 * covariance, method="cholesky")
        lean, shoes = self.lean.start(rng), np.count_nonzero(data.counts)

        def scattered(centre: np.ndarray, scales: np.ndarray) -> np.ndarray:
            white = rng.normal(size=(*centre.shape[:-1], shoes))
            return centre + scales * padded(white, len(data.counts), 0, axis=-1)

        fields = Fields(shared, jax.tree.map(scattered, near.centre, near.scales))
        tilts = jax.device_get(_tilts(self, fields, data))
        steps = jnp.asarray(np.full(2, np.log(_FIRST_STEP)))
        return State(jnp.asarray(effects), fields, tilts, data.nearest(), steps, jnp.asarray(lean))

    def first_tuning(self, data: Cells) -> Tuning:
        group = self.shared
        centre, stretch = self._typical_place()
        mode, covariance = approximate_effects(self.effects, data)
        spread = np.abs(stretch) * group.spread()[group.slots["place_effect"]].reshape(centre.shape)
        metric = self._metric(self._approximation(mode, group.centre(), data), data)
        return Tuning(covariance, metric, centre, spread, np.zeros(2))

    def adapt(self, tuning: Tuning, window: Record, data: Cells) -> Tuning:
        """A window is too short to show a covariance, so it gives only where to approximate."""
        effects, shared = (
            np.asarray(x, float)[:, x.shape[1] // 2 :].mean(axis=(0, 1)) for x in window.learning
        )
        near = self._approximation(effects, shared, data)
        steps = [window.stats[name] for name in ("field_step_size", "effect_step_size")]
        least = _LEAST_STEP * np.quantile(np.asarray(steps, float), 0.75, axis=(1, 2))
        return tuning._replace(metric=self._metric(near, data), least_steps=least)

    def sweep(
        self, key: jax.Array, state: State, tuning: Tuning, data: Cells, gain: jax.Array
    ) -> tuple[State, Record]:
        keys = iter(jax.random.split(key, 7))
        moves, dtype = self.moves(data), state.effects.dtype
        jitter = jax.random.uniform(next(keys), (2,), dtype, 0.8, 1.0)
        # A few rejections in a row at the end of warm-up would leave one chain crawling for good.
        # Half of its steps stay its own, since it may be where only those are accepted.
        least = jnp.where((gain == 0) & (jitter > 0.9), tuning.least_steps, 0)
        steps = jitter * jnp.maximum(jnp.exp(state.log_steps), least)
        kind_weights = jax.nn.softmax(kind_log_weights(self.effects.constrain(state.effects)))
        masses = data.masses(kind_weights)
        kappa = np.array(self.kappa)
        chosen = move_origins(next(keys), state.origins, data, kappa, kind_weights, state.tilts)
        origins = data.origins(chosen)

        tilted, field_chance, path = moves.hamiltonian(
            next(keys), Tilted(state.fields, state.tilts), masses, origins, tuning.metric, steps[0]
        )
        # The move leaves out the origins' own weights, which to it are constants.
        energy = path["energy"] - jnp.log(kind_weights[origins.kinds]).sum(where=origins.present)
        # This changes no tilt.
        moved = moves.recentre(next(keys), tilted.fields, tuning.place_centre, tuning.place_spread)

        regression = Regression.of(next(keys), data, origins, tilted.tilts, masses)
        unconstrained, effect_chance, diverged = move_effects(
            next(keys), self.effects, state.effects, regression, tuning.effect_covariance, steps[1]
        )
        lean, lean_failed = _move_lean(next(keys), self.lean, state.lean, data.leaning)

        chances = jnp.stack([field_chance, effect_chance])
        log_steps = state.log_steps + gain * (chances - _TARGET_ACCEPTANCE)
        log_steps = jnp.minimum(log_steps, jnp.log(jnp.asarray(_LONGEST_STEPS, dtype)))
        density = regression.log_density(
            self.effects, unconstrained
        ) + self.shared.unconstrained_log_prob(moved.shared)
        stats = {
            "field_acceptance": field_chance,
            "field_step_size": steps[0],
            "effect_acceptance": effect_chance,
            "effect_step_size": steps[1],
            "energy": energy,
            "divergent": path["divergent"] | diverged,
            "failed": ~jnp.isfinite(density) | lean_failed,
        }
        draw = self.effects.constrain(unconstrained) | self.shared.constrain(moved.shared)
        draw[self.lean.name] = self.lean.constrain(lean)
        state = State(unconstrained, moved, tilted.tilts, chosen, log_steps, lean)
        return state, Record(draw, stats, (unconstrained, moved.shared))

    def _approximation(self, effects: Array, shared: Array, data: Cells) -> Approximation:
        origins = data.origins(data.nearest())
        return jax.device_get(_approximation(self, effects, shared, data, origins, self._sds()))

    def _sds(self) -> np.ndarray:
        """Where the sds and their trends lie among the shared parameters."""
        return np.delete(np.arange(len(self.shared.centre())), self.shared.slots["place_effect"])

    def _typical_place(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior median of place_effect, and its derivative by the unconstrained value."""
        prior, slot = self.shared["place_effect"], self.shared.slots["place_effect"]
        return prior.constrain_with_slope(self.shared.centre()[slot].reshape(prior.shape))

    def _metric(self, near: Approximation, data: Cells) -> Metric:
        """Place moves by its curvature given the fields, and the sds by theirs without."""
        group, basis, place = self.shared, data.basis, self.shared.slots["place_effect"]
        origins = data.origins(data.nearest())
        slots = origins.slots[origins.present]
        _, rows, columns, _ = np.unravel_index(slots, (2, *basis.wide.shape))
        sds = place_sds(self.grid)
        down = np.asarray(basis.row_waves)[rows, : sds.shape[0], None]
        across = np.asarray(basis.column_waves)[columns, None, : sds.shape[1]]
        _, stretch = self._typical_place()
        features = (down * across * sds * stretch).reshape(len(slots), -1)
        features -= features.mean(axis=0)
        information = np.diag(group.spread() ** -2.0)
        information[place, place] += features.T @ features
        information[np.ix_(self._sds(), self._sds())] += near.sd_information
        factor = np.linalg.cholesky(np.linalg.inv(information))
        factor[place] *= _PLACE_PACE
        return Metric(near.whitening, factor)


@compiled_for_speed
def _approximation(
    sampler: ClusteredSampler,
    effects: jax.Array,
    shared: jax.Array,
    cells: Cells,
    origins: Origins,
    sd_places: jax.Array,
) -> Approximation:
    def field_prior_at(values: jax.Array) -> FieldPrior:
        return cast(sampler.moves(cells).field_prior(shared.at[sd_places].set(values)), jnp.float32)

    kind_weights = jax.nn.softmax(kind_log_weights(sampler.effects.constrain(effects)))
    likelihood = cells.rough_likelihood(cells.masses(kind_weights), origins)
    prior = field_prior_at(shared[sd_places])
    whitening = Whitening.at_mode(prior, likelihood)
    information = sd_information(whitening, lambda x: field_prior_at(x).sds, shared[sd_places])
    return Approximation(
        whitening, whitening.centre(prior.sds), whitening.scales(prior.sds), information
    )


@compiled_quickly
def _tilts(sampler: ClusteredSampler, fields: Fields, cells: Cells) -> Tilts:
    return sampler.moves(cells).tilted(fields).tilts


def _move_lean(
    key: jax.Array, prior: Prior, unconstrained: jax.Array, leaning: Array
) -> tuple[jax.Array, jax.Array]:
    """Given the accidentals, the lean is independent of all else."""

    def terms(shift: jax.Array) -> Terms:
        lean = prior.constrain(unconstrained + shift)
        return prior.unconstrained_log_prob(unconstrained + shift), jnp.log1p(lean * (leaning - 1))

    shift, failed = slice_step(key, terms, 2.0, step_out=True)
    return unconstrained + shift, failed
