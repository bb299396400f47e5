import pytest


@pytest.fixture(autouse=True)
def _in_place(one_thread):
    """The tasks are too small to gain from threads."""


@pytest.fixture
def small_sample(monkeypatch):
    """Rows beyond the first 45 are streamed."""
    monkeypatch.setattr("dcvx._ensemble.sampling.MOST_ROWS", 45)
