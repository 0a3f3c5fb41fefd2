"""The clustered model's sweep: origins, fields, the effects of place and contact, the lean."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from shoemodel.data.shoes import Shoes
from shoemodel.inference.clustered.cells import Cells, read_cells
from shoemodel.inference.clustered.effects import Regression, approximate_effects, move_effects
from shoemodel.inference.clustered.fields import FieldMoves, Fields, Frame
from shoemodel.inference.clustered.group import Group
from shoemodel.inference.sampler import Plan, Record
from shoemodel.inference.slices import Terms, slice_step
from shoemodel.model.clustered.contact import EFFECT_SIZES, kind_log_weights
from shoemodel.model.clustered.family import DIMS, Clustered
from shoemodel.model.clustered.field import SCALES, SLOPES, place_sds
from shoemodel.model.observations import Array
from shoemodel.model.prior import Prior

_SDS = 2 * len(SCALES) + len(SLOPES) + 1  # with their trends in count and solidity
_TARGET_ACCEPTANCE = 0.75
_LONGEST_STEPS = (0.35, 0.24)
_FIRST_STEP = 0.1
_PLACE_PACE = 0.45  # so that a trajectory turns the effect of place by about a right angle
_SD_PRECISION_PER_ACCIDENTAL = 0.02
_OLD_TUNING_WEIGHT = 20  # in draws


class State(NamedTuple):
    effects: jax.Array  # the effects of contact, unconstrained
    fields: Fields
    log_steps: jax.Array  # the step sizes of the fields and of the effects
    lean: jax.Array  # unconstrained


class Tuning(NamedTuple):
    effect_covariance: Array
    shared_factor: Array  # a square root of the covariance of moves in ``Fields.shared``
    frame: Frame
    place_centre: Array  # of a normal distribution close to the prior on place_effect
    place_spread: Array


@dataclass(frozen=True)
class ClusteredSampler:
    family: Clustered
    priors: tuple[Prior, ...]  # in the order of ``DIMS``
    grid: tuple[int, ...]

    name = "tuned"
    plan = Plan(warmup=80, least_draws=300, most_draws=2000, chunk=4)
    dims = DIMS

    @property
    def effects(self) -> Group:
        return Group(self.priors[: len(EFFECT_SIZES)])

    @property
    def shared(self) -> Group:
        return Group(self.priors[len(EFFECT_SIZES) : -1])

    @property
    def lean(self) -> Prior:
        return self.priors[-1]

    def moves(self, data: Cells) -> FieldMoves:
        return FieldMoves(self.shared, self.grid, data.patches.counts, data.solidities)

    def prepare(self, shoes: Shoes) -> Cells:
        return read_cells(shoes, self.family)

    def start(self, seed: int, data: Cells) -> State:
        rng = np.random.default_rng(seed)
        mode, covariance = approximate_effects(self.effects, data)
        factor = self._shared_factor(data)
        shared = self.shared.centre() + 2 * factor @ rng.normal(size=len(factor))
        frame = _frame(self, mode, shared, data)
        scatter = jax.tree.map(lambda scale: scale * rng.normal(size=scale.shape), frame.scales)
        return State(
            jnp.asarray(rng.multivariate_normal(mode, 2 * covariance, method="cholesky")),
            Fields(jnp.asarray(shared), frame.mode + scatter),
            jnp.asarray(np.full(2, np.log(_FIRST_STEP))),
            jnp.asarray(self.lean.free_start(rng)),
        )

    def first_tuning(self, data: Cells) -> Tuning:
        group = self.shared
        centre, stretch = self._typical_place()
        mode, covariance = approximate_effects(self.effects, data)
        spread = np.abs(stretch) * group.spread()[: centre.size].reshape(centre.shape)
        frame = _frame(self, mode, group.centre(), data)
        return Tuning(covariance, self._shared_factor(data), frame, centre, spread)

    def adapt(self, tuning: Tuning, window: Record, data: Cells) -> Tuning:
        free, shared = (np.asarray(x, float)[:, x.shape[1] // 4 :] for x in window.learning)
        deviations = (shared - shared.mean(axis=1, keepdims=True))[..., -_SDS:].reshape(-1, _SDS)
        factor = np.array(tuning.shared_factor, float)
        old = factor[-_SDS:, -_SDS:] @ factor[-_SDS:, -_SDS:].T
        squares = deviations.T @ deviations + _OLD_TUNING_WEIGHT * old
        factor[-_SDS:, -_SDS:] = np.linalg.cholesky(
            squares / (len(deviations) + _OLD_TUNING_WEIGHT)
        )
        frame = _frame(self, free.mean(axis=(0, 1)), shared.mean(axis=(0, 1)), data)
        return tuning._replace(shared_factor=factor, frame=frame)

    def sweep(
        self, key: jax.Array, state: State, tuning: Tuning, data: Cells, gain: jax.Array
    ) -> tuple[State, Record]:
        keys = iter(jax.random.split(key, 7))
        patches, moves, dtype = data.patches, self.moves(data), state.effects.dtype
        steps = jnp.exp(state.log_steps) * jax.random.uniform(next(keys), (2,), dtype, 0.6, 1.0)
        kind_weights = jax.nn.softmax(kind_log_weights(self.effects.constrain(state.effects)))
        tilts = self._tilts(state.fields, data)
        slots, kinds = _draw_origins(next(keys), data, kind_weights, tilts)

        likelihood = data.likelihood(kind_weights, slots)
        moved, field_chance = moves.trajectory(
            next(keys), state.fields, likelihood, tuning.frame, tuning.shared_factor, steps[0]
        )
        moved = moves.recentre(next(keys), moved, tuning.place_centre, tuning.place_spread)

        tilts = self._tilts(moved, data)
        totals = jnp.sum(
            tilts[0] * likelihood.off_contact + tilts[1] * likelihood.on_contact, (0, 1)
        )
        u = jax.random.gamma(next(keys), patches.counts, dtype=dtype) / totals
        regression = Regression.of(data, kinds, tilts * u[None, None, None])
        free, effect_chance = move_effects(
            next(keys), self.effects, state.effects, regression, tuning.effect_covariance, steps[1]
        )
        lean, lean_failed = _move_lean(next(keys), self.lean, state.lean, data.leaning)

        chances = jnp.stack([field_chance, effect_chance])
        log_steps = state.log_steps + gain * (chances - _TARGET_ACCEPTANCE)
        log_steps = jnp.minimum(log_steps, jnp.log(jnp.asarray(_LONGEST_STEPS, dtype)))
        density = regression.log_density(self.effects, free) + self.shared.log_prob(moved.shared)
        stats = {
            "field_acceptance": field_chance,
            "field_step_size": steps[0],
            "effect_acceptance": effect_chance,
            "effect_step_size": steps[1],
            "failed": ~jnp.isfinite(density) | lean_failed,
        }
        draw = self.effects.constrain(free) | self.shared.constrain(moved.shared)
        draw[self.lean.name] = self.lean.constrain(lean)
        return State(free, moved, log_steps, lean), Record(draw, stats, (free, moved.shared))

    def _tilts(self, state: Fields, data: Cells) -> jax.Array:
        """The exponential of place and field in every slot."""
        amplitudes = self.moves(data).amplitudes(state)
        tilt = jnp.exp(data.patches.field(amplitudes))
        return jnp.stack([tilt, tilt * jnp.exp(amplitudes.slopes[0])[None, None]])

    def _typical_place(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior median of place_effect, and its derivative by the unconstrained value."""
        prior = self.shared.priors[0]
        return prior.constrain_with_slope(Group((prior,)).centre().reshape(prior.shape))

    def _shared_factor(self, data: Cells) -> np.ndarray:
        """Place by its curvature given the fields, and a first guess for the sds."""
        group, patches = self.shared, data.patches
        slots = np.asarray(jax.jit(Cells.plain_origins)(data)[0])
        _, rows, columns, _ = np.unravel_index(slots, (2, *patches.wide.shape))
        sds = place_sds(self.grid)
        down = np.asarray(patches.row_waves)[rows, : sds.shape[0], None]
        across = np.asarray(patches.column_waves)[columns, None, : sds.shape[1]]
        _, stretch = self._typical_place()
        features = (down * across * sds * stretch).reshape(len(slots), -1)
        features -= features.mean(axis=0)
        information = block_diag(
            features.T @ features, _SD_PRECISION_PER_ACCIDENTAL * len(slots) * np.eye(_SDS)
        )
        factor = np.linalg.cholesky(np.linalg.inv(information + np.diag(group.spread() ** -2.0)))
        factor[:-_SDS] *= _PLACE_PACE
        return factor


