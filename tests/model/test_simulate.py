import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from shoemodel.model.simulate import simulate_accidentals
from tests import oracle
from tests.oracle import CONTACTS, LANDINGS, SUPPORT, Oracle, some_parameters, tiny_spec


@pytest.mark.parametrize("name", ["full", "no-scores-kernel"])
def test_simulated_pairs_follow_the_density(name, float64):
    parameters = some_parameters(name)
    intensity = tiny_spec(name).intensity(parameters.as_draw(), CONTACTS[0], SUPPORT)
    keys = jax.random.split(jax.random.key(0), 40_000)
    points = np.asarray(
        jax.jit(jax.vmap(lambda key: simulate_accidentals(key, intensity, 2)))(keys)
    )

    columns, rows = np.moveaxis(np.ceil(points).astype(int), 2, 0)
    cells = rows * 5 + columns
    counts = np.bincount(cells[:, 0] * 25 + cells[:, 1], minlength=625)
    model = Oracle(parameters, CONTACTS[0])
    oracle.assert_frequencies(
        counts, [model.density(pair) for pair in itertools.product(LANDINGS, repeat=2)]
    )
    assert stats.kstest(points.ravel() % 1, "uniform").pvalue > oracle.LEVEL
