"""Orders in which the Gibbs step visits accidentals.

A schedule is ``[steps, lanes]`` of accidentals' indices, padded with the number of accidentals.
The lanes of a step are updated together, so their windows must share no cell.
"""

import heapq

import numpy as np
from scipy.spatial import KDTree

from shoemodel.data.shoes import Shoes

_CLOSE_STEPS = 6
_CLOSE_SHARE = 0.2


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