@partial(jax.jit, static_argnums=0)
def _frame(sampler: ClusteredSampler, free: Array, shared: Array, cells: Cells) -> Frame:
    kind_weights = jax.nn.softmax(kind_log_weights(sampler.effects.constrain(jnp.asarray(free))))
    likelihood = cells.likelihood(kind_weights, cells.plain_origins()[0])
    return Frame.at_mode(sampler.moves(cells).law(jnp.asarray(shared)), likelihood)


def _move_lean(
    key: jax.Array, prior: Prior, free: jax.Array, leaning: Array
) -> tuple[jax.Array, jax.Array]:
    """Given the accidentals, the lean is independent of all else."""

    def terms(shift: jax.Array) -> Terms:
        lean = prior.constrain(free + shift)
        return prior.free_log_prob(free + shift), jnp.log1p(lean * (leaning - 1))

    shift, failed = slice_step(key, terms, 2.0, step_out=True)
    return free + shift, failed


def _draw_origins(
    key: jax.Array, cells: Cells, kind_weights: jax.Array, tilts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The slot and kind of the cell where each accidental arose."""
    weights = (
        cells.window_chances
        * kind_weights.at[cells.window_kinds].get(mode="promise_in_bounds")
        * tilts.ravel().at[cells.window_slots].get(mode="promise_in_bounds")
    )
    # On a CPU this product is several times faster than cumsum.
    upper = jnp.triu(jnp.ones((weights.shape[1],) * 2, weights.dtype))
    running = jnp.matmul(weights, upper, precision="highest")
    level = (1 - jax.random.uniform(key, (len(weights), 1), weights.dtype)) * running[:, -1:]
    return cells.origins(jnp.argmax(running >= level, axis=1))
