"""The tuned sweep."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.padding import padded_shoes, padded_size
from shoemodel.core.priors import JointPrior
from shoemodel.core.sampler import Plan, Record
from shoemodel.data.shoes import Shoes
from shoemodel.models.paper.likelihood import tally_of
from shoemodel.models.paper.observations import observe
from shoemodel.models.paper.schedule import close_pairs, close_schedule, schedule_of
from shoemodel.models.paper.starts import start_z, unconstrained_start
from shoemodel.models.paper.tuned import adaptation
from shoemodel.models.paper.tuned.collapsed import FIRST_STEP, move_collapsed
from shoemodel.models.paper.tuned.exposure import summed_over_regions
from shoemodel.models.paper.tuned.lines import move_kernel, move_unidentified, move_v
from shoemodel.models.paper.tuned.posterior import Coordinates, Data, State, Tuning
from shoemodel.models.paper.tuned.sharing import move_z_and_q
from shoemodel.models.paper.tuned.spatial import move_w
from shoemodel.models.paper.variants import Variant

_SHOE_STEP, _ACCIDENTAL_STEP = 16, 128
# Few accidentals leave phi and the kernel too uncertain for a rough ring, and cost little.
_MOST_WITH_WHOLE_WINDOWS = 2048
_CORE_REACH = 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuned:
    variant: Variant = field(metadata={"static": True})
    priors: JointPrior

    @property
    def plan(self) -> Plan:
        # Without phi, a third of real accidentals share a cell, and the kernel follows them slowly.
        length = 1 if self.variant.has("phi") else 2
        return Plan(100 * length, 300 * length, 10_000, 25, (0.1, 0.2, 0.35, 0.55, 0.85))

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.priors)

    def prepare(self, shoes: Shoes) -> Data:
        observed, reach = observe(shoes, self.variant), self.variant.reach
        # There is always a spare shoe, on which the spare accidentals lie.
        size = padded_size(len(observed.shoe), _ACCIDENTAL_STEP)
        observed = observed.padded(padded_shoes(len(shoes) + 1, _SHOE_STEP), size)
        schedule, pairs = schedule_of(shoes, reach, size), close_pairs(shoes, _CORE_REACH, size)
        if size <= _MOST_WITH_WHOLE_WINDOWS or reach <= _CORE_REACH:
            return Data.of(observed, schedule, reach, None, pairs)
        # Without phi, q falls until a third of accidentals share a cell, and not only close ones.
        close = close_schedule(shoes, _CORE_REACH, size) if self.variant.has("phi") else None
        return Data.of(observed, schedule, _CORE_REACH, close, pairs)

    def start(self, seed: int, data: Data) -> State:
        rng = np.random.default_rng(seed)
        unconstrained = unconstrained_start(rng, self.priors, data.observed)
        return State(
            unconstrained.pop("log_w", np.zeros(0)),
            np.concatenate([np.ravel(part) for part in unconstrained.values()]),
            np.log(rng.gamma(np.maximum(data.observed.counts, 1))),
            start_z(rng, data.observed),
            np.log(FIRST_STEP),
        )

    def first_tuning(self, data: Data) -> Tuning:
        return adaptation.first_tuning(self.coordinates, data)

    def adapt(self, tuning: Tuning, window: Record, data: Data) -> Tuning:
        return adaptation.adapted(tuning, window, self.coordinates, data)

    def sweep(
        self, key: jax.Array, state: State, tuning: Tuning, data: Data, gain: jax.Array
    ) -> tuple[State, Record]:
        keys, coordinates, observed = jax.random.split(key, 5), self.coordinates, data.observed
        tally = tally_of(state.z, observed, len(data.schedule))
        failures, bend = [], jnp.zeros(0)
        if tuning.ellipse is not None:
            state, failed, bend = move_w(
                keys[0], state, coordinates, tuning.ellipse, tally, data, gain
            )
            failures.append(failed)
        if "p_h" in self.priors and len(data.core) == observed.window_ids.shape[1]:
            state, failed = move_kernel(keys[4], state, coordinates, tally)
            failures.append(failed)
        state, failed = move_unidentified(keys[1], state, coordinates)
        failures.append(failed)

        # From here on w is fixed, so every move shares these sums over regions.
        parameters = coordinates.parameters(state.unconstrained_w, state.unconstrained)
        partial = summed_over_regions(data.cells_by_shape, parameters.w, coordinates.terms)
        state, failed = move_v(keys[2], state, coordinates, partial, tally, data)
        failures.append(failed)

        def one_pass(state: State, key: jax.Array) -> tuple[State, tuple]:
            (sharing_key, collapsed_key), failed = jax.random.split(key), jnp.asarray(False)
            if parameters.q is not None:
                state, failed = move_z_and_q(sharing_key, state, coordinates, tuning, partial, data)
            begun = state.unconstrained
            state, stats, force = move_collapsed(
                collapsed_key, state, coordinates, tuning, partial, data, gain
            )
            return state, (stats, begun, force, failed | ~jnp.isfinite(stats["energy"]))

        # On large data, q and the kernel mix about half as fast as w, whose move is as dear.
        passes = 2 if parameters.q is not None and data.close is not None else 1
        state, (stats, begun, force, failed) = jax.lax.scan(
            one_pass, state, jax.random.split(keys[3], passes)
        )
        draw = coordinates.parameters(state.unconstrained_w, state.unconstrained).as_draw()
        flags = {
            "divergent": stats["divergent"].any(),
            "failed": jnp.hstack([*failures, failed]).any(),
        }
        stats = {name: values[-1] for name, values in stats.items()} | flags
        return state, Record(draw, stats, (state.unconstrained_w, begun, force, bend))
