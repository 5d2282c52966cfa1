import pytest

from conformance import exact
from stopwise.methods.exact import earnings


@pytest.mark.slow
@pytest.mark.parametrize("index", [4, 5, 8, 9, 10, 11, 12])
def test_the_exact_method_agrees_with_brute_force(index):
    assert not exact.check(0, index)


@pytest.mark.slow
def test_the_referee_notices_rewards_that_are_left_out(monkeypatch):
    monkeypatch.setattr(earnings, "has_rewards", lambda model: False)
    assert exact.check(0, 8)
