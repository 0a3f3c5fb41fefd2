"""A fit is of the function that the user wrote, also where trial values would hide a part of it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.signal import convolve2d
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import shoemodel as sm
from shoemodel.data.frame import cells_of
from shoemodel.inference.fit_file import write_fit_file
from shoemodel.models.custom.likelihood import Layout
from tests.models.custom.test_function import SHOES, SUPPORT
from tests.own_models import on_contact

pytestmark = pytest.mark.filterwarnings("ignore::shoemodel.errors.ConvergenceWarning")

SLOW = pytest.mark.slow
PRIOR = dist.Normal(jnp.array([0.0, 0.0, 0.0, -3.0]), 1.0)
SWITCHED_ON = np.array([0.5, 2.0, 1.5, 0.8])  # far from where a function is tried
DRAWS = {"p": np.random.default_rng(0).normal(SWITCHED_ON, 0.1, (2, 10, 4))}


def blurred(sole, width=1.0):
    taps = jnp.exp(-((jnp.arange(-2, 3) / width) ** 2))
    return convolve2d(1.0 * sole.contact, jnp.outer(taps, taps) / taps.sum() ** 2, "same")


def kink(p, sole):
    return p[0] * sole.contact + p[1] * jax.nn.relu(p[2] * blurred(sole) + p[3])


def threshold(p, sole):
    return p[0] * sole.contact + jnp.where(p[3] > 0, sole.y / sole.y.max(), 0)


def learnt_width(p, sole):
    return p[1] * blurred(sole, jnp.exp(p[3]))


def own_values(p, sole):
    return p[0] * sole.contact + jax.nn.relu(p[3] + p[2] * sole.shape_codes / 31)


def with_prior(weights, prior=PRIOR):
    return lambda sole: weights(numpyro.sample("p", prior), sole)


@pytest.mark.parametrize(
    ("weights", "shortcut", "layout"),
    [
        (kink, True, Layout.WHOLE_SOLES),
        (threshold, True, Layout.IN_PLACE),
        pytest.param(learnt_width, True, Layout.WHOLE_SOLES, marks=SLOW),
        pytest.param(own_values, True, Layout.ANY_ORDER, marks=SLOW),
        (own_values, False, Layout.WHOLE_SOLES),
    ],
)
def test_the_likelihood_is_the_functions_own_far_from_the_prior(weights, shortcut, layout, float64):
    model = sm.Model.from_numpyro(with_prior(weights), shortcut=shortcut)
    family, expected = model.family.on(SUPPORT), PRIOR.log_prob(SWITCHED_ON).sum()
    for shoe in SHOES:
        logs = np.asarray(jax.jit(weights)(SWITCHED_ON, family.sole(shoe.contact, SUPPORT)))
        expected += (logs[cells_of(shoe.accidentals)] - logsumexp(logs[SUPPORT])).sum()
    joint = model.numpyro_model(SHOES)
    found = jax.jit(lambda p: log_density(joint, (), {}, {"p": p})[0])(SWITCHED_ON)
    assert family._layout == layout
    assert float(found) == pytest.approx(float(expected), rel=1e-6)


def test_a_wrong_shortcut_would_be_caught_at_the_draws(monkeypatch):
    monkeypatch.setattr(Layout, "proved_for", lambda traced: Layout.ANY_ORDER)
    with pytest.raises(sm.SamplingError, match="shortcut=False"):
        sm.Model.from_numpyro(with_prior(kink)).fit_from_draws(SHOES, DRAWS)


def hidden_in_the_prior(sole):
    gate = jax.nn.relu(numpyro.sample("p", PRIOR)[3])
    numpyro.factor("penalty", -gate * sole.contact.mean())
    return gate * sole.contact


def with_kernel(stray):
    def weights(p, sole):
        kappa = jnp.array([1.0, 0.0]) + jax.nn.relu(p[3]) * stray(sole)
        return sm.Intensity(jnp.exp(p[0] * sole.contact), kappa_h=kappa)

    return with_prior(weights)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (hidden_in_the_prior, "depends on"),
        (with_kernel(lambda sole: jnp.array([-0.2, 0.1]) * sole.contact.mean()), "depends on"),
        (with_kernel(lambda sole: jnp.array([0.0, 0.1])), "sum to 1"),
        (with_prior(lambda p, sole: sm.Intensity(jax.nn.relu(sole.contact - p[3]))), "weight of 0"),
    ],
)
def test_a_fault_that_no_trial_value_shows_is_refused(function, fault):
    with pytest.raises(sm.InputError, match=fault):
        sm.Model.from_numpyro(function).fit_from_draws(SHOES, DRAWS)


@SLOW
def test_derived_sites_are_stored_and_judged_by_what_they_can_do():
    def function(sole):
        p = numpyro.sample("p", PRIOR)
        gate = numpyro.deterministic("gate", jax.nn.relu(p[3]))
        numpyro.deterministic("of_this_sole", gate * sole.contact.mean())
        numpyro.deterministic("off_in_the_posterior", jax.nn.relu(-p[3]))
        return gate * sole.contact * sole.covariates["fixed"].max() * scale(sole)

    def scale(sole):
        return numpyro.sample("s", dist.HalfNormal(sole.covariates["fixed"].mean()))

    model = sm.Model.from_numpyro(function, {"fixed": lambda contact: np.ones(contact.shape)})
    draws = np.random.default_rng(0).normal(SWITCHED_ON, 0.1, (4, 1000, 4))
    fit = model.fit_from_draws(SHOES, {"p": draws, "s": draws[::-1, :, 1]})
    assert set(fit.variables) == {"p", "s", "gate", "off_in_the_posterior"}
    assert fit.convergence.converged
    fit.posterior["gate"].values[0] += 1
    assert fit.convergence.r_hat_parameter == "gate" and not fit.convergence.converged


def saved_as_by_0_7(function, path):
    fit = sm.Model.from_numpyro(function).fit_from_draws(SHOES, DRAWS)
    specification = fit.family.specification(fit.parameters(2))
    del specification["trace"]
    write_fit_file(path, specification, vars(replace(fit, version="0.7.0")))
    return path


def test_an_old_fit_by_a_wrong_shortcut_says_so_for_good(tmp_path):
    function = with_prior(kink)
    sm.load_fit(saved_as_by_0_7(function, tmp_path / "old.nc"), function).save(tmp_path / "new.nc")
    assert "wrong shortcut" in sm.load_fit(tmp_path / "new.nc", function).doubts[-1]


@SLOW
def test_an_old_fit_that_shows_no_fault_only_warns(tmp_path):
    function = with_prior(lambda p, sole: p[0] * blurred(sole))
    with pytest.warns(sm.ShoemodelWarning, match="No sign of that"):
        fit = sm.load_fit(saved_as_by_0_7(function, tmp_path / "old.nc"), function)
    assert "fault" not in fit.settings


@SLOW
def test_a_function_that_agrees_only_where_it_was_tried_is_not_taken_in_silence(tmp_path):
    def edited(sole):
        return on_contact(sole) * (sole.contact.sum() > 3)

    draws = {"effect": np.random.default_rng(0).normal(size=(2, 500))}
    fit = sm.Model.from_numpyro(on_contact).fit_from_draws(SHOES, draws)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(sm.ShoemodelWarning, match="trace differs"):
        sm.load_fit(tmp_path / "fit.nc", edited)
    with pytest.warns(sm.ShoemodelWarning, match="by other code"):
        fit.reweight(edited)


@SLOW
def test_a_prior_that_differs_in_a_tail_alone_is_not_taken_for_the_fits_own():
    def under(slope):
        def function(sole):
            effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
            numpyro.factor("tail", -slope * jax.nn.relu(effect - 1.9))
            return effect * sole.contact

        return function

    draws = {"effect": np.linspace(-2, 2, 1000).reshape(2, -1)}
    fit = sm.Model.from_numpyro(under(1.0)).fit_from_draws(SHOES, draws)
    with pytest.raises(sm.InputError, match="another prior on tail"):
        fit.reweight(under(3.0), old_priors=under(2.0))
