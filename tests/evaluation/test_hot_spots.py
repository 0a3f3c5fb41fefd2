import numpy as np
import pytest

import shoemodel as sm
from shoemodel.evaluation.hot_spots import Distances
from shoemodel.scans.treads import independent_mates
from tests.shared_fields import LENGTH_CELLS, SUPPORT, flat_fit, shoes_of_treads, true_treads


@pytest.mark.parametrize("strength", [0.5, 0.0])
def test_the_shared_field_is_recovered_and_a_shoes_own_is_not_counted(strength):
    shoes, fit = shoes_of_treads(12, 4, strength, count=100, own=0.5), flat_fit().thinned(1)
    carrying = sm.with_tread_effect(fit, shoes, true_treads(shoes))
    effect = carrying.tread_effect
    assert (effect.shoes, effect.treads) == (48, 12) and carrying.convergence is fit.convergence
    # Three sds suffice: the bootstrap of pairs gives the strength about twice its true error.
    assert abs(effect.strength - strength) < 3 * effect.strengths.std() < 0.3
    if strength:
        logs = np.log(effect.lengths * 80 / LENGTH_CELLS)
        assert abs(logs.mean()) < 4 * logs.std() < 0.7


@pytest.mark.filterwarnings("ignore:The tread effect rests on only")
def test_partners_and_a_tread_left_out_play_no_part():
    hot = [sm.Shoe(f"hot-{s.name}", s.contact, s.accidentals) for s in shoes_of_treads(1, 3, 2.0)]
    plain = shoes_of_treads(4, 2, 0, seed=1)
    shoes, fit = sm.Shoes([*plain, *hot], SUPPORT), flat_fit()
    alone = sm.with_tread_effect(fit, plain).tread_effect
    grouped = sm.with_tread_effect(fit, shoes, [[shoe.name for shoe in hot]]).tread_effect
    treads = independent_mates(shoes, true_treads(shoes), False)
    distances = Distances.of(dict.fromkeys(shoes.names, fit), shoes, treads, 0, False)
    for effect in (grouped, distances.effect(0, without="hot")):
        np.testing.assert_array_equal(effect.strengths, alone.strengths)
    assert distances.effect(0).strength > alone.strength + 0.2


def test_too_few_mates_are_refused():
    with pytest.raises(sm.InputError, match="No two of these 3 shoes share a tread"):
        sm.with_tread_effect(flat_fit(), shoes_of_treads(3, 1, 0))
    with pytest.raises(sm.InputError, match="Only 4 independent shoes"):
        sm.with_tread_effect(flat_fit(), shoes_of_treads(2, 2, 0))
