import numpy as np
import pytest

import shoemodel as sm
from shoemodel.evaluation.checks import ratios
from shoemodel.evaluation.checks.pairs import PairCheck
from shoemodel.evaluation.checks.ratios import Ratios


def exact(observed, predicted, model="full"):
    observed, predicted = np.broadcast_arrays(np.array(observed, float), np.array(predicted, float))
    return Ratios(model, observed, predicted, np.zeros((*observed.shape, 2, 2)))


def check(names, observed, predicted, model="full", edges=(3.0,)):
    sides = exact(observed, predicted, model), exact(observed, 1, "uniform")
    return PairCheck(*sides, tuple(names), tuple(names), 300.0, 0, edges)


def test_intervals_agree_with_normal_theory():
    observed = np.random.default_rng(0).normal(10, 1, (400, 7))
    result = exact(observed, 5)
    se = observed.std(axis=0) / 5 / np.sqrt(400)
    assert result.ratio == pytest.approx(observed.mean(axis=0) / 5)
    assert np.diff(result.interval)[:, 0] / 2 / se == pytest.approx(1.96, rel=0.05)
    # Sidak's factor for seven independent rows.
    assert np.diff(result.simultaneous)[:, 0] / 2 / se == pytest.approx(2.68, rel=0.07)


def test_rows_that_move_together_need_no_wider_intervals():
    result = exact(np.random.default_rng(0).normal(10, 1, (100, 1)).repeat(5, axis=1), 10)
    assert result.simultaneous == pytest.approx(result.interval, abs=1e-4)


def test_simultaneous_intervals_cover_a_true_ratio(monkeypatch):
    monkeypatch.setattr(ratios, "RESAMPLES", 1000)
    rng, repeats = np.random.default_rng(0), 200
    covered = 0
    for _ in range(repeats):
        predicted = rng.uniform(2, 10, (100, 4))
        low, high = exact(rng.poisson(1.5 * predicted), predicted).simultaneous.T
        covered += ((low < 1.5) & (high > 1.5)).all()
    assert covered / repeats == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / repeats))


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    def noisy(rng):
        shared = rng.normal(0, 0.3, (30, 8, 1))
        observed = 4 + shared + rng.normal(0, 0.2, shared.shape)
        predicted = 2 + shared + rng.normal(0, 0.1, shared.shape)
        return Ratios.from_batches("full", zip(observed, predicted, strict=True))

    results = [noisy(rng) for rng in np.random.default_rng(0).spawn(400)]
    stated = np.mean([result.monte_carlo_error for result in results])
    assert stated == pytest.approx(np.std([r.ratio for r in results]), rel=4 / np.sqrt(800))


def test_effective_shoes():
    assert exact(1, [[1, 1], [1, 0], [1, 0], [1, 1]]).effective_shoes.tolist() == [4, 2]


def test_no_interval_is_made_up_from_nothing():
    result = exact([[0, 1, 0, 1], [0, 2, 0, 0]], [[1, 0, 0, 1], [1, 0, 0, 0]])
    np.testing.assert_equal(result.ratio, [0, np.inf, np.nan, 1])
    np.testing.assert_equal(result.interval, [[np.nan] * 2] * 3 + [[0, np.inf]])
    assert np.isnan(exact([[1]], [[2]]).simultaneous).all()
    assert "too few to judge" in str(check("a", [[1]], [[2]]))


@pytest.mark.parametrize(
    ("factor", "words"), [(2, "full model UNDERSTATES"), (0.5, "full model overstates")]
)
def test_the_verdict_names_the_direction(factor, words):
    predicted = np.arange(1.0, 13)[:, None]
    assert words in str(check("abcdefghijkl", factor * predicted, predicted))


def test_pooling_counts_each_shoe_once():
    pooled = PairCheck.pool([check("ab", [[1], [2]], 1), check("bc", [[2], [6]], [[3], [3]])])
    assert pooled.shoes == ("a", "b", "c")
    assert pooled.fitted.predicted_by_shoe.tolist() == [[1], [2], [3]]
    assert (pooled.fitted.ratio, pooled.uniform.ratio) == (1.5, 3)


@pytest.mark.parametrize(
    ("change", "words"), [({"model": "no-w"}, "model"), ({"edges": (4,)}, "edges")]
)
def test_unlike_results_are_not_pooled(change, words):
    with pytest.raises(sm.InputError, match=f"differ in {words}"):
        PairCheck.pool([check("a", [[1]], 1), check("b", [[1]], 1, **change)])
