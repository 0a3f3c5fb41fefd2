"""Advancing all chains on their devices, a chunk of sweeps at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from shoemodel.core.compiling import compiled_for_speed
from shoemodel.core.sampler import Record, Sampler, Tree
from shoemodel.errors import SamplingError
from shoemodel.inference.devices import CHAINS, EVERYWHERE, Placement
from shoemodel.inference.gpus import explaining_memory, warn_of_wasted_gpus


class Chains:
    """A sampler's data and compiled code. Records come back as host arrays.

    A sweep's random key depends only on the seed, the chain and the sweep's number, so draws do
    not depend on how a run is cut into chunks or where it was resumed.
    """

    @explaining_memory()
    def __init__(
        self, sampler: Sampler, data: Tree, count: int, seed: int, superchains: int = 0
    ) -> None:
        self.sampler, self.data, self.superchains = sampler, data, superchains
        self._placement = Placement.of(count)
        warn_of_wasted_gpus(count)
        self._tuning: tuple[Tree, Tree] | None = None  # the latest, on the host and on the devices
        self._on_devices = self._placement.put((sampler, data), EVERYWHERE)
        sequences = np.random.SeedSequence(seed).spawn(count)
        words = np.array([sequence.generate_state(3) for sequence in sequences])
        self._start_seeds = words[:, 0]
        self._keys = self._placement.put(words[:, 1:], CHAINS)

    def start(self) -> Tree:
        seeds = self._start_seeds[: self.superchains or None]
        states = [self.sampler.start(int(seed), self.data) for seed in seeds]
        own = np.arange(len(self._start_seeds)) % len(seeds)
        return jax.tree.map(lambda *leaves: np.stack(leaves)[own], *states)

    def put(self, state: Tree) -> Tree:
        """The state on the chains' devices."""
        return state if _is_placed(state) else self._placement.put(state, CHAINS)

    def fetch(self, state: Tree) -> Tree:
        """A placed state on the host. Every process must ask for it at once."""
        # A copy, since a view of a CPU's buffer would keep it from being donated.
        return jax.tree.map(np.array, self._placement.gather(state))

    def trace(self, state: Tree, tuning: Tree) -> None:
        """Do the part of compiling that needs Python's lock. Other work can run beside the rest."""
        _compiled_advance.lower(*self.arguments(state, tuning, 0, np.zeros(1)))

    def advance(
        self, state: Tree, tuning: Tree, first: int, gains: np.ndarray
    ) -> tuple[Tree, Record]:
        """One sweep for each of ``gains``, at most a chunk, numbered from ``first``.

        A state from ``put`` is donated, and the new one stays on the devices. One of host arrays
        is left whole, and the new one is fetched.
        """
        after, records = _compiled_advance(*self.arguments(state, tuning, first, gains))
        records = jax.tree.map(lambda x: x[:, : len(gains)], self._placement.gather(records))
        _check(records, first)
        return after if _is_placed(state) else self.fetch(after), records

    def arguments(self, state: Tree, tuning: Tree, first: int, gains: np.ndarray) -> Tree:
        """Those of ``advance_on_mesh``, on their devices."""
        placement = self._placement
        if self._tuning is None or self._tuning[0] is not tuning:
            self._tuning = tuning, placement.put(tuning, EVERYWHERE)
        padded = np.pad(gains, (0, self.sampler.plan.chunk - len(gains)))
        sweeps = placement.put((np.int32(first), np.int32(len(gains)), padded), EVERYWHERE)
        own, shared = (self._keys, self.put(state)), (*self._on_devices, self._tuning[1], *sweeps)
        return placement.mesh, placement.together, *own, *shared


def _is_placed(state: Tree) -> bool:
    return all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))


def advance_on_mesh(
    mesh: Mesh, together: bool, keys: jax.Array, states: Tree, *shared: Tree
) -> Tree:
    """Each device advances its chains ``together`` under ``vmap``, or else in turn."""

    def on_one_device(keys: jax.Array, states: Tree, *shared: Tree) -> Tree:
        sampler, data, tuning, first, sweeps, gains = shared

        def one_chain(chain: tuple[jax.Array, Tree]) -> tuple[Tree, Record]:
            key, state = jax.random.wrap_key_data(chain[0], impl="threefry2x32"), chain[1]

            def one_sweep(number: jax.Array, carry: tuple[Tree, Record]) -> tuple[Tree, Record]:
                state, records = carry
                sweep_key = jax.random.fold_in(key, first + number)
                state, record = _sweep(sampler, sweep_key, state, tuning, data, gains[number])
                return state, jax.tree.map(
                    lambda all, one: all.at[number].set(one), records, record
                )

            shapes = _sweep.eval_shape(sampler, key, state, tuning, data, gains[0])[1]
            empty = jax.tree.map(lambda one: jnp.zeros((len(gains), *one.shape), one.dtype), shapes)
            return jax.lax.fori_loop(jnp.int32(0), sweeps, one_sweep, (state, empty))

        if together:
            return jax.vmap(one_chain)((keys, states))
        return jax.lax.map(one_chain, (keys, states))

    specs = (CHAINS, CHAINS, *[EVERYWHERE] * len(shared))
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=CHAINS, check_vma=False
    )
    # GPUs and TPUs would otherwise multiply float32 matrices in a still narrower type.
    with jax.default_matmul_precision("highest"):
        return spread(keys, states, *shared)


_compiled_advance = compiled_for_speed(advance_on_mesh, static_argnums=(0, 1), donate_argnums=3)


@jax.jit  # so that a sweep's shapes and its code come from one trace
def _sweep(sampler: Sampler, *arguments: Tree) -> tuple[Tree, Record]:
    return sampler.sweep(*arguments)


def _check(records: Record, first: int) -> None:
    failed = np.array(records.stats.get("failed", False))
    for values in records.draw.values():
        failed = failed | ~np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=2)
    if failed.any():
        sweep, chain = np.argwhere(failed.T)[0]
        raise SamplingError(
            f"Chain {chain} met a log-density that is NaN or infinite in sweep "
            f"{first + sweep + 1}. "
            "Check that each prior has a finite density on all of its support and is not extremely "
            "vague; in float32, try float64."
        )
