from dataclasses import replace
from math import comb

import numpy as np
import pytest

import shoemodel as sm
from tests.checked_shoes import (
    CELL_MM,
    LENGTH_MM,
    SHAPE,
    SUPPORT,
    patchy_fit,
    shoes_from,
    standard_errors_from_one,
    tread,
)
from tests.fits import made_up_fit

FIT = made_up_fit(SUPPORT, q=0.3)
SMALL = {"length_mm": LENGTH_MM, "trials": 0.1, "simulations": 8}


def one_shoe(points, contact=None):
    return sm.Shoes([sm.Shoe("a", tread(0) if contact is None else contact, points)], SUPPORT)


def test_predictions_for_spread_marks_have_their_closed_form():
    # Contact keeps a radius away from the support's edge, so every disc has the same chance.
    count, contact = 40, np.pad(np.ones((32, 12), bool), 4)
    shoes = one_shoe([(9, 9)] * count, contact)
    result = sm.calibrate(patchy_fit(sd=0), shoes, length_mm=LENGTH_MM, simulations=8000)
    disc = np.pi * 3**2 / (SUPPORT.sum() * CELL_MM.prod())
    expected = [
        sum(
            (-1) ** missed * comb(k, missed) * (1 - missed * disc) ** count
            for missed in range(k + 1)
        )
        for k in (1, 2, 3, 4)
    ]
    for side in (result.fitted, result.uniform):
        errors = np.sqrt(side.noise_by_shoe[0, :4, 1, 1])
        assert (np.abs(side.predicted[:4] - expected) < 6 * errors).all()  # 7 degrees of freedom
        assert (errors / expected < 0.03).all()


@pytest.mark.parametrize("fit", [FIT, patchy_fit(sd=0.7)], ids=["scores", "field"])
def test_shoes_from_the_model_give_a_ratio_of_one(fit):
    result = sm.calibrate(fit, shoes_from(fit, 120, accidentals=100), **SMALL)
    assert np.abs(standard_errors_from_one(result.fitted)).max() < 4
    assert np.diff(result.fitted.interval).max() < 0.6


def test_clustered_shoes_show_that_a_model_without_clusters_understates():
    result = sm.calibrate(patchy_fit(sd=0), shoes_from(patchy_fit(sd=1.2), 60), **SMALL)
    rows = dict(zip(result.labels, result.fitted.simultaneous[:, 0], strict=True))
    assert rows["3 close"] > 1.5 and rows["4 close"] > 2
    assert "UNDERSTATES the chance of a match" in str(result)


def test_trials_and_predictions_do_not_look_at_the_accidentals():
    here, there = (
        sm.calibrate(FIT, one_shoe(points), **SMALL).fitted
        for points in np.random.default_rng(0).uniform(3, 17, (2, 30, 2))
    )
    np.testing.assert_array_equal(here.predicted, there.predicted)
    assert here.observed[0] != there.observed[0]


def test_a_shoe_cannot_match_more_marks_than_it_has_accidentals():
    result = sm.calibrate(FIT, one_shoe([(9, 9), (9, 10)]), radius_mm=10, **SMALL)
    possible = np.array(result.marks) <= 2
    assert (result.fitted.predicted > 0).tolist() == possible.tolist()
    assert not result.fitted.observed[~possible].any()


@pytest.mark.parametrize("cells", [0, 1])
def test_a_shoe_with_little_or_no_contact_is_still_tried(cells):
    contact = np.zeros(SHAPE, bool)
    contact[8, 8 : 8 + cells] = True
    result = sm.calibrate(FIT, one_shoe([(8.5, 8.5)], contact), length_mm=LENGTH_MM)
    assert result.fitted.observed[0] == pytest.approx(1 if cells else 0.0045, abs=0.003)


@pytest.mark.quick
def test_pooled_folds_are_one_calibration():
    shoes = shoes_from(FIT, 8)
    parts = [sm.calibrate(FIT, part, **SMALL) for part in (shoes[:3], shoes[3:])]
    assert type(parts[0]).pool(parts).to_dict() == sm.calibrate(FIT, shoes, **SMALL).to_dict()


def test_it_warns_of_training_shoes():
    shoes = one_shoe([(9, 9)])
    with pytest.warns(sm.ShoemodelWarning, match="trained on 1 of these 1"):
        sm.calibrate(replace(FIT, trained_on=frozenset({shoes[0].fingerprint})), shoes, **SMALL)


@pytest.mark.parametrize(
    "options", [{"radius_mm": 12}, {"length_mm": 30}, {"trials": 0}, {"simulations": 7}]
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(sm.InputError, match=f"{next(iter(options))} is"):
        sm.calibrate(FIT, one_shoe([(9, 9)]), **options)
