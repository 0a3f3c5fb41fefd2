import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import integrate, stats

from shoemodel.errors import InputError
from shoemodel.model.prior import Prior
from shoemodel.model.priors import Priors, published_prior, smoothing_prior
from shoemodel.model.regions import Regions
from tests.oracle import BLOCK, SUPPORT, some_parameters, tiny_spec

pytestmark = pytest.mark.usefixtures("float64")
REGIONS = Regions.of(SUPPORT, BLOCK)
SQUARE = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])


@pytest.mark.quick
def test_defaults_are_the_papers():
    log_w, _, q, p_h, p_v = parameters = some_parameters()
    covariance = np.linalg.inv(np.eye(4) + 0.2 * SQUARE)
    expected = (
        stats.multivariate_normal(cov=covariance).logpdf(log_w)
        + stats.gamma(2, scale=0.5).logpdf(q)
        + stats.norm(0, 2).logpdf([p_h, p_v]).sum()
    )
    priors = Priors().checked(tiny_spec(), REGIONS)
    assert priors.log_prob(parameters) == pytest.approx(expected)
    assert priors["q"].description == "Gamma(concentration=2, rate=2)"


def test_neighbours_repel_in_the_paper_and_agree_under_smoothing():
    assert published_prior(REGIONS).covariance_matrix[0, 1] < 0
    assert smoothing_prior()(REGIONS).covariance_matrix[0, 1] > 0


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("q", lambda: dist.Normal(1.0, 1.0), "negative"),
        ("q", lambda: dist.Gamma(np.ones(2), 1.0), r"shape \(2,\)"),
        ("q", lambda: dist.Poisson(2.0), "interval"),
        ("q", lambda: 0.8, "not a NumPyro distribution"),
        ("q", lambda: dist.ImproperUniform(constraints.positive, (), ()), "proper"),
        ("q", lambda: dist.Exponential(-1.0, validate_args=False), "no finite density"),
        ("phi", lambda: dist.Uniform(np.zeros(31), 1.0), r"shape \(32,\)"),
        ("phi", lambda: dist.Dirichlet(np.ones(32)), "interval"),
        ("log_w", lambda: dist.Normal(np.zeros(138), 1.0), r"shape \(4,\)"),
        ("log_w", lambda: dist.Normal, "not a NumPyro distribution"),
        ("p_v", lambda: dist.Normal(np.zeros(4), 1.0), r"shape \(2,\)"),
    ],
)
def test_a_wrong_prior_is_refused_by_name(name, make, cause):
    with pytest.raises(InputError, match=f"prior on {name}.*{cause}"):
        Priors(**{name: make()}).checked(tiny_spec(), REGIONS)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Gamma(2.0, 2.0),
        lambda: dist.Uniform(0.5, 3.0),
        lambda: dist.TruncatedNormal(1.0, 1.0, low=0.2),
        lambda: dist.TruncatedNormal(1.0, 1.0, high=0.2),
    ],
)
def test_the_unconstrained_density_sums_to_one(make):
    prior, grid = Prior.checked("x", make()), np.linspace(-30, 30, 3001)
    density = np.exp(jax.jit(jax.vmap(prior.free_log_prob))(jnp.asarray(grid)))
    assert integrate.trapezoid(np.nan_to_num(density), grid) == pytest.approx(1, abs=1e-6)


def test_priors_are_equal_only_when_their_distributions_are():
    def checked(distribution):
        return Prior.checked("x", distribution, (4,))

    used = published_prior(REGIONS)
    assert used.covariance_matrix.shape == (4, 4)  # fills a cache, which must not count
    assert checked(used) == checked(published_prior(REGIONS))
    assert checked(used) != checked(smoothing_prior()(REGIONS))
    assert checked(dist.Normal(0.0, 1.0)) != checked(dist.Normal(0.0, 1.0 + 1e-9))
    assert checked(dist.Normal(0.0, 1.0)) != checked(dist.Laplace(0.0, 1.0))
