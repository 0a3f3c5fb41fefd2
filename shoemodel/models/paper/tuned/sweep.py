"""The tuned sweep."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.priors import JointPrior
from shoemodel.core.sampler import Plan, Record
from shoemodel.data.shoes import Shoes
from shoemodel.models.paper.assignments import close_accidentals, packed_shoes, update_z
from shoemodel.models.paper.likelihood import Latents, tally_of
from shoemodel.models.paper.observations import observe
from shoemodel.models.paper.starts import start_z, unconstrained_start
from shoemodel.models.paper.tuned import adaptation
from shoemodel.models.paper.tuned.collapsed import move_collapsed
from shoemodel.models.paper.tuned.exposure import moments, partial_moments
from shoemodel.models.paper.tuned.lines import move_coordinates, move_unidentified, move_v
from shoemodel.models.paper.tuned.posterior import Coordinates, Data, State, Tuning, u_of
from shoemodel.models.paper.tuned.spatial import move_w
from shoemodel.models.paper.variants import Variant

_FIRST_STEP = 0.2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuned:
    variant: Variant = field(metadata={"static": True})
    priors: JointPrior
    plan = Plan(warmup=150, least_draws=500, most_draws=10_000, chunk=25)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.priors)

    def prepare(self, shoes: Shoes) -> Data:
        observed = observe(shoes, self.variant)
        return Data(
            observed,
            np.ascontiguousarray(np.swapaxes(observed.cells, 1, 2)),
            packed_shoes(shoes.counts),
            close_accidentals(shoes, self.variant.reach),
        )

    def start(self, seed: int, data: Data) -> State:
        rng = np.random.default_rng(seed)
        unconstrained = unconstrained_start(rng, self.priors, data.observed)
        return State(
            unconstrained.pop("log_w", np.zeros(0)),
            np.concatenate([np.ravel(part) for part in unconstrained.values()]),
            np.log(rng.gamma(data.observed.counts)),
            start_z(rng, data.observed),
            np.log(_FIRST_STEP),
        )

    def first_tuning(self, data: Data) -> Tuning:
        return adaptation.first_tuning(self.coordinates, data)

    def adapt(self, tuning: Tuning, window: Record, data: Data) -> Tuning:
        return adaptation.adapted(tuning, window, self.coordinates, data)

    def sweep(
        self, key: jax.Array, state: State, tuning: Tuning, data: Data, gain: jax.Array
    ) -> tuple[State, Record]:
        keys, coordinates, observed = jax.random.split(key, 6), self.coordinates, data.observed
        tally = tally_of(state.z, observed, len(data.everyone))
        failures = []
        if tuning.ellipse is not None:
            state, failed = move_w(keys[0], state, coordinates, tuning.ellipse, tally, data)
            failures.append(failed)
        state, failed = move_unidentified(keys[1], state, coordinates)
        failures.append(failed)

        # From here on w is fixed, so every move shares these sums over regions.
        parameters = coordinates.parameters(state.unconstrained_w, state.unconstrained)
        partial = partial_moments(data.cells_by_shape, parameters.w, coordinates.terms)
        state, failed = move_v(keys[2], state, coordinates, partial, tally, data)
        failures.append(failed)
        u = u_of(parameters, state.log_v, moments(partial, parameters.shape_weights))
        z = update_z(keys[3], parameters, Latents(u, state.z), observed, data.everyone)
        state, failed = move_coordinates(
            keys[4], state._replace(z=z), coordinates, tuning, partial, data
        )
        failures.append(failed)
        state, stats, slope = move_collapsed(
            keys[5], state, coordinates, tuning, partial, data, gain
        )

        draw = coordinates.parameters(state.unconstrained_w, state.unconstrained).as_draw()
        stats["failed"] = jnp.stack(failures).any() | ~jnp.isfinite(slope).all()
        return state, Record(draw, stats, (state.unconstrained_w, state.unconstrained, slope))
