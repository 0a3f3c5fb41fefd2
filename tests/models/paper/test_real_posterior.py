import numpy as np
import pytest

import shoemodel as sm
from shoemodel.inference.diagnostics import effective_size
from tests.oracle import Z_LIMIT

# Mean and sd from two independent samplers that agree within 0.15 sd, and the mean's last digit.
REFERENCE = {
    "q": (0.85, 0.26, 0.01),
    "kappa_h[0]": (0.790, 0.031, 0.001),
    "kappa_h[1]": (0.092, 0.016, 0.001),
    "kappa_v[0]": (0.798, 0.018, 0.001),
    "kappa_v[1]": (0.099, 0.009, 0.001),
    "phi[0]": (0.003, 0.001, 0.001),
    "phi[14]": (1.48, 0.09, 0.01),
    "phi[30]": (1.50, 0.07, 0.01),
}


@pytest.mark.slow
def test_a_short_fit_of_jesa_agrees_with_the_reference(real_data):
    shoes = sm.load_shoes(real_data / "jesa" / "grid")
    draws = sm.Model().fit(shoes, chains=1, warmup=100, draws=250, progress=False).posterior
    draws["phi"] = draws["phi"] / draws["phi"].values[..., 31:]
    for label, (mean, sd, digit) in REFERENCE.items():
        name, _, index = label.rstrip("]").partition("[")
        series = draws[name].values[..., int(index)] if index else draws[name].values
        error = sd / np.sqrt(effective_size(series[None], "mean")[0])
        assert abs(series.mean() - mean) < Z_LIMIT * error + 0.15 * sd + digit / 2, label
