import itertools

import numpy as np
import pytest
from scipy import stats

from shoemodel.core.simulate import simulate_shoes
from tests import oracle
from tests.oracle import CONTACTS, LANDINGS, SUPPORT, Oracle, some_parameters, tiny_spec


@pytest.mark.parametrize("name", ["full", "no-scores-kernel"])
def test_simulated_pairs_follow_the_density(name, float64):
    parameters = some_parameters(name)
    draws = {name: np.asarray(value)[None] for name, value in parameters.as_draw().items()}
    family, rng = tiny_spec(name), np.random.default_rng(0)
    sole = family.sole(CONTACTS[0], SUPPORT)
    points = np.array(list(simulate_shoes(rng, family, draws, sole, np.full(20_000, 2))))

    columns, rows = np.moveaxis(np.ceil(points).astype(int), 2, 0)
    cells = rows * 5 + columns
    counts = np.bincount(cells[:, 0] * 25 + cells[:, 1], minlength=625)
    model = Oracle(parameters, CONTACTS[0])
    oracle.assert_frequencies(
        counts, [model.density(pair) for pair in itertools.product(LANDINGS, repeat=2)]
    )
    assert stats.kstest(points.ravel() % 1, "uniform").pvalue > oracle.LEVEL
