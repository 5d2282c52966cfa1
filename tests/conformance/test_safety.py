import re

import pytest

from conformance import safety
from stopwise.process import risk


@pytest.mark.slow
@pytest.mark.parametrize("index", range(4))
def test_advice_stays_within_the_risk_limit_and_is_not_timid(index):
    assert not safety.check(0, index)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "fault"), [(0.9, "over the limit"), (0.0, "safe designs|stops for the limit")])
def test_the_referee_notices_a_wrong_limit(limit, fault, monkeypatch):
    monkeypatch.setattr(risk, "max_risk", lambda model: limit)
    assert any(re.search(fault, each) for index in range(4) for each in safety.check(0, index))
