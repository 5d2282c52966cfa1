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


@pytest.mark.parametrize("index", [226, pytest.param(850, marks=pytest.mark.slow)])
def test_a_state_variable_is_not_mistaken_for_a_pending_design_of_the_same_value(index):
    problem, settings, _ = exact.draw(0, index)
    assert "tally" in problem.traits and (settings["batch"], settings["delay"]) != (1, 0)
    assert not exact.check(0, index)
