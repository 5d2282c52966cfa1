import pytest

from conformance import rates
from stopwise.methods.rates import calibration


@pytest.mark.slow
def test_reported_rates_are_the_policys_own():
    assert not rates.check(0, 1)


@pytest.mark.slow
def test_the_referee_notices_errors_that_are_underestimated(monkeypatch):
    terms = calibration.Calibration.terms
    monkeypatch.setattr(calibration.Calibration, "terms", lambda self, shifts: terms(self, shifts) / 2)
    assert rates.check(0, 0)
