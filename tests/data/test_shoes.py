from dataclasses import replace

import numpy as np
import pytest

import shoemodel as sm
from shoemodel import InputError, Print, Shoe, Shoes

GRID = [[1, 0, 0], [1, 1, 0]]


def some(count):
    return Shoes([Shoe(name, GRID, [(0.5, 0.5)] * name) for name in range(count)], GRID)


def test_lists_become_read_only_copies():
    points = np.array([[0.5, 1.5]])
    shoe = Shoe("a", GRID, points)
    points[0, 0] = 9
    assert shoe.contact.dtype == bool and shoe.accidentals.tolist() == [[0.5, 1.5]]
    assert replace(shoe, accidentals=[]).accidentals.shape == (0, 2)
    for array in (shoe.contact, shoe.accidentals, some(1).support, Print(GRID, [(1, 1)]).marks):
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Shoe("", GRID), "name"),
        (lambda: Shoe("a", [1, 0]), r"shoe a: the shape is \(2,\)"),
        (lambda: Shoe("a", [[0, 255]]), "holds 255"),
        (lambda: Shoe("a", [[0, np.nan]]), "holds nan"),
        (lambda: Shoe("a", GRID, [(1, 1), (1, np.nan)]), r"shoe a: point 2 is \(1.0, nan\)"),
        (lambda: Shoe("a", GRID, [(1, 1), (1,)]), "rows of one length"),
        (lambda: Shoe("a", GRID, [1, 2]), r"\(x, y\) pairs"),
        (lambda: Shoe("a", GRID, np.ones((20_001, 2))), "limit of 20,000"),
        (lambda: Shoes([]), "0 shoes"),
        (lambda: Shoes([GRID]), "Shoe objects"),
        (lambda: Shoes([Shoe("a", GRID)] * 2), "2 shoes are named 'a'"),
        (lambda: Shoes([Shoe("a", GRID), Shoe("b", [[1]])]), "one grid"),
        (lambda: Shoes([Shoe("a", GRID)], [[1]]), "The support: the shape"),
        (lambda: Shoes([Shoe("a", GRID)], np.zeros((2, 3))), "support is empty"),
        (lambda: Print(GRID, [(np.inf, 1)]), "marks: point 1"),
        (lambda: Print(GRID, [], length_mm=np.nan), "length_mm is nan"),
        (lambda: Print(GRID, [], visible=[[1]]), "visible: the shape"),
        (lambda: some(3).split(3), "test is 3"),
        (lambda: some(3)["7"], "No shoe is named '7'"),
    ],
)
def test_bad_values_are_refused_by_name(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_shoes_are_found_by_position_name_or_slice():
    shoes = some(4)
    assert shoes[2] is shoes["2"] and "2" in shoes and "7" not in shoes
    assert shoes[1:3].counts.tolist() == [1, 2]


def test_a_split_parts_the_shoes_by_seed_and_keeps_the_support():
    shoes = some(20)
    train, test = shoes.split(test=5, seed=1)
    assert len(test) == 5 and sorted(train.names + test.names) == sorted(shoes.names)
    assert test.names == shoes.split(5, 1)[1].names != shoes.split(5, 2)[1].names
    assert train.support.tolist() == test.support.tolist() == GRID


def test_a_fingerprint_ignores_name_and_order_but_not_place():
    first = Shoe("a", GRID, [(0.5, 0.5), (1.5, 0.5)]).fingerprint
    assert first == Shoe("b", GRID, [(1.5, 0.5), (0.5, 0.5)]).fingerprint
    assert first != Shoe("a", GRID, [(0.5, 0.5), (0.5, 1.5)]).fingerprint


def test_names_select_as_positions_do():
    shoes = sm.generate_shoes(12, shape=(24, 12))
    assert shoes.select(["3", "1"]).names == ("3", "1") and shoes.select("12").names == ("12",)
    with pytest.raises(sm.InputError, match="No shoe is named 'x'"):
        shoes.select(["x"])


def test_true_and_false_select_as_a_mask():
    shoes = sm.generate_shoes(3, shape=(24, 12))
    for mask in ([True, False, True], np.array([True, False, True]), iter([True, False, True])):
        assert shoes.select(mask).names == ("1", "3")
    assert shoes.select([1, 0]).names == ("2", "1")
    for wrong in ([True, False], [True, 0, 2]):
        with pytest.raises(sm.InputError, match="each of the 3 shoes"):
            shoes.select(wrong)
