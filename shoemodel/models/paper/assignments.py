"""The Gibbs step for Z, the cell that each accidental came from.

A *schedule* is the order of its visits: ``[steps, lanes]`` of accidentals' indices, padded with the
number of accidentals. The lanes of a step are updated together, so their windows share no cell.
"""

import heapq
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from shoemodel.core.intensity import Array
from shoemodel.data.shoes import Shoes
from shoemodel.models.paper.likelihood import Latents, Parameters, occupancy
from shoemodel.models.paper.observations import Observations

_CLOSE_STEPS = 6
_CLOSE_SHARE = 0.2


def lookup(table: Array, indices: Array) -> jax.Array:
    """``table[indices]`` without bounds checks, which double the cost of a small gather."""
    return jnp.asarray(table).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def choose_in_window(weights: jax.Array, uniforms: jax.Array) -> jax.Array:
    """A position in a square window, in proportion to ``weights``, from two uniforms.

    Choosing a row and then a column needs two short running sums in place of one long one.
    """
    rows = weights.reshape(math.isqrt(len(weights)), -1)
    row = _choose(rows.sum(axis=1), uniforms[0])
    return row * len(rows) + _choose(rows[row], uniforms[1])


def source_weights(parameters: Parameters, u: jax.Array, kinds: jax.Array) -> jax.Array:
    """``g / (1 + u g) k`` over one accidental's window; without scores, ``g k``."""
    g = lookup(parameters.g, kinds)
    return parameters.window_kernel * (g if parameters.q is None else g / (1 + u * g))


def redraw_z(
    key: jax.Array, parameters: Parameters, u: jax.Array, observed: Observations
) -> jax.Array:
    """Each Z as if no other accidental were near: exact without scores, or alone at a table."""

    def one(u: jax.Array, kinds: jax.Array, uniforms: jax.Array) -> jax.Array:
        return choose_in_window(source_weights(parameters, u, kinds), uniforms)

    uniforms = jax.random.uniform(key, (len(observed.shoe), 2))
    return jax.vmap(one)(u[observed.shoe], observed.window_kinds, uniforms)


def update_z(
    key: jax.Array,
    parameters: Parameters,
    latents: Latents,
    observed: Observations,
    schedule: Array,
) -> jax.Array:
    """Draw each scheduled Z in turn, with weight ``(q + C without it) g / (1 + u g) k``.

    Each step is vmapped over the schedule's lanes, which hold different shoes or distant cells.
    """
    q, total = parameters.q, len(observed.shoe)
    if observed.window_kinds.shape[1] == 1:
        return latents.z
    if q is None:
        return redraw_z(key, parameters, latents.u, observed)

    # Only C changes during the scan, so all else is gathered before it.
    visited = jnp.minimum(schedule, total - 1)
    ids = lookup(observed.window_ids, visited)
    weights = jax.vmap(jax.vmap(source_weights, (None, 0, 0)), (None, 0, 0))(
        parameters, latents.u[observed.shoe][visited], lookup(observed.window_kinds, visited)
    )
    present = (schedule < total).astype(jnp.int32)
    uniforms = jax.random.uniform(key, (*schedule.shape, 2))

    def one_lane(sharing: jax.Array, *lane: jax.Array) -> tuple[jax.Array, jax.Array]:
        ids, weights, old, uniforms = lane
        others = lookup(sharing, ids) - (jnp.arange(len(ids)) == old)
        new = choose_in_window((q + others) * weights, uniforms)
        return new, jnp.stack([ids[old], ids[new]])

    def step(sharing: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        present, *lanes = inputs
        new, moves = jax.vmap(one_lane, (None, 0, 0, 0, 0))(sharing, *lanes)
        return sharing.at[moves].add(jnp.stack([-present, present], axis=1)), new

    inputs = (present, ids, weights, latents.z[visited], uniforms)
    _, new = jax.lax.scan(step, occupancy(latents.z, observed), inputs)
    return latents.z.at[schedule].set(new, mode="drop")


def _choose(weights: jax.Array, uniform: jax.Array) -> jax.Array:
    running = [weights[0]]
    for weight in weights[1:]:
        running.append(running[-1] + weight)
    # With the threshold in (0, total] and a strict comparison, a weight of 0 is never chosen.
    threshold = (1 - uniform) * running[-1]
    return sum(((total < threshold).astype(jnp.int32) for total in running[:-1]), jnp.int32(0))


def packed_shoes(counts: np.ndarray) -> np.ndarray:
    """Every accidental in turn. Shoes queue in lanes, so a crowded one pads no other."""
    counts = np.asarray(counts, np.int64)
    total, starts = int(counts.sum()), np.cumsum(counts) - counts
    lanes: list[list[np.ndarray]] = [[] for _ in range(-(-total // int(counts.max())))]
    loads = [(0, lane) for lane in range(len(lanes))]
    for shoe in np.argsort(-counts, kind="stable"):
        load, lane = heapq.heappop(loads)
        lanes[lane].append(starts[shoe] + np.arange(counts[shoe]))
        heapq.heappush(loads, (load + int(counts[shoe]), lane))
    schedule = np.full((max(loads)[0], len(lanes)), total, np.int32)
    for lane, queue in enumerate(lanes):
        order = np.concatenate(queue)
        schedule[: len(order), lane] = order
    return schedule


def close_accidentals(shoes: Shoes, reach: int) -> np.ndarray:
    """The accidentals nearest to another, which are those likely to share a cell.

    Any subset gives a valid Gibbs step. The shape depends only on the number of accidentals.
    """
    cells = np.ceil(np.concatenate([shoe.accidentals for shoe in shoes]))
    # A third axis sets the shoes far apart.
    apart = np.repeat(np.arange(len(shoes)), shoes.counts) * (4.0 * reach + 4)
    tree = KDTree(np.column_stack([cells, apart]))
    total = len(cells)
    lanes = int(np.ceil(_CLOSE_SHARE * total / _CLOSE_STEPS))
    nearest = tree.query(tree.data, k=2)[0][:, 1]
    step_of = np.full(total, -1)
    steps: list[list[int]] = [[] for _ in range(_CLOSE_STEPS)]
    for accidental in np.argsort(nearest, kind="stable")[: lanes * _CLOSE_STEPS]:
        taken = step_of[tree.query_ball_point(tree.data[accidental], 2 * reach, p=np.inf)]
        free = [i for i, step in enumerate(steps) if i not in taken and len(step) < lanes]
        if free:
            step_of[accidental] = min(free, key=lambda i: len(steps[i]))
            steps[step_of[accidental]].append(accidental)
    return np.array([sorted(step) + [total] * (lanes - len(step)) for step in steps], np.int32)
