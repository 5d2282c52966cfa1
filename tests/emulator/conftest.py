import pytest

from stopwise.emulator import building
from stopwise.emulator.networks import SIZES


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("STOPWISE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def rough(monkeypatch):
    """For tests that are not about accuracy."""
    monkeypatch.setattr(building, "SIZES", [SIZES[0]._replace(steps=20)])
