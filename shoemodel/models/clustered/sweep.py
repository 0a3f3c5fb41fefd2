"""The clustered model's sweep: origins, fields, the effects of place and contact, the lean."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.checked_prior import Prior
from shoemodel.core.intensity import Array
from shoemodel.core.priors import JointPrior
from shoemodel.core.sampler import Plan, Record
from shoemodel.data.shoes import Shoes
from shoemodel.inference.slices import Terms, slice_step
from shoemodel.models.clustered.cells import Cells, read_cells
from shoemodel.models.clustered.contact import kind_log_weights
from shoemodel.models.clustered.effects import Regression, approximate_effects, move_effects
from shoemodel.models.clustered.field import place_sds
from shoemodel.models.clustered.field_moves import FieldMoves, Fields, Reparameterisation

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
    origin: Reparameterisation
    place_centre: Array  # of a normal distribution close to the prior on place_effect
    place_spread: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClusteredSampler:
    kappa: tuple[float, ...] = field(metadata={"static": True})
    priors: JointPrior
    grid: tuple[int, ...] = field(metadata={"static": True})

    plan = Plan(warmup=80, least_draws=300, most_draws=2000, chunk=4)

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
        return FieldMoves(self.shared, self.grid, data.counts, data.solidities)

    def prepare(self, shoes: Shoes) -> Cells:
        return read_cells(shoes, np.array(self.kappa))

    def start(self, seed: int, data: Cells) -> State:
        rng = np.random.default_rng(seed)
        mode, covariance = approximate_effects(self.effects, data)
        factor = self._shared_factor(data)
        shared = self.shared.centre() + 2 * factor @ rng.normal(size=len(factor))
        origin = _reparameterised(self, mode, shared, data)
        scatter = jax.tree.map(lambda scale: scale * rng.normal(size=scale.shape), origin.scales)
        return State(
            jnp.asarray(rng.multivariate_normal(mode, 2 * covariance, method="cholesky")),
            Fields(jnp.asarray(shared), origin.mode + scatter),
            jnp.asarray(np.full(2, np.log(_FIRST_STEP))),
            jnp.asarray(self.lean.start(rng)),
        )

    def first_tuning(self, data: Cells) -> Tuning:
        group = self.shared
        centre, stretch = self._typical_place()
        mode, covariance = approximate_effects(self.effects, data)
        spread = np.abs(stretch) * group.spread()[group.slots["place_effect"]].reshape(centre.shape)
        origin = _reparameterised(self, mode, group.centre(), data)
        return Tuning(covariance, self._shared_factor(data), origin, centre, spread)

    def adapt(self, tuning: Tuning, window: Record, data: Cells) -> Tuning:
        unconstrained, shared = (
            np.asarray(x, float)[:, x.shape[1] // 4 :] for x in window.learning
        )
        sds = self._sds()
        deviations = (shared - shared.mean(axis=1, keepdims=True))[..., sds].reshape(-1, len(sds))
        factor = np.array(tuning.shared_factor, float)
        old = factor[np.ix_(sds, sds)] @ factor[np.ix_(sds, sds)].T
        squares = deviations.T @ deviations + _OLD_TUNING_WEIGHT * old
        factor[np.ix_(sds, sds)] = np.linalg.cholesky(
            squares / (len(deviations) + _OLD_TUNING_WEIGHT)
        )
        origin = _reparameterised(
            self, unconstrained.mean(axis=(0, 1)), shared.mean(axis=(0, 1)), data
        )
        return tuning._replace(shared_factor=factor, origin=origin)

    def sweep(
        self, key: jax.Array, state: State, tuning: Tuning, data: Cells, gain: jax.Array
    ) -> tuple[State, Record]:
        keys = iter(jax.random.split(key, 7))
        moves, dtype = self.moves(data), state.effects.dtype
        steps = jnp.exp(state.log_steps) * jax.random.uniform(next(keys), (2,), dtype, 0.6, 1.0)
        kind_weights = jax.nn.softmax(kind_log_weights(self.effects.constrain(state.effects)))
        tilts = self._tilts(state.fields, data)
        slots, kinds = _draw_origins(next(keys), data, kind_weights, tilts)

        likelihood = data.likelihood(kind_weights, slots)
        moved, field_chance, path = moves.trajectory(
            next(keys), state.fields, likelihood, tuning.origin, tuning.shared_factor, steps[0]
        )
        # The move leaves out the origins' own weights, which to it are constants.
        energy = path["energy"] - jnp.log(kind_weights[kinds]).sum()
        moved = moves.recentre(next(keys), moved, tuning.place_centre, tuning.place_spread)

        tilts = self._tilts(moved, data)
        totals = jnp.sum(
            tilts[0] * likelihood.off_contact + tilts[1] * likelihood.on_contact, (0, 1)
        )
        u = jax.random.gamma(next(keys), data.counts, dtype=dtype) / totals
        regression = Regression.of(data, kinds, tilts * u[None, None, None])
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
        return State(unconstrained, moved, log_steps, lean), Record(
            draw, stats, (unconstrained, moved.shared)
        )

    def _tilts(self, state: Fields, data: Cells) -> jax.Array:
        """The exponential of place and field in every slot."""
        return jnp.stack(data.basis.masses(self.moves(data).amplitudes(state)))

    def _sds(self) -> np.ndarray:
        """Where the sds and their trends lie among the shared parameters."""
        return np.delete(np.arange(len(self.shared.centre())), self.shared.slots["place_effect"])

    def _typical_place(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior median of place_effect, and its derivative by the unconstrained value."""
        prior, slot = self.shared["place_effect"], self.shared.slots["place_effect"]
        return prior.constrain_with_slope(self.shared.centre()[slot].reshape(prior.shape))

    def _shared_factor(self, data: Cells) -> np.ndarray:
        """Place by its curvature given the fields, and a first guess for the sds."""
        group, basis, place = self.shared, data.basis, self.shared.slots["place_effect"]
        slots = np.asarray(jax.jit(Cells.plain_origins)(data)[0])
        _, rows, columns, _ = np.unravel_index(slots, (2, *basis.wide.shape))
        sds = place_sds(self.grid)
        down = np.asarray(basis.row_waves)[rows, : sds.shape[0], None]
        across = np.asarray(basis.column_waves)[columns, None, : sds.shape[1]]
        _, stretch = self._typical_place()
        features = (down * across * sds * stretch).reshape(len(slots), -1)
        features -= features.mean(axis=0)
        information = _SD_PRECISION_PER_ACCIDENTAL * len(slots) * np.eye(len(group.centre()))
        information[place, place] = features.T @ features
        factor = np.linalg.cholesky(np.linalg.inv(information + np.diag(group.spread() ** -2.0)))
        factor[place] *= _PLACE_PACE
        return factor


@jax.jit
def _reparameterised(
    sampler: ClusteredSampler, unconstrained: Array, shared: Array, cells: Cells
) -> Reparameterisation:
    kind_weights = jax.nn.softmax(
        kind_log_weights(sampler.effects.constrain(jnp.asarray(unconstrained)))
    )
    likelihood = cells.likelihood(kind_weights, cells.plain_origins()[0])
    return Reparameterisation.at_mode(
        sampler.moves(cells).field_prior(jnp.asarray(shared)), likelihood
    )


def _move_lean(
    key: jax.Array, prior: Prior, unconstrained: jax.Array, leaning: Array
) -> tuple[jax.Array, jax.Array]:
    """Given the accidentals, the lean is independent of all else."""

    def terms(shift: jax.Array) -> Terms:
        lean = prior.constrain(unconstrained + shift)
        return prior.unconstrained_log_prob(unconstrained + shift), jnp.log1p(lean * (leaning - 1))

    shift, failed = slice_step(key, terms, 2.0, step_out=True)
    return unconstrained + shift, failed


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
