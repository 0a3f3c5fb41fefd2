"""Seeded divisions of a dataset into training and held-out shoes."""

import numpy as np

from shoemodel.data.shoes import Shoes
from shoemodel.data.treads import Groups, as_treads, units_of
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
    groups: Groups | None = None,
) -> list[tuple[Shoes, Shoes]]:
    """Pairs of training and held-out shoes: ``folds`` that partition the shoes, or random splits.

    Random split ``i``, counted from 0, is ``shoes.split(test, seed + i)``. By default there are
    four, each holding out 50 shoes, or a fifth of a smaller dataset. The shoes of each of
    ``groups`` stay together.
    """
    seed = require_seed(seed)
    groups = as_treads(groups, shoes.names)
    if len(shoes) < 2:
        raise InputError(f"There is {len(shoes)} shoe; holding some out needs at least two.")
    if folds is None:
        splits = require_integer(
            "splits", PAPER_SPLITS if splits is None else splits, 1, MOST_SPLITS
        )
        if test is None:
            test = min(PAPER_TEST, max(1, len(shoes) // 5))
        return [shoes.split(test, (seed + index) % 2**32, groups=groups) for index in range(splits)]
    if splits is not None or test is not None:
        raise InputError("Give folds, or else splits and test, not both: folds fix the splits.")
    units = units_of(shoes.names, groups.group)
    sizes = np.bincount(units)
    folds = require_integer("folds", folds, 2, len(sizes))
    # Each group in turn joins the current fold, until that has its share of the shoes left.
    fold_of, fold, left, filled = np.zeros(len(sizes), int), 0, len(shoes), 0
    for done, unit in enumerate(np.random.default_rng(seed).permutation(len(sizes)), 1):
        fold_of[unit], filled = fold, filled + sizes[unit]
        if filled >= left / (folds - fold) or len(sizes) - done < folds - fold:
            fold, left, filled = fold + 1, left - filled, 0
    parts = [fold_of[units] == fold for fold in range(folds)]
    return [(shoes.select(~part), shoes.select(part)) for part in parts]
