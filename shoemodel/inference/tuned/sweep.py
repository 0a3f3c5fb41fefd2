"""The tuned sweep."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.shoes import Shoes
from shoemodel.inference.assignments import update_z
from shoemodel.inference.sampler import Plan, Record
from shoemodel.inference.schedules import close_accidentals, packed_shoes
from shoemodel.inference.starts import free_start, start_z
from shoemodel.inference.tally import tally_of
from shoemodel.inference.tuned import adaptation
from shoemodel.inference.tuned.collapsed import move_collapsed
from shoemodel.inference.tuned.exposure import moments, partial_moments
from shoemodel.inference.tuned.lines import move_coordinates, move_unseen, move_v
from shoemodel.inference.tuned.posterior import Coordinates, Data, State, Tuning, u_of
from shoemodel.inference.tuned.spatial import move_w
from shoemodel.model.density import DIMS, Latents
from shoemodel.model.observations import observe
from shoemodel.model.priors import CheckedPriors
from shoemodel.model.spec import Spec

_FIRST_STEP = 0.2


@dataclass(frozen=True)
class Tuned:
    spec: Spec
    priors: CheckedPriors
    name: str = field(default="tuned", init=False)
    plan: Plan = field(default=Plan(warmup=150, least_draws=500, most_draws=10_000, chunk=25))

    @property
    def dims(self) -> dict[str, list[str]]:
        return DIMS

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.priors)

    def prepare(self, shoes: Shoes) -> Data:
        observed = observe(shoes, self.spec)
        return Data(
            observed,
            np.ascontiguousarray(np.swapaxes(observed.cells, 1, 2)),
            packed_shoes(shoes.counts),
            close_accidentals(shoes, self.spec.reach),
        )

    def start(self, seed: int, data: Data) -> State:
        rng = np.random.default_rng(seed)
        free = free_start(rng, self.priors, data.observed)
        return State(
            free.pop("log_w", np.zeros(0)),
            np.concatenate([np.ravel(part) for part in free.values()]),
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
        state, failed = move_unseen(keys[1], state, coordinates)
        failures.append(failed)

        # From here on w is fixed, so every move shares these sums over regions.
        parameters = coordinates.parameters(state.free_w, state.free)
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

        draw = coordinates.parameters(state.free_w, state.free).as_draw()
        stats["failed"] = jnp.stack(failures).any() | ~jnp.isfinite(slope).all()
        return state, Record(draw, stats, (state.free_w, state.free, slope))
