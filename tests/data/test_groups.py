"""The table of treads, and groups wherever shoes are split or resampled."""

from dataclasses import replace

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.core.counts import CountDistribution
from shoemodel.data.treads import as_treads, members_of
from shoemodel.evaluation.checks.pairs import PairCheck
from shoemodel.evaluation.checks.ratios import Ratios
from shoemodel.evaluation.compare.splits import make_splits
from shoemodel.inference.fitting import counts_of

GRID = np.ones((8, 8), bool)
SHOES = sm.Shoes([sm.Shoe(n, GRID, [[1 + n / 5, 2]]) for n in range(23)], GRID)
GROUPS = [("0", "5"), ("1", "2", "20"), ("7", "8"), ("9", "22", "3", "4")]


@pytest.mark.quick
def test_a_table_keeps_names_as_text(tmp_path):
    names = ("007", "=1+1", "a,b", "נעל", "1e3")
    treads = sm.Treads(
        names, {"007": "@A", "=1+1": "@A"}, {"a,b": "a,b", "נעל": "a,b"}, {"נעל": "a,b"}
    )
    treads.save(tmp_path / "treads.csv")
    assert vars(sm.load_treads(tmp_path / "treads.csv")) == vars(treads)
    assert "\n'=1+1,'@A," in (tmp_path / "treads.csv").read_text("utf-8")


def test_labels_and_links_join_into_groups(tmp_path):
    (tmp_path / "t.csv").write_text("Shoe;Group;Partner\n1;x;\n2;x;3\n4;;5\n6;;\n")
    found = sm.load_treads(tmp_path / "t.csv")
    assert sorted(map(sorted, members_of(found.group))) == [["1", "2", "3"], ["4", "5"]]
    labels = {"1": 0, "2": 0, "3": None, "4": None, "5": np.nan, "6": np.nan}
    assert members_of(as_treads(labels, SHOES.names).group) == [["1", "2"]]


def test_a_data_frames_blanks_join_nothing_and_a_misspelt_column_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("shoe,group,Duplicate Of,partners\n1,NA,2.0,3\n3,NA,NaN,\n")
    with pytest.warns(sm.ShoemodelWarning, match="columns play no part: partners"):
        assert members_of(sm.load_treads(tmp_path / "t.csv").group) == [["1", "2"]]


def test_bad_groups_are_refused_or_named(tmp_path):
    (tmp_path / "t.csv").write_text("shoe,tread\n1,A\n1,B\n")
    with pytest.raises(sm.InputError, match="line 3: shoe 1 has the tread 'B'"):
        sm.load_treads(tmp_path / "t.csv")
    with pytest.raises(sm.InputError, match="names none of these shoes"):
        SHOES.split(5, groups=[("a", "b")])
    with pytest.raises(sm.InputError, match="lists of names"):
        SHOES.split(5, groups=["12", "13"])
    with pytest.warns(sm.ShoemodelWarning, match="play no part: 02"):
        SHOES.split(5, groups=[("1", "02")])
    with pytest.raises(sm.InputError, match="Every group has more than 5"):
        SHOES.split(5, groups=[SHOES.names[:10], SHOES.names[10:]])
    with pytest.warns(sm.ShoemodelWarning, match="10 shoes are held out, not 11"):
        SHOES.split(11, groups=[SHOES.names[:10], SHOES.names[10:]])


@pytest.mark.parametrize("seed", range(4))
def test_without_groups_a_seed_gives_the_splits_of_earlier_releases(seed):
    order = np.random.default_rng(seed).permutation(23)
    assert SHOES.split(6, seed)[1].names == tuple(map(str, sorted(order[:6])))
    for folds in (2, 5, 7, 23):
        held_out = [test.names for _, test in make_splits(SHOES, folds=folds, seed=seed)]
        assert held_out == [tuple(map(str, sorted(x))) for x in np.array_split(order, folds)]


@pytest.mark.filterwarnings("ignore:To keep groups together")
@pytest.mark.parametrize("options", [{"folds": 4}, {"folds": 16}, {"splits": 9, "test": 6}])
def test_groups_stay_together(options):
    for seed in range(10):
        parts = make_splits(SHOES, **options, seed=seed, groups=GROUPS)
        for train, test in parts:
            assert sorted(train.names + test.names) == sorted(SHOES.names)
            assert all(len({name in test for name in group}) == 1 for group in GROUPS)
        if "folds" in options:
            assert sorted(name for _, test in parts for name in test.names) == sorted(SHOES.names)


def test_shoes_entered_twice_count_once():
    rng = np.random.default_rng(0)
    counts, twice = rng.integers(1, 90, 30), np.r_[:30, :12]
    once = CountDistribution.from_counts(counts).to_arrays()
    for name, values in CountDistribution.from_counts(counts[twice], twice).to_arrays().items():
        np.testing.assert_allclose(values, once[name], atol=1e-9)

    observed, predicted, twice = rng.random((30, 2)), rng.random((30, 2)), np.r_[:30, :30]
    single = Ratios("m", observed, predicted, np.zeros((30, 2, 2, 2)))
    double = Ratios("m", observed[twice], predicted[twice], np.zeros((60, 2, 2, 2)))
    grouped = replace(double, units=twice[:, None])
    np.testing.assert_allclose(grouped.interval, single.interval)
    np.testing.assert_allclose(grouped.effective_shoes, single.effective_shoes)
    assert (np.diff(double.interval) < 0.8 * np.diff(single.interval)).all()


def test_pooling_keeps_groups_and_tells_shoes_of_one_name_apart():
    side = Ratios("m", np.ones((3, 1)), np.ones((3, 1)), np.zeros((3, 1, 2, 2)))
    one, other = (
        PairCheck(side, side, tuple("abc"), tuple(x), 300, 0, (3,)) for x in ("123", "456")
    )
    assert one.pool([one, other]).grouped(None).to_dict()["units"] == 6
    assert one.pool([one.grouped([("a", "b")])] * 2).to_dict()["units"] == 2


def test_a_groups_most_crowded_shoe_stays_in_the_tail():
    shoes = sm.Shoes([sm.Shoe(n, GRID, np.ones((n, 2))) for n in (0, 10, 200, 30)], GRID)
    grouped = counts_of(shoes, False, {"10": "pair", "200": "pair"})
    assert (grouped.size, grouped.largest) == (2, 200)
    assert grouped.shoes @ grouped.rungs == pytest.approx(105 + 30)


def test_a_comparisons_error_counts_a_group_once():
    shoes = sm.Shoes(sm.generate_shoes(12, shape=(40, 20), accidentals=5), np.ones((40, 20)))
    copies = [sm.Shoe(f"{shoe.name}b", shoe.contact, shoe.accidentals) for shoe in shoes]
    groups = [(name, f"{name}b") for name in shoes.names]
    models = ["uniform", "uniform-on-contact"]
    doubled = sm.Shoes([*shoes, *copies], shoes.support)
    result = sm.compare(doubled, models, folds=3, groups=groups, progress=False)
    gaps = [
        np.log(result.shoe_scores(models[1], fold) / result.shoe_scores(models[0], fold))[:4]
        for fold in range(3)
    ]
    assert result.difference(*models[::-1]).se == pytest.approx(np.std(gaps, ddof=1) / 12**0.5)
