import pytest

from stopwise.measurements import following


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    """These tests stage what other programs do, and so need not wait for them."""
    monkeypatch.setattr(following, "SETTLE_SECONDS", 0.01)
    monkeypatch.setattr(following, "GRACE_SECONDS", 0.0)
    monkeypatch.setattr(following, "PATIENCE_SECONDS", 0.2)
