"""Hamiltonian trajectories that follow a standard normal exactly.

Most of a field's thousand waves are barely touched by a shoe's few accidentals. Rotating position
and momentum solves that part without error, so the step size answers only to the remainder. This
is the split Hamiltonian Monte Carlo of Shahbaba, Lan, Johnson and Neal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from shoemodel.inference.clustered.patches import Latents


class Point(NamedTuple):
    """A position, momentum or force."""

    own: Latents  # rotates, as under a standard normal
    shared: Any = ()  # drifts, as in plain leapfrog


class Phase(NamedTuple):
    position: Point
    momentum: Point
    force: Point  # the gradient of the log-density over the standard normal on ``own``
    found: Any = ()  # whatever else was computed with the force


def follow(
    force_at: Callable[[Point], tuple[Point, Any]], start: Phase, size: jax.Array, steps: int
) -> Phase:
    """A reversible, volume-preserving trajectory."""
    cosine, sine = jnp.cos(size), jnp.sin(size)

    def step(_: int, phase: Phase) -> Phase:
        old, momentum = phase.position, _mix(1, phase.momentum, size / 2, phase.force)
        position = Point(
            _mix(cosine, old.own, sine, momentum.own), _mix(1, old.shared, size, momentum.shared)
        )
        momentum = Point(_mix(cosine, momentum.own, -sine, old.own), momentum.shared)
        force, found = force_at(position)
        return Phase(position, _mix(1, momentum, size / 2, force), force, found)

    return jax.lax.fori_loop(0, steps, step, start)


def normal_like(key: jax.Array, like: Latents) -> Latents:
    keys = Latents(*jax.random.split(key))
    return jax.tree.map(lambda key, x: jax.random.normal(key, x.shape, x.dtype), keys, like)


def square_change(old: Latents, new: Latents) -> jax.Array:
    """Half the rise in each shoe's sum of squares, in a form that float32 can carry."""
    return (new - old).dot(new + old) / 2


def where_by_shoe(chosen: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(chosen, a.shape), a, b), new, old)


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def _mix(a: Any, first: Any, b: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: a * x + b * y, first, second)
