"""Whether two fits of the same shoes, such as one in float32 and one in float64, agree.

python benchmarks/precision.py FIRST.nc SECOND.nc
"""

import sys

import numpy as np

import shoemodel as sm
from shoemodel.inference.diagnostics import effective_size


def moments(path: str) -> tuple[np.ndarray, ...]:
    posterior = sm.load_fit(path).posterior
    parts = [posterior[name].values.astype(float) for name in sorted(posterior)]
    series = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
    series = np.moveaxis(series, 2, 0)
    sd = series.std(axis=(1, 2))
    return series.mean(axis=(1, 2)), sd, sd**2 / effective_size(series, "mean")


if __name__ == "__main__":
    (mean_a, sd_a, error_a), (mean_b, sd_b, error_b) = map(moments, sys.argv[1:3])
    z = (mean_a - mean_b) / np.sqrt(error_a + error_b)
    print(f"{len(z)} parameters")
    print(f"largest gap in means: {np.max(abs(mean_a - mean_b) / sd_b):.2f} posterior sd")
    print(
        f"gaps in Monte Carlo errors: rms {np.sqrt(np.mean(z**2)):.2f}, largest {max(abs(z)):.1f}"
    )
    print(
        "ratio of sds: median {:.3f}, from {:.2f} to {:.2f}".format(
            *np.quantile(sd_a / sd_b, [0.5, 0, 1])
        )
    )
