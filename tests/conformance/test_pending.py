import pytest

from conformance import pending
from stopwise.process import state


@pytest.mark.slow
@pytest.mark.parametrize("index", range(4))
def test_gains_count_what_is_pending(index):
    assert not pending.check(0, index)


@pytest.mark.slow
def test_the_referee_notices_gains_that_ignore_what_is_pending(monkeypatch):
    monkeypatch.setattr(state.State, "after", classmethod(ignoring_pending(state.State.after.__func__)))
    assert any(pending.check(0, index) for index in range(4))


def ignoring_pending(after):
    return lambda cls, decision_problem, history, seed, pending=0: after(cls, decision_problem, history, seed)


@pytest.mark.slow
@pytest.mark.parametrize("index", [380, 740])
def test_a_gain_that_hangs_on_rare_pending_readings_is_right_or_flagged(index):
    assert not pending.check(1225, index)
