import pytest

from conformance import final_rules
from stopwise.acquisition import rule_gain


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(final_rules.FAMILIES)))
def test_gains_follow_the_state(index):
    assert not final_rules.check(0, index)


@pytest.mark.slow
def test_the_referee_notices_a_state_that_ignores_the_reading(monkeypatch):
    after = rule_gain.RuleGain._after
    monkeypatch.setattr(rule_gain.RuleGain, "_after", lambda self, *rest: after(self, *rest[:2], 0 * rest[2]))
    assert any(final_rules.check(0, index) for index in range(3))
