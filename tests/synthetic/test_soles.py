import numpy as np
import pytest

from shoemodel import InputError
from shoemodel.data.frame import HEEL_Y, TOE_Y
from shoemodel.synthetic.soles import TREADS, generate_sole, sole_envelope


@pytest.mark.parametrize("tread", TREADS)
def test_soles_fill_the_frame_with_the_arch_on_the_right(tread):
    rng = np.random.default_rng(0)
    soles = np.array([generate_sole(rng, tread=tread) for _ in range(12)])
    rows = np.flatnonzero(soles.any(axis=(0, 2)))
    assert (rows[0], rows[-1] + 1) == pytest.approx((HEEL_Y, TOE_Y), abs=1)
    assert not (soles & ~sole_envelope()).any()
    assert 2000 < soles.sum(axis=(1, 2)).mean() < 8500
    assert soles[:, 75:100, :46].sum() > 2 * soles[:, 75:100, 46:].sum()


def test_a_finer_grid_shows_the_same_sole():
    coarse = generate_sole(np.random.default_rng(3))
    fine = generate_sole(np.random.default_rng(3), shape=(600, 300))
    assert (fine[1::3, 1::3] == coarse).mean() > 0.97


def test_an_unknown_tread_is_refused():
    with pytest.raises(InputError, match="herringbone"):
        generate_sole(np.random.default_rng(0), tread="clog")
