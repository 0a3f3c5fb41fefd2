from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import shoemodel as sm
from shoemodel.data.frame import values_at

APART, TOUCHING = np.s_[20:70, 88:99], np.s_[25:55, 66:99]


@pytest.fixture(scope="module")
def shoes():
    return sm.generate_shoes(120, seed=4)


def stamped(shoes, place):
    stamp = np.zeros(shoes.shape, bool)
    stamp[place] = True
    return [replace(shoe, contact=shoe.contact | stamp) for shoe in shoes]


def pooled(shoes):
    return np.concatenate([shoe.accidentals for shoe in shoes])


@pytest.mark.parametrize("count", [1, 5, 120])
def test_a_stamp_beside_every_sole_changes_nothing(shoes, count):
    clean = sm.derive_support(shoes[:count])
    assert np.array_equal(sm.derive_support(stamped(shoes[:count], APART)), clean)


def test_a_stamp_that_touches_every_sole_moves_the_edge_by_a_few_cells(shoes):
    distance = ndimage.distance_transform_edt(~sm.derive_support(shoes))
    assert distance[TOUCHING].max() > 15
    assert distance[sm.derive_support(stamped(shoes, TOUCHING))].max() < 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [3, 60])
def test_the_support_is_one_piece_that_holds_old_and_new_accidentals(shoes, count):
    support = sm.derive_support(shoes[:count])
    assert values_at(support, pooled(shoes[:count])).all()
    assert values_at(support, pooled(shoes[count:])).mean() > 0.998
    assert ndimage.label(support)[1] == 1
    assert np.array_equal(ndimage.binary_fill_holes(support), support)
    assert support.sum() < 14_000


def test_a_far_accidental_is_held_and_named(shoes):
    odd = replace(shoes[0], name="odd", accidentals=[(97, 4), (-2, 199)])
    with pytest.warns(sm.ShoemodelWarning, match=r"\(97, 4\) on shoe odd"):
        support = sm.derive_support([odd, *shoes])
    assert support[3, 96] and support[198, 0] and not support[10, 88]


def test_shoes_without_accidentals_and_tiny_grids(shoes):
    bare = sm.Shoes([sm.Shoe("a", shoes[0].contact)])
    assert bare.support[shoes[0].contact].mean() > 0.99
    assert sm.Shoes([sm.Shoe("a", np.ones((3, 2)), [(1, 1)])]).support.all()
    with pytest.raises(sm.InputError, match="no contact and no accidentals"):
        sm.derive_support([sm.Shoe("a", np.zeros((3, 2)))])


@pytest.mark.filterwarnings("error")
def test_the_real_shoes_give_nearly_the_papers_support(real_data):
    shoes = sm.load_shoes(real_data / "jesa/grid")
    for members in (shoes, stamped(shoes, np.s_[20:70, 92:99])):
        support = sm.derive_support(members)
        assert (support & shoes.support).sum() / (support | shoes.support).sum() > 0.94
