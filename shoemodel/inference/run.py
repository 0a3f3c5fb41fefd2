"""A run from start to end: warm-up, draws until convergence, progress and checkpoints."""

import math
import signal
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Thread, current_thread, main_thread
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from shoemodel.core.family import Family
from shoemodel.core.sampler import Plan
from shoemodel.inference.chains import Chains
from shoemodel.inference.checkpoint import Checkpoint, Progress
from shoemodel.inference.devices import as_the_first_process_says, is_first_process
from shoemodel.inference.diagnostics import Convergence, diagnose, import_arviz
from shoemodel.inference.gpus import explaining_memory
from shoemodel.inference.nested import LONG_CHAIN, MANY_CHAINS, SUPERCHAINS
from shoemodel.inference.options import DEFAULTS, FitOptions

_GROWTH = 1.2  # of the draws between checks of convergence
_GAIN_DECAY = 0.7
_SHORTEST_CHAIN = 20  # draws: with fewer, the ESS cannot see slow mixing


@dataclass(frozen=True)
class Timetable:
    """What happens at which sweep. It depends on the settings alone, never on the clock."""

    warmup: int
    least_draws: int
    most_draws: int
    adaptations: tuple[int, ...] = ()

    @classmethod
    def of(cls, plan: Plan, options: FitOptions) -> "Timetable":
        warmup = plan.warmup if options.warmup is None else options.warmup
        most = options.draws or options.max_draws or min(plan.most_draws, options.room)
        least = plan.least_draws
        if options.chains >= MANY_CHAINS:  # as many draws in all as the default chains would make
            least = max(math.ceil(least * DEFAULTS.chains / options.chains), _SHORTEST_CHAIN)
        adaptations = sorted({round(share * warmup) for share in plan.window_ends} - {0})
        return cls(warmup, options.draws or min(least, most), most, tuple(adaptations))

    def superchains(self, chains: int) -> int:
        """How many starting points the chains share. With 0, each has its own."""
        return SUPERCHAINS if chains >= MANY_CHAINS and self.least_draws < LONG_CHAIN else 0

    @property
    def checks(self) -> list[int]:
        draws = [self.least_draws]
        while draws[-1] < self.most_draws:
            step = 25 if draws[-1] >= 100 else 5
            draws.append(min(math.ceil(draws[-1] * _GROWTH / step) * step, self.most_draws))
        return [self.warmup + count for count in draws]

    def gains(self, first: int, chunk: int) -> np.ndarray:
        """The learning rate of each sweep from ``first`` to the chunk's end or the next event."""
        stop = min(s for s in (*self.adaptations, self.warmup, *self.checks) if s > first)
        sweeps = np.arange(first, min(stop, first + chunk))
        if first >= self.warmup:
            return np.zeros(len(sweeps))
        opened = max(s for s in (0, *self.adaptations) if s <= first)
        return (1.0 + sweeps - opened) ** -_GAIN_DECAY


class Result(NamedTuple):
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: Convergence


@explaining_memory()
def run(
    chains: Chains, family: Family, timetable: Timetable, checkpoint: Checkpoint | None, show: bool
) -> Result:
    progress = Progress(0, chains.start(), chains.sampler.first_tuning(chains.data), ())
    if checkpoint:
        progress = checkpoint.load(progress)
    progress = progress._replace(state=chains.put(progress.state))
    bar = tqdm(
        desc="resuming" if progress.sweeps else "compiling",
        initial=progress.sweeps,
        unit="sweep",
        mininterval=0.5,
        disable=not (show and is_first_process()),
    )
    chains.trace(progress.state, progress.tuning)
    loading = Thread(target=import_arviz)  # it takes seconds, and compiling leaves a core idle
    loading.start()
    resumed_at = progress.sweeps
    try:
        for check in (check for check in timetable.checks if check >= progress.sweeps):
            bar.total = check
            while progress.sweeps < check:
                with _interrupt_deferred(progress.sweeps > resumed_at):  # not while compiling
                    progress = _next_chunk(chains, timetable, progress)
                loading.join()  # before this thread can import the same modules
                _save(chains, progress, checkpoint, only_if_due=True)
                stage = "warm-up" if progress.sweeps < timetable.warmup else "sampling"
                bar.set_description(stage, refresh=False)
                bar.update(progress.sweeps - bar.n)
            loading.join()  # a finished run that is resumed has had no chunk
            result = _result(progress, family, chains.superchains)
            found = result.convergence
            # More draws cannot give a single chain an R-hat.
            if found.converged or result.posterior.sizes["chain"] == 1:
                break
            bar.set_postfix_str(f"R-hat {found.r_hat:.3f}, ESS {found.ess:.0f}", refresh=False)
    except BaseException:
        # A chunk that failed has used up the state, and other processes may be past asking. Then
        # the last checkpoint stands.
        lost = any(leaf.is_deleted() for leaf in jax.tree.leaves(progress.state))
        if progress.sweeps > resumed_at and not lost and jax.process_count() == 1:
            _save(chains, progress, checkpoint)
        raise
    finally:
        loading.join()
        bar.close()
    _save(chains, progress, checkpoint)
    return result


def _save(
    chains: Chains, progress: Progress, checkpoint: Checkpoint | None, only_if_due: bool = False
) -> None:
    """Nothing else takes the state from its devices."""
    if as_the_first_process_says(checkpoint is not None and (checkpoint.is_due or not only_if_due)):
        began, state = time.monotonic(), chains.fetch(progress.state)
        if checkpoint:
            checkpoint.save(progress._replace(state=state), began)


@contextmanager
def _interrupt_deferred(defer: bool) -> Iterator[None]:
    """Within a chunk the old state is donated and the new not yet held, so none could be saved."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if not (defer and callable(handler) and current_thread() is main_thread()):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])


def _next_chunk(chains: Chains, timetable: Timetable, progress: Progress) -> Progress:
    sweeps, state, tuning, records = progress
    gains = timetable.gains(sweeps, chains.sampler.plan.chunk)
    state, record = chains.advance(state, tuning, sweeps, gains)
    # Held flat, as a checkpoint stores it, and given its structure back for ``adapt``.
    leaves, structure = jax.tree.flatten(record.learning)
    record = record._replace(learning=leaves if sweeps < timetable.warmup else [])
    progress = Progress(sweeps + len(gains), state, tuning, (*records, record))
    if progress.sweeps in timetable.adaptations:
        window = progress.record
        window = window._replace(learning=jax.tree.unflatten(structure, window.learning))
        return progress._replace(
            tuning=chains.sampler.adapt(tuning, window, chains.data), records=()
        )
    return progress._replace(records=()) if progress.sweeps == timetable.warmup else progress


def _result(progress: Progress, family: Family, superchains: int) -> Result:
    draw, stats, _ = progress.record
    stats.pop("failed", None)
    posterior = as_dataset(draw, family.dims)
    return Result(
        posterior, as_dataset(stats, {}), diagnose(posterior, family.constants, superchains)
    )


def as_dataset(variables: Mapping[str, Any], dims: Mapping[str, tuple[str, ...]]) -> xr.Dataset:
    """Arrays whose first axes are chain and draw, labelled as ArviZ expects."""
    dataset = xr.Dataset(
        {
            name: (["chain", "draw", *dims.get(name, [])], np.asarray(values))
            for name, values in variables.items()
        }
    )
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})
