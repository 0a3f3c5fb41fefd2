import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import shoemodel as sm


class Capped(dist.Normal):
    """Normal near its centre, with next to no mass above 3.2."""

    def log_prob(self, value):
        return super().log_prob(value) - 100 * jnp.maximum(value - 2.6, 0) ** 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::shoemodel.errors.ShoemodelWarning")
def test_a_prior_that_is_gaussian_only_near_its_centre_keeps_its_tail():
    shoes = sm.generate_shoes(1, shape=(24, 12), accidentals=2)
    model = sm.Model("no-scores-kernel", priors=sm.Priors(log_w=Capped(0.0, 1.0)), block=3)
    fit = model.fit(shoes, sampler="published", chains=2, warmup=20, draws=2000, progress=False)
    log_w = np.log(fit.parameters()["w"])
    # A standard normal would put 0.07% of the values above 3.2, which is dozens of these.
    assert log_w.size > 50_000 and 2.6 < log_w.max() < 3.2
