"""Plain Monte Carlo, users' rules, partial prints, the examiner's factors and bad input."""

import json

import numpy as np
import pytest
from scipy import ndimage

import shoemodel as sm
from shoemodel.evidence.scene import Scene
from shoemodel.evidence.wording import one_in, scientific
from tests.clustered_fits import fit_of, made_up_draw
from tests.evidence.cases import (
    CONTACT,
    LENGTH_MM,
    ROWS,
    SUPPORT,
    counted_fit,
    leaning_fit,
    small_fit,
    small_print,
)
from tests.fits import made_up_fit

pytestmark = pytest.mark.filterwarnings("ignore::shoemodel.errors.ShoemodelWarning")

MARKS = [(5.5, 4.2), (2.6, 7.4)]
FIT = small_fit()


@pytest.mark.parametrize(("fit", "count"), [(FIT, 80), (leaning_fit(), 40), (counted_fit(), None)])
def test_plain_monte_carlo_agrees_with_importance_sampling(fit, count):
    question = (fit, small_print(MARKS))
    exact = sm.match_probability(*question, count=count)
    plain = sm.match_probability(*question, count=count, method="monte-carlo", simulations=8000)
    assert plain.probability == pytest.approx(plain.hits / 8000)
    error = np.hypot(plain.log10_rmp_se, exact.log10_rmp_se)
    assert abs(plain.log10_rmp - exact.log10_rmp) < 4 * error < 0.2


def test_a_users_rule_sees_millimetres_and_no_hit_gives_a_bound():
    seen = []

    def never(marks, accidentals):
        seen.append((marks, accidentals))
        return False

    result = sm.match_probability(FIT, small_print(MARKS), never, count=9, simulations=300)
    assert len(seen) == 300 and seen[0][1].shape == (9, 2)
    np.testing.assert_allclose(seen[0][0], np.array(MARKS) * [2.5, 3.0])
    assert np.mean([shoe for _, shoe in seen], axis=(0, 1)) == pytest.approx([15, 36], abs=8)
    assert result.kind == "upper-bound" and result.log10_rmp_se is None
    assert (1 - result.probability) ** 300 == pytest.approx(0.05)


def test_a_subclass_of_the_rule_is_obeyed():
    class Always(sm.MatchRule):
        def __call__(self, marks, accidentals):
            return True

    result = sm.match_probability(FIT, small_print(MARKS), Always(), count=1, simulations=20)
    assert result.probability == 1


@pytest.mark.parametrize("method", ["importance", "monte-carlo"])
def test_more_marks_than_the_count_allows_is_exactly_zero(method):
    result = sm.match_probability(FIT, small_print(MARKS), count=1, method=method)
    written = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (written["kind"], written["log10_rmp"], written["rmp"]) == ("impossible", None, 0)
    assert "2 marks" in written["reason"] and "only 1" in str(result)


def test_missing_marks_relax_the_count_and_can_make_a_match_certain():
    one = sm.match_probability(FIT, small_print(MARKS), sm.MatchRule(missing=1), count=1)
    assert one.kind == "estimate"
    with pytest.warns(sm.ShoemodelWarning, match="any shoe matches"):
        assert sm.match_probability(FIT, small_print(MARKS), sm.MatchRule(3, 2)).probability == 1


def test_the_examiners_factors_multiply_and_stay_apart():
    alone = sm.match_probability(FIT, small_print(MARKS), count=5)
    both = sm.match_probability(
        FIT, small_print(MARKS), count=5, class_probability=0.02, wear_probability=0.5
    )
    assert alone.log10_combined is None and both.log10_rmp == alone.log10_rmp
    assert both.log10_combined == pytest.approx(alone.log10_rmp - 2)


def test_contact_out_of_view_is_unknown_and_errs_towards_a_match():
    heel = ROWS < 10
    whole = sm.match_probability(FIT, small_print(MARKS), count=5)
    partial = sm.match_probability(FIT, small_print(MARKS, heel), count=5)
    blanked = sm.match_probability(FIT, sm.Print(CONTACT & heel, MARKS, LENGTH_MM), count=5)
    assert whole.log10_rmp + 0.05 < partial.log10_rmp < blanked.log10_rmp - 0.05
    assert partial.log10_if_hidden_is_bare == pytest.approx(blanked.log10_rmp, abs=0.05)
    scribbled = sm.Print(CONTACT | ~heel, MARKS, LENGTH_MM, heel)
    assert sm.match_probability(FIT, scribbled, count=5).log10_rmp == partial.log10_rmp


