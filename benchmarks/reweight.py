"""The shipped fit reweighted to another prior on q, beside a refit; and which priors it reaches.

python benchmarks/reweight.py JESA REFIT.nc

It makes REFIT.nc, which takes minutes, unless that file exists.
"""

import sys
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

import shoemodel as sm
from shoemodel.inference.diagnostics import effective_size

PRIORS = sm.Priors(q=dist.Gamma(6, 5))
OTHERS = {
    "full": {
        "q": [dist.LogNormal(0.0, 1.0), dist.Gamma(400, 100)],
        "phi": [dist.Uniform(0.0, 50.0), dist.Beta(1.0, 1.5), dist.Exponential(1.0)],
        "p_h": [dist.Normal(10.0, 3.0)],
        "log_w": [sm.smoothing_prior()],
    },
    "clustered": {"field_sd": [dist.HalfNormal(1.0)], "place_effect": [dist.Normal(0.0, 1.0)]},
}


def identified(fit):
    """``[quantities, chain, draw]``, with q first."""
    draws = fit.posterior
    logs = [np.log(draws[name].values) for name in ("w", "phi")]
    parts = [draws["q"].values[..., None], draws["kappa_h"].values, draws["kappa_v"].values]
    parts += [log - log.mean(axis=-1, keepdims=True) for log in logs]
    return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)


def summary(fit):
    series = identified(fit)
    sd = series.std(axis=(1, 2))
    return series.mean(axis=(1, 2)), sd, sd / np.sqrt(effective_size(series, "mean"))


def main():
    shoes, path = sm.load_shoes(sys.argv[1], derive_support=True), Path(sys.argv[2])
    if not path.exists():
        sm.Model(priors=PRIORS).fit(shoes, seed=1).save(path)
    shipped, began = sm.shipped_fit("full"), time.process_time()
    fits = {"shipped": shipped, "reweighted": shipped.reweight(PRIORS)}
    print(f"{time.process_time() - began:.1f} CPU-seconds: {fits['reweighted']}")
    fits["refit"] = sm.load_fit(path)
    truth, _, truth_se = summary(fits["refit"])
    for name, fit in fits.items():
        mean, sd, se = summary(fit)
        z = (mean - truth) / np.hypot(se, truth_se)
        low, high = np.quantile(fit.posterior["q"], [0.05, 0.95])
        print(
            f"{name}: q {mean[0]:.3f} ± {se[0]:.3f}, sd {sd[0]:.3f}, 90% {low:.2f} to {high:.2f}, "
            f"z {z[0]:.1f}; {len(z) - 1} others: rms z {np.sqrt(np.mean(z[1:] ** 2)):.2f}, "
            f"largest {np.abs(z[1:]).max():.1f}"
        )
    shoe = next(shoe for shoe in shoes if len(shoe.accidentals) >= 12)
    for model, changes in OTHERS.items():
        fit, kind = sm.shipped_fit(model), sm.Priors if model == "full" else sm.ClusteredPriors
        result = sm.match_probability(fit, sm.Print(shoe.contact, shoe.accidentals[:8]))
        began = time.process_time()
        print(result.log10_rmp, *sm.prior_sensitivity(result), sep="\n")
        print(f"{time.process_time() - began:.1f} CPU-seconds")
        for name, priors in changes.items():
            for prior in priors:
                try:
                    other = fit.reweight(kind(**{name: prior}))
                    print(other.priors[name], other.convergence.verdict.split(". The")[0])
                except sm.InputError as refusal:
                    print(refusal)


if __name__ == "__main__":
    main()
