"""Each built-in problem, briefly. `tests/cli/test_train.py` trains on them all."""

import pytest
from support import ROOT

import stopwise
from stopwise._utils.shipped import build_option

NAMES = sorted(path.stem for path in ROOT.glob("conf/problem/*.yaml") if path.stem != "custom")


@pytest.mark.parametrize("name", NAMES)
def test_a_first_experiment_is_expected_to_inform(name):
    options = {"horizon": 2, "method": "greedy", "belief": {"particles": 128}, "progress": False}
    decision = stopwise.train(build_option("problem", name), **options).decide([], [])
    loss = 1 if name == "phase_two" else 0  # Its `reward` takes one off for each patient.
    assert decision.expected_gain + loss > 0 and (loss or not decision.stop) and decision.design.isfinite().all()
