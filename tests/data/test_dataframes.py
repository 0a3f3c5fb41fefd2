import re

import numpy as np
import pandas as pd
import pytest

import shoemodel as sm

pytestmark = pytest.mark.quick

SOLES = np.random.default_rng(0).random((3, 12, 8)) < 0.5
SUPPORT = np.indices((12, 8))[0] < 6
CONTACTS = dict(zip("abc", SOLES, strict=True))


def table_of(shoe=("a", "b"), x=(1.5, 2.5), y=(3.5, 4.5), **options):
    return pd.DataFrame({"shoe": list(shoe), "x": list(x), "y": list(y)}, **options)


def marked(*names):
    return table_of(names, np.arange(len(names)) + 0.5, np.ones(len(names)))


@pytest.mark.parametrize("stacked", [False, True])
def test_a_round_trip_keeps_order_names_and_shoes_with_no_accidentals(stacked):
    points = [[(1 / 3, 2), (7.9, 0.1)], [], [(-1, 5)]]
    shoes = sm.Shoes(map(sm.Shoe, ["3", "007", "1"], SOLES, points), SUPPORT)
    table = shoes.to_dataframe()
    assert table.values.tolist() == [["3", 1 / 3, 2], ["3", 7.9, 0.1], ["1", -1, 5]]
    assert table.groupby("shoe", observed=False).size().tolist() == [2, 0, 1]
    contacts = SOLES if stacked else {shoe.name: shoe.contact for shoe in shoes}
    back = sm.Shoes.from_dataframe(table, contacts, SUPPORT)
    assert (back.names, back.digest) == (shoes.names, shoes.digest)
    assert shoes["1"].to_dataframe().values.tolist() == [["1", -1, 5]]


@pytest.mark.parametrize("names", [[12, 5, 12], [12.0, 5.0, 12.0], ["12", " 5", "12"]])
def test_any_letter_case_and_kind_of_name_will_do(names):
    table = pd.DataFrame({"Y ": [1, 2, 3], "SHOE": names, "X": ["4", "5", "6.5"], "kind": "cut"})
    for given in (table, table.set_index("SHOE")):
        shoes = sm.Shoes.from_dataframe(given, {np.int64(5): SOLES[0], "12": SOLES[1]})
        assert shoes.names == ("5", "12") and shoes.support[2, 6]
        assert shoes["12"].accidentals.tolist() == [[4, 1], [6.5, 3]]
        np.testing.assert_array_equal(shoes["12"].contact, SOLES[1])


@pytest.mark.parametrize(
    ("column", "names", "expected", "counts"),
    [
        ((2, 0, 2), None, "0 1 2", [1, 0, 2]),
        ((3, 2, 3), None, "1 2 3", [0, 1, 2]),
        (("s2", "s9", "s10"), None, "s2 s9 s10", [1, 1, 1]),
        (("b", "b", "z"), "zab", "z a b", [1, 0, 2]),
        ((), None, "0 1 2", [0, 0, 0]),
    ],
)
def test_a_stack_takes_the_names_that_leave_no_doubt(column, names, expected, counts):
    shoes = sm.Shoes.from_dataframe(marked(*column), SOLES, SUPPORT, names=names)
    assert shoes.names == tuple(expected.split()) and shoes.counts.tolist() == counts


@pytest.mark.parametrize("column", [(1, 2), ("a", "b"), ("b", "c", "a")])
def test_a_stack_is_never_named_by_a_guess(column):
    with pytest.raises(sm.InputError, match="Give names"):
        sm.Shoes.from_dataframe(marked(*column), SOLES, SUPPORT)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (table_of(shoe="ad"), "row 1: shoe 'd' has no contact surface. There are those of a, b, c"),
        (table_of(shoe="aB"), "There is one for 'b': spell the two alike"),
        (table_of(shoe=["a", None]), "row 1: the shoe is"),
        (table_of(shoe=["a", 1.5]), "row 1: the shoe is 1.5"),
        (table_of(x=[1, np.nan], index=[7, 7]), "row 7 (iloc 1): x is nan on shoe b. Give a"),
        (table_of(y=[np.inf, 1]), "row 0: y is inf on shoe a"),
        (table_of(y=[1, None]).convert_dtypes(), "row 1: y is <NA>"),
        (table_of(x=["1", "2,5"]), "row 1: x is '2,5'"),
        (table_of(x=[True, False]), "row 0: x is True"),
        (table_of(x=[1, 640]), "row 1: the accidental of shoe b at (640, 4.5) is outside the grid"),
        (table_of(y=[1, 11]), "row 1: the accidental at (2.5, 11) on shoe b is beyond the support"),
        (table_of().rename(columns={"y": "v"}), "no column y, only 'shoe', 'x', 'v'"),
        (table_of().assign(X=0), "2 columns called x"),
        (CONTACTS, "The table is a dict"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_row_is_refused_by_name(table, message):
    with pytest.raises(sm.InputError, match=re.escape(message)):
        sm.Shoes.from_dataframe(table, CONTACTS, SUPPORT)


@pytest.mark.parametrize(
    ("contacts", "names", "message"),
    [
        (SOLES[0], None, "one array of"),
        (SOLES, "ab", "2 names for 3"),
        (SOLES, "aba", "2 shoes are named 'a'"),
        (CONTACTS, "abc", "names already"),
        (CONTACTS | {None: SOLES[0]}, None, "is named None"),
        (CONTACTS | {"c": SOLES[0].T}, None, "one grid"),
    ],
)
def test_bad_contacts_are_refused(contacts, names, message):
    with pytest.raises(sm.InputError, match=message):
        sm.Shoes.from_dataframe(table_of(), contacts, SUPPORT, names=names)


def test_an_array_with_the_toe_in_row_0_is_noticed():
    with pytest.warns(sm.ShoemodelWarning, match="y flipped.*row 0 .* at the heel"):
        sm.Shoes.from_dataframe(marked(*"a" * 8), {"a": SUPPORT[::-1]}, SUPPORT)
