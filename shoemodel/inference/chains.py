"""Advancing all chains on their devices, a chunk of sweeps at a time."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from shoemodel.core.sampler import Record, Sampler, Tree
from shoemodel.errors import SamplingError
from shoemodel.inference.devices import CHAINS, EVERYWHERE, Placement


class Chains:
    """A sampler's data and compiled code. States and records pass in and out as host arrays.

    A sweep's random key depends only on the seed, the chain and the sweep's number, so draws do
    not depend on how a run is cut into chunks or where it was resumed.
    """

    def __init__(self, sampler: Sampler, data: Tree, count: int, seed: int) -> None:
        self.sampler, self.data = sampler, data
        self._placement = Placement.of(count)
        self._data_on_devices = self._placement.put(data, EVERYWHERE)
        sequences = np.random.SeedSequence(seed).spawn(count)
        words = np.array([sequence.generate_state(3) for sequence in sequences])
        self._start_seeds = words[:, 0]
        self._keys = self._placement.put(words[:, 1:], CHAINS)

    def start(self) -> Tree:
        states = [self.sampler.start(int(seed), self.data) for seed in self._start_seeds]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *states)

    def advance(
        self, state: Tree, tuning: Tree, first: int, gains: np.ndarray
    ) -> tuple[Tree, Record]:
        """One sweep for each of ``gains``, at most a chunk, numbered from ``first``."""
        sweeps, placement = len(gains), self._placement
        padded = np.pad(gains, (0, self.sampler.plan.chunk - sweeps))
        shared = placement.put((tuning, np.int32(first), np.int32(sweeps), padded), EVERYWHERE)
        # GPUs and TPUs would otherwise multiply float32 matrices in a still narrower type.
        with jax.default_matmul_precision("highest"):
            result = _compiled_advance()(
                self.sampler,
                placement.mesh,
                self._keys,
                placement.put(state, CHAINS),
                self._data_on_devices,
                *shared,
            )
        state, records = placement.gather(result)
        records = jax.tree.map(lambda array: array[:, :sweeps], records)
        _check(records, first)
        return state, records


@cache
def _compiled_advance() -> Callable[..., Tree]:
    # On a CPU, handing small reductions to YNNPACK blocks their fusion and slows a sweep by a
    # third. The switch is experimental, so it is used only where this XLA knows it.
    options: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(jnp.negative).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(_advance, static_argnums=(0, 1), compiler_options=options)


def _advance(sampler: Sampler, mesh: Mesh, keys: jax.Array, states: Tree, *shared: Tree) -> Tree:
    sweep = jax.jit(sampler.sweep)  # so that its shapes and its code come from one trace

    def on_one_device(keys: jax.Array, states: Tree, *shared: Tree) -> Tree:
        data, tuning, first, sweeps, gains = shared

        def one_chain(chain: tuple[jax.Array, Tree]) -> tuple[Tree, Record]:
            key, state = jax.random.wrap_key_data(chain[0], impl="threefry2x32"), chain[1]

            def one_sweep(number: jax.Array, carry: tuple[Tree, Record]) -> tuple[Tree, Record]:
                state, records = carry
                sweep_key = jax.random.fold_in(key, first + number)
                state, record = sweep(sweep_key, state, tuning, data, gains[number])
                return state, jax.tree.map(
                    lambda all, one: all.at[number].set(one), records, record
                )

            shapes = sweep.eval_shape(key, state, tuning, data, gains[0])[1]
            empty = jax.tree.map(lambda one: jnp.zeros((len(gains), *one.shape), one.dtype), shapes)
            return jax.lax.fori_loop(jnp.int32(0), sweeps, one_sweep, (state, empty))

        # Under vmap every chain waits for the slowest slice, which pays only on an accelerator.
        if mesh.devices.flat[0].platform == "cpu":
            return jax.lax.map(one_chain, (keys, states))
        return jax.vmap(one_chain)((keys, states))

    specs = (CHAINS, CHAINS, *[EVERYWHERE] * len(shared))
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=CHAINS, check_vma=False
    )
    return spread(keys, states, *shared)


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
