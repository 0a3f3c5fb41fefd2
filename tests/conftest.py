import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# A silent broadcast between arrays of different rank is nearly always a bug.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds ``jesa/`` and ``scans/``, which belong to others and do not ship."""
    folder = os.environ.get("SHOEMODEL_REAL_DATA")
    if not folder:
        pytest.skip("set SHOEMODEL_REAL_DATA to a folder with jesa/ and scans/")
    return Path(folder)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
