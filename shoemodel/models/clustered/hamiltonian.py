"""Hamiltonian trajectories that follow a standard normal exactly.

Most of a field's thousand waves are barely touched by a shoe's few accidentals. Rotating position
and momentum solves that part without error, so the step size answers only to the remainder. This
is the split Hamiltonian Monte Carlo of Shahbaba, Lan, Johnson and Neal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.models.clustered.field import Amplitudes


class Point(NamedTuple):
    """A position, momentum or force."""

    own: Amplitudes  # rotates, as under a standard normal
    shared: Any = ()  # drifts, as in plain leapfrog


class Phase(NamedTuple):
    position: Point
    momentum: Point
    force: Point  # the gradient of the log-density over the standard normal on ``own``
    found: Any = ()  # whatever else was computed with the force


def leapfrog(
    force_at: Callable[[Point], tuple[Point, Any]],
    start: Phase,
    sizes: Point,
    steps: jax.Array | int,
) -> Phase:
    """A reversible, volume-preserving trajectory. Each coordinate has a step size of its own."""
    cosine, sine = jax.tree.map(jnp.cos, sizes.own), jax.tree.map(jnp.sin, sizes.own)

    def kick(momentum: Point, force: Point) -> Point:
        return jax.tree.map(lambda p, size, f: p + size / 2 * f, momentum, sizes, force)

    def step(_: int, phase: Phase) -> Phase:
        old, momentum = phase.position, kick(phase.momentum, phase.force)
        shared = jax.tree.map(
            lambda x, size, p: x + size * p, *(point.shared for point in (old, sizes, momentum))
        )
        position = Point(cosine * old.own + sine * momentum.own, shared)
        momentum = Point(cosine * momentum.own - sine * old.own, momentum.shared)
        force, found = force_at(position)
        return Phase(position, kick(momentum, force), force, found)

    return jax.lax.fori_loop(0, steps, step, start)


def normal_like(key: jax.Array, like: Amplitudes) -> Amplitudes:
    keys = Amplitudes(*jax.random.split(key))
    return jax.tree.map(lambda key, x: jax.random.normal(key, x.shape, x.dtype), keys, like)


def square_change(old: Amplitudes, new: Amplitudes) -> jax.Array:
    """Half the rise in each shoe's sum of squares, in a form that float32 can carry."""
    return (new - old).dot(new + old) / 2


def where_by_shoe(chosen: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(chosen, a.shape), a, b), new, old)


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
