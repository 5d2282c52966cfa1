import pytest

from conformance import rewards
from stopwise.acquisition import function

CASES = 1, 3, 6, 7, 9, 10  # whose referees are quick


@pytest.mark.slow
@pytest.mark.parametrize("index", CASES)
def test_advice_counts_rewards(index):
    assert not rewards.check(0, index)


@pytest.mark.slow
def test_the_referee_notices_a_search_that_ignores_rewards(monkeypatch):
    monkeypatch.setattr(function, "has_rewards", lambda model: False)
    monkeypatch.setattr("stopwise.diagnostics.posterior.has_rewards", lambda model: False)
    assert any(rewards.check(0, index) for index in CASES)
