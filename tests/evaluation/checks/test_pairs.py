from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import shoemodel as sm
from shoemodel.evaluation.checks.pairs import band_shares
from tests.checked_shoes import (
    LENGTH_MM,
    SUPPORT,
    patchy_fit,
    shoes_from,
    standard_errors_from_one,
    tread,
)
from tests.fits import made_up_fit

FIT = made_up_fit(SUPPORT, q=0.3)


def two_shoes(*points):
    return sm.Shoes([sm.Shoe(name, tread(0), points) for name in "ab"], SUPPORT)


def test_observed_pairs_are_in_millimetres_and_weighted_by_one_over_n():
    # Cells are 3 by 3.6 mm, so these lie 3 mm, 3.6 mm and 4.7 mm apart.
    three = sm.Shoe("three", tread(0), [(5, 5), (6, 5), (5, 6)])
    two = sm.Shoe("two", tread(0), [(5, 5), (5, 30)])
    one = sm.Shoe("one", tread(0), [(5, 5)])
    result = sm.check_pairs(FIT, sm.Shoes([three, one, two], SUPPORT), length_mm=LENGTH_MM)
    assert result.shoes == ("three", "two")
    assert result.labels[:2] == ("0-3 mm", "3-6 mm")
    expected = np.array([[1 / 3, 2 / 3, 0, 0, 0], [0] * 5])
    assert result.fitted.observed_by_shoe == pytest.approx(expected)


def test_a_crowded_shoe_is_counted_like_any_other():
    points = np.random.default_rng(0).uniform(0, 100, (1100, 2))
    distances = pdist(points)
    expected = np.histogram(distances, [0, 3, 20])[0] / len(distances)
    assert band_shares(points, (3.0, 20.0)) == pytest.approx(expected)


def test_the_uniform_prediction_has_its_closed_form():
    shoes = two_shoes(*[(5, 5)] * 11)
    result = sm.check_pairs(FIT, shoes, edges_mm=[6, 24], length_mm=LENGTH_MM, simulations=200)
    width, height, reach = 48, 129.6, np.array([6, 24])
    within = np.pi * width * height * reach**2 - 4 / 3 * (width + height) * reach**3 + reach**4 / 2
    expected = 5 * np.diff(within / (width * height) ** 2, prepend=0)
    errors = np.sqrt(result.uniform.noise_by_shoe[:, :, 1, 1].sum(axis=0)) / 2
    assert (np.abs(result.uniform.predicted - expected) < 4 * errors).all()
    assert (errors / expected < 0.01).all()


@pytest.mark.parametrize("fit", [FIT, patchy_fit()], ids=["scores", "field"])
def test_shoes_from_the_model_pass_and_the_uniform_model_fails_on_them(fit):
    result = sm.check_pairs(fit, shoes_from(fit, 200), length_mm=LENGTH_MM, simulations=8)
    assert np.abs(standard_errors_from_one(result.fitted)).max() < 4
    assert np.diff(result.fitted.interval).max() < 0.25
    assert result.uniform.simultaneous[0, 0] > 1.4


def test_the_seed_fixes_the_result_whatever_the_order_of_the_shoes():
    shoes = shoes_from(FIT, 4)
    first, other = (sm.check_pairs(FIT, shoes, seed=seed).fitted for seed in (1, 2))
    backwards = sm.check_pairs(FIT, shoes[::-1], seed=1).fitted
    np.testing.assert_array_equal(first.predicted_by_shoe, backwards.predicted_by_shoe[::-1])
    assert (first.predicted != other.predicted).all()


def test_it_warns_of_training_shoes_and_unconverged_fits():
    shoes = two_shoes((5, 5), (6, 6))
    with pytest.warns(sm.ShoemodelWarning, match="trained on 2 of these 2"):
        sm.check_pairs(replace(FIT, trained_on=frozenset({shoes[0].fingerprint})), shoes)
    with pytest.warns(sm.ConvergenceWarning):
        sm.check_pairs(made_up_fit(SUPPORT, converged=False), shoes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"edges_mm": [6, 3]}, "rising order"),
        ({"edges_mm": []}, "1 to 100 bands"),
        ({"edges_mm": [0, 3]}, "edges_mm is 0"),
        ({"length_mm": float("nan")}, "length_mm is nan"),
        ({"simulations": 1}, "simulations is 1"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(sm.InputError, match=words):
        sm.check_pairs(FIT, two_shoes((5, 5), (6, 6)), **options)


def test_unsuitable_shoes_are_refused():
    with pytest.raises(sm.InputError, match="not Fit and str"):
        sm.check_pairs(FIT, "shoes")
    with pytest.raises(sm.InputError, match="no pair"):
        sm.check_pairs(FIT, two_shoes((5, 5)))
    with pytest.raises(sm.InputError, match="Shoe a is 20 x 40 cells"):
        sm.check_pairs(made_up_fit(SUPPORT[:30]), two_shoes((5, 5), (6, 6)))
