"""The paper's contact model as a NumPyro function, beside the built-in baseline.

python benchmarks/own_model.py DATASET
"""

import resource
import sys
import time

import numpyro
import numpyro.distributions as dist

import shoemodel as sm


def by_shape(sole):
    return numpyro.sample("alpha", dist.Normal(0.0, 5.0).expand([32]))[sole.shape_codes]


def main():
    sm.use_cpu_cores()
    shoes, model = sm.load_shoes(sys.argv[1]), sm.Model.from_numpyro(by_shape)
    began = time.monotonic()
    print(model.fit(shoes, progress=False))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.monotonic() - began:.0f} s and {gigabytes:.1f} GB on {len(shoes)} shoes")
    print(sm.compare(shoes, [model, "contact"], progress=False))


if __name__ == "__main__":
    main()
