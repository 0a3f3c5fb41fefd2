"""Seeded divisions of a dataset into training and held-out shoes."""

import numpy as np

from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError, require_integer, require_seed

PAPER_SPLITS, PAPER_TEST = 4, 50
MOST_SPLITS = 1000


def make_splits(
    shoes: Shoes,
    *,
    splits: int | None = None,
    test: int | None = None,
    folds: int | None = None,
    seed: int = 0,
) -> list[tuple[Shoes, Shoes]]:
    """Pairs of training and held-out shoes: ``folds`` that partition the shoes, or random splits.

    Random split ``i``, counted from 0, is ``shoes.split(test, seed + i)``. By default there are
    four, each holding out 50 shoes, or a fifth of a smaller dataset.
    """
    seed = require_seed(seed)
    if len(shoes) < 2:
        raise InputError(f"There is {len(shoes)} shoe; holding some out needs at least two.")
    if folds is None:
        splits = require_integer(
            "splits", PAPER_SPLITS if splits is None else splits, 1, MOST_SPLITS
        )
        if test is None:
            test = min(PAPER_TEST, max(1, len(shoes) // 5))
        return [shoes.split(test, (seed + index) % 2**32) for index in range(splits)]
    if splits is not None or test is not None:
        raise InputError("Give folds, or else splits and test, not both: folds fix the splits.")
    order = np.random.default_rng(seed).permutation(len(shoes))
    parts = np.array_split(order, require_integer("folds", folds, 2, len(shoes)))
    return [(shoes.select(np.setdiff1d(order, part)), shoes.select(sorted(part))) for part in parts]
