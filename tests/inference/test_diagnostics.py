import numpy as np
import pytest

from shoemodel.inference.diagnostics import diagnose, effective_size
from shoemodel.inference.run import as_dataset

pytestmark = pytest.mark.quick


def verdict_on(w):
    return diagnose(as_dataset({"w": w}, {"w": ["region"]}))


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(4, 2000, 3))


def test_independent_draws_converge(noise):
    assert verdict_on(noise).converged
    assert verdict_on(noise).verdict.startswith("Converged")


def test_the_verdict_names_the_parameter_that_lags(noise):
    noise[0, :, 2] += 1
    found = verdict_on(noise)
    assert (found.converged, found.r_hat_parameter) == (False, "w[2]")
    assert found.verdict.startswith("Not converged")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_cannot_be_judged_has_not_converged(noise):
    assert not verdict_on(noise[:1]).converged
    assert not verdict_on(noise[:, :3]).converged
    noise[..., 1] = 5.0
    assert not verdict_on(noise).converged


def test_repeating_draws_adds_no_effective_size(noise):
    series = np.moveaxis(noise, 2, 0).repeat(5, axis=2)
    np.testing.assert_allclose(effective_size(series, "mean"), 8000, rtol=0.15)
