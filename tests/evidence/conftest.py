import pytest

from shoemodel.evidence.features import Features


@pytest.fixture
def as_entered(monkeypatch):
    """No marks merge, so that the arithmetic can be tested on tight clusters."""
    monkeypatch.setattr(Features, "of", lambda points: Features.as_entered(len(points)))
