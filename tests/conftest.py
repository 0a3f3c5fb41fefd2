import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# A silent broadcast between arrays of different rank is nearly always a bug.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# Test processes run side by side, and idle BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SLOWEST_FILES = (
    "test_notebooks.py",
    "test_joint_distribution.py",
    "test_fitting.py",
    "test_fit.py",
)


def pytest_collection_modifyitems(items):
    """Start the slowest files first, so that parallel workers finish together."""
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES)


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