@pytest.mark.parametrize(("method", "radius_mm"), [("importance", 1.0), ("monte-carlo", 20.0)])
def test_a_partial_print_has_the_solidity_of_the_tread_in_view(method, radius_mm):
    """So it answers as a fit with no trend does, whose fine sd is that of view and border."""
    everywhere, (rows, columns) = np.ones((48, 26), bool), np.indices((48, 26))
    visible = (abs(rows - 20) < 8) & (abs(columns - 13) < 8)
    scene_print = sm.Print(visible, [(12.5, 20.5), (13.5, 22.5), (14.5, 19.5)], 80, visible)
    # The border is 0.06 of the sole's length, and a cell 1.2 / 48 by 0.5 / 26 of it.
    known = ndimage.distance_transform_edt(~visible, sampling=(1.2 / 48, 0.5 / 26)) <= 0.06
    shown = Scene.of(made_up_fit(everywhere), scene_print, radius_mm).bare_sole.contact & known
    in_window = [
        ndimage.uniform_filter(1.0 * cells, 11, mode="constant") for cells in (shown, ~known)
    ]
    solidity = np.mean((in_window[0] / np.maximum(1 - in_window[1], 1e-9))[shown])
    found, expected = (
        sm.match_probability(
            fit_of([made_up_draw((48, 26), field_sd=(sd, 0.3), solidity_trend=trend)], everywhere),
            scene_print,
            sm.MatchRule(radius_mm),
            count=5,
            method=method,
            simulations=1000,
        )
        for sd, trend in [(0.4, 0.6), (0.4 * np.exp(0.6 * (min(solidity, 0.86) - 0.6) / 0.2), 0.0)]
    )
    assert found.log10_rmp == pytest.approx(expected.log10_rmp, abs=1e-4)


def test_a_mask_that_hides_nothing_changes_nothing():
    whole = sm.match_probability(FIT, small_print(MARKS), count=5)
    assert (
        sm.match_probability(FIT, small_print(MARKS, SUPPORT), count=5).log10_rmp == whole.log10_rmp
    )


def test_hidden_cells_beside_a_mark_count_as_contact():
    scene = Scene.of(FIT, small_print([(5.5, 9.9)], ROWS < 10), 3.0)
    assert scene.bare_sole.contact[10, 4:7].all() and not scene.bare_sole.contact[13:].any()


def test_a_flipped_axis_is_noticed():
    marks = [(5.5, 24 - y) for y in (3.5, 5.5, 7.5)]
    with pytest.warns(sm.ShoemodelWarning, match="0 of 3 lie on it.*With y flipped, 3 would"):
        sm.match_probability(FIT, sm.Print(SUPPORT & (ROWS < 10), marks, LENGTH_MM), count=3)


def test_a_mark_far_from_any_tread_is_named():
    scene_print = sm.Print(SUPPORT & (ROWS < 10), [*MARKS, (5.5, 15.0)], LENGTH_MM)
    with pytest.warns(sm.ShoemodelWarning, match=r"No tread .* mark 3 at \(5.5, 15\)"):
        sm.match_probability(FIT, scene_print, count=3)


def test_an_unconverged_fit_warns():
    with pytest.warns(sm.ConvergenceWarning):
        sm.match_probability(small_fit(converged=False), small_print(MARKS), count=1)


@pytest.mark.parametrize(
    ("scene_print", "options", "message"),
    [
        (small_print([*MARKS, (-2.5, 0.5)]), {}, r"no density at mark 3 at \(-2.5, 0.5\)"),
        (small_print([*MARKS, (-2.5, 0.5)]), {"count": 1}, "no density at mark 3"),
        (small_print([(1e300, 3)]), {}, "no density at mark 1"),
        (small_print(MARKS, ROWS < 6), {}, "not visible at mark 2"),
        (small_print([]), {}, "0 marks"),
        (small_print(MARKS * 300), {}, "600 marks"),
        (sm.Print(~SUPPORT, MARKS), {}, "no contact"),
        (sm.Print(CONTACT.T, MARKS), {}, "grid is 12 x 24"),
        (sm.Print(CONTACT, MARKS, 30), {}, "length in mm is 30"),
        (CONTACT, {}, "give a Print"),
        (small_print(MARKS), {"count": -1}, "count is -1"),
        (small_print(MARKS), {"count": 2.5}, "count is 2.5"),
        (small_print(MARKS), {"class_probability": 0}, "class_probability is 0"),
        (small_print(MARKS), {"wear_probability": np.nan}, "wear_probability is nan"),
        (small_print(MARKS), {"rule": 3.0}, "give MatchRule"),
        (small_print(MARKS), {"method": "exact"}, "method is 'exact'"),
        (small_print(MARKS), {"rule": min, "method": "importance"}, "with a MatchRule"),
        (small_print(MARKS), {"rule": lambda *_: 0.3, "simulations": 1}, "returned 0.3"),
    ],
)
def test_bad_input_names_its_cause(scene_print, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.match_probability(FIT, scene_print, **options)


def test_without_a_kernel_a_mark_just_off_the_support_has_no_density():
    fit = made_up_fit(SUPPORT, "no-kernel", draws=2)
    with pytest.raises(sm.InputError, match="no density at mark 1"):
        sm.match_probability(fit, small_print([(-0.1, 11.5)]))


@pytest.mark.parametrize(
    ("log10", "figure", "odds"),
    [
        (np.log10(0.0312), "0.031", "1 in 32"),
        (np.log10(9.97e-5), "1.0e-4", "1 in 10,000"),
        (np.log10(8.2e-8), "8.2e-8", "1 in 12 million"),
        (-400.5, "3.2e-401", "1 in 3.2e400"),
    ],
)
def test_figures_have_two_digits(log10, figure, odds):
    assert (scientific(log10), one_in(log10)) == (figure, odds)
