import csv
import json

import numpy as np
import pytest
from scipy import stats

import shoemodel as sm
from shoemodel.evaluation.compare.folder import Run
from shoemodel.evaluation.compare.result import Comparison
from tests.fits import CONVERGED, UNCONVERGED


def comparison(held_out, **scores):
    """Each model's scores by split and shoe. Every shoe has two accidentals, on 100 cells."""
    with np.errstate(divide="ignore"):
        runs = {
            model: [Run(tuple(2 * np.log(np.array(split) / 100))) for split in splits]
            for model, splits in scores.items()
        }
    counts = {name: 2 for names in held_out for name in names}
    return Comparison(runs, [tuple(names) for names in held_out], counts, 100)


def test_scores_are_geometric_means():
    result = comparison(["ab", "c"], full=[[1, 4], [16]])
    assert result.scores["full"] == pytest.approx([2, 16])
    assert result.score("full") == pytest.approx(4)
    assert result.shoe_scores("full", 0) == pytest.approx([1, 4])


def test_the_standard_error_is_that_of_a_paired_t_test():
    first, second = np.random.default_rng(0).lognormal(size=(2, 6))
    result = comparison(["abc", "def"], a=first.reshape(2, 3), b=second.reshape(2, 3))
    gap = result.difference("a", "b")
    expected = stats.ttest_rel(np.log(first), np.log(second)).statistic
    assert gap.log_ratio / gap.se == pytest.approx(expected)
    assert gap.percent == pytest.approx(100 * (result.score("a") / result.score("b") - 1))
    assert result.difference("a", "b", 1).se == pytest.approx(stats.sem(np.log(first / second)[3:]))


def test_holding_out_the_same_shoes_again_does_not_shrink_the_error():
    once = comparison(["abc"], a=[[1, 2, 5]], b=[[2, 2, 3]]).difference("a", "b")
    again = comparison(["abc"] * 4, a=[[1, 2, 5]] * 4, b=[[2, 2, 3]] * 4).difference("a", "b")
    assert again.se == pytest.approx(once.se)


def test_zero_density_is_reported_and_never_floored():
    result = comparison(["ab", "ac"], full=[[2, 2], [2, 2]], histogram=[[9, 0], [9, 9]])
    assert result.scores["histogram"].tolist() == [0, pytest.approx(9)]
    assert result.zero_density("histogram") == ["b"]
    assert result.difference("histogram", "full").log_ratio == -np.inf
    assert "histogram gives zero density to an accidental on 1 of the held-out shoes (b)" in str(
        result
    )


def test_the_reference_is_full_or_else_the_best():
    assert comparison(["a"], x=[[3]], full=[[2]]).reference == "full"
    assert comparison(["a"], x=[[np.nan]], y=[[1]], z=[[3]], full=[[0]]).reference == "z"


def test_the_table_names_the_fits_that_did_not_converge():
    runs = [Run((-1.0,), 0.1, convergence) for convergence in (CONVERGED, UNCONVERGED)]
    text = str(Comparison({"full": runs}, [("a",), ("b",)], {"a": 1, "b": 1}, 100))
    assert text.splitlines()[1].split()[-2:] == ["1.300", "12"]
    assert "full did not converge on split 2" in text


def test_files_hold_strict_json_and_safe_csv(tmp_path):
    result = comparison([["=1+1", "b"]], full=[[2, 8]], histogram=[[9, 0]])
    for _ in range(2):
        result.save(tmp_path)
    summary = json.loads((tmp_path / "comparison.json").read_text(), parse_constant=pytest.fail)
    assert summary["models"]["histogram"]["splits"][0]["zero_density"] == ["b"]
    tables = {
        name: list(csv.DictReader((tmp_path / f"{name}.csv").read_text("utf-8-sig").splitlines()))
        for name in ("scores", "shoes", "differences")
    }
    assert [float(row["score"]) for row in tables["scores"]] == pytest.approx([4, 0])
    assert not tables["shoes"][0]["shoe"].startswith("=")
    assert [float(row["log_ratio"]) for row in tables["differences"][::2]] == [np.inf, -np.inf]


def test_other_files_are_not_replaced(tmp_path):
    (tmp_path / "scores.csv").write_text("mine")
    with pytest.raises(sm.InputError, match=r"holds scores\.csv"):
        comparison(["a"], full=[[1]]).save(tmp_path)
    assert (tmp_path / "scores.csv").read_text() == "mine"


def test_unknown_models_and_splits_are_refused():
    result = comparison(["a"], full=[[1]])
    with pytest.raises(sm.InputError, match="No model is called 'kde'"):
        result.score("kde")
    with pytest.raises(sm.InputError, match="split is 1"):
        result.shoe_scores("full", 1)
