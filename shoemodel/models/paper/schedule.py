"""The order in which the Gibbs step visits accidentals.

A *schedule* is ``[steps, lanes]`` of accidentals' indices, padded with the number of accidentals.
The lanes of a step are updated together, so their windows share no cell.
"""

import numpy as np
from scipy.spatial import KDTree

from shoemodel.data.shoes import Shoes

_STEPS = 32
_CLOSE_STEPS = 3
_PER_PAIR = 16
_PER_CLOSE_LANE = (
    12  # accidentals. On real shoes about one in six has another within a cell or two.
)


def schedule_of(shoes: Shoes, reach: int, size: int | None = None) -> np.ndarray:
    """Every accidental, of ``size`` with padding. Steps double while a crowd needs more."""
    tree, steps = _tree(shoes, reach), _STEPS
    neighbours = tree.query_ball_point(tree.data, 2 * reach, p=np.inf)
    order, size = np.argsort([-len(own) for own in neighbours], kind="stable"), size or tree.n
    while True:
        schedule = _filled(neighbours, order, (steps, size // steps + 1), size, evenly=True)
        if (schedule < size).sum() == tree.n:
            return schedule
        steps *= 2


def close_schedule(shoes: Shoes, reach: int, size: int) -> np.ndarray:
    """Those nearest to another, which may share a cell. The first step has one of most pairs."""
    tree, shape = _tree(shoes, reach), (_CLOSE_STEPS, size // _PER_CLOSE_LANE + 1)
    neighbours = tree.query_ball_point(tree.data, 2 * reach, p=np.inf)
    order = np.argsort(tree.query(tree.data, k=2)[0][:, 1], kind="stable")
    return _filled(neighbours, order[: shape[0] * shape[1]], shape, size, evenly=False)


def close_pairs(shoes: Shoes, reach: int, size: int) -> np.ndarray:
    """``[2, pairs]``, padded with ``size``: the nearest first, and no accidental twice."""
    tree, pairs = _tree(shoes, reach), np.full((2, size // _PER_PAIR + 1), size, np.int32)
    candidates = tree.query_pairs(2 * reach, p=np.inf, output_type="ndarray")
    distances = np.linalg.norm(np.subtract(*tree.data[candidates.T]), axis=1)
    is_free, found = np.ones(tree.n, bool), 0
    for pair in candidates[np.lexsort((*candidates.T, distances))]:
        if found < pairs.shape[1] and is_free[pair].all():
            pairs[:, found], is_free[pair], found = pair, False, found + 1
    return pairs


def _tree(shoes: Shoes, reach: int) -> KDTree:
    """Of the accidentals' cells, with a third axis that sets the shoes far apart."""
    cells = np.ceil(np.concatenate([shoe.accidentals for shoe in shoes]))
    apart = np.repeat(np.arange(len(shoes)), shoes.counts) * (4.0 * reach + 8)
    return KDTree(np.column_stack([cells, apart]))


def _filled(
    neighbours: np.ndarray, order: np.ndarray, shape: tuple[int, int], size: int, evenly: bool
) -> np.ndarray:
    """Each goes to the emptiest step, or to the first, that has room and no neighbour of it."""
    (steps, lanes), schedule = shape, np.full(shape, size, np.int32)
    step_of, loads = np.full(len(neighbours), steps), np.append(np.zeros(steps, int), lanes)
    for one in order:
        taken = loads.copy()
        taken[step_of[neighbours[one]]] = lanes
        step = taken.argmin() if evenly else (taken < lanes).argmax()
        if taken[step] < lanes:
            schedule[step, loads[step]], step_of[one] = one, step
            loads[step] += 1
    return np.sort(schedule, axis=1)
