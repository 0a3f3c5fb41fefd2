"""One generated shoe, whose impression is read once."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.scans.alignment import align as aligning
from shoemodel.synthetic.scans import render_scan
from shoemodel.synthetic.soles import generate_sole

read_once = cache(aligning.read_impression)


@pytest.fixture(autouse=True)
def impressions_read_once(monkeypatch):
    monkeypatch.setattr(aligning, "read_impression", read_once)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.ShoemodelWarning)
        yield


@pytest.fixture(scope="session")
def shoe(tmp_path_factory):
    """A boot at 100 ppi: the generated scan, and its file."""
    rng = np.random.default_rng(4)
    scan = render_scan(generate_sole(rng, shape=(960, 400), tread="lugs"), rng, ppi=100)
    path = Path(tmp_path_factory.mktemp("shoe")) / "impression.png"
    scan.picture.save(path, dpi=(100, 100))
    return scan, path


@pytest.fixture(scope="session")
def other_shoe():
    rng = np.random.default_rng(3)
    return render_scan(generate_sole(rng, shape=(960, 400), tread="studs"), rng, ppi=100)
