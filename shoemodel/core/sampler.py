"""What the chain runner needs from a sampler."""

from typing import Any, NamedTuple, Protocol

import jax

from shoemodel.data.shoes import Shoes

Tree = Any


class Record(NamedTuple):
    """What one sweep reports."""

    draw: dict[str, jax.Array]  # stored in the fit's posterior group
    stats: dict[str, jax.Array]  # scalars for sample_stats; a true "failed" stops the run
    learning: Tree = ()  # what ``adapt`` needs; never stored


class Plan(NamedTuple):
    """A sampler's default run, in sweeps a chain."""

    warmup: int
    least_draws: int  # convergence is first checked here
    most_draws: int  # the cap on a run that has not converged
    chunk: int  # sweeps between progress reports; about a second's worth on real data
    # Shares of warm-up after which the sampler adapts. What is left settles the step size.
    window_ends: tuple[float, ...] = (0.2, 0.45, 0.8)


class Sampler(Protocol):
    """A Markov kernel with its tuning.

    A sampler is a pytree, whose leaves are its priors' numbers. Data, state and tuning are pytrees
    of arrays whose shapes and types never change during a run. Runs that agree in all those shapes
    share compiled code. ``prepare``, ``start``, ``first_tuning`` and ``adapt`` run on the host and
    may return NumPy arrays; the runner casts floats to the fit's precision.
    """

    @property
    def plan(self) -> Plan: ...

    def prepare(self, shoes: Shoes) -> Tree:
        """The data as the sweep reads it. Every shoe has at least one accidental."""
        ...

    def start(self, seed: int, data: Tree) -> Tree:
        """One chain's dispersed starting state."""
        ...

    def first_tuning(self, data: Tree) -> Tree: ...

    def adapt(self, tuning: Tree, window: Record, data: Tree) -> Tree:
        """New tuning, shared by all chains, from a warm-up window with axes ``[chain, sweep]``."""
        ...

    def sweep(
        self, key: jax.Array, state: Tree, tuning: Tree, data: Tree, gain: jax.Array
    ) -> tuple[Tree, Record]:
        """One pure step of one chain.

        ``gain`` is a learning rate for step sizes kept in the state. It falls from about 1
        within each warm-up window, and is exactly 0 once draws are kept.
        """
        ...
