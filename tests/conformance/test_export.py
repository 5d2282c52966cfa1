import json

import pytest

import stopwise
from conformance.export import check, exported, walk_faults
from stopwise.problems.wald import Wald


@pytest.mark.slow
@pytest.mark.parametrize("index", range(3))
def test_exported_rules_conform(index):
    assert check(0, index) == []


def test_the_referee_notices_a_changed_rule():
    policy = stopwise.train(Wald(), goal="decision", cost=-1, horizon=3, method="greedy", progress=False)
    rule = json.loads(exported(policy, ".json"))
    assert walk_faults(policy, rule, ["low", "high"]) == []
    rule["nodes"][0]["next"]["1"] = rule["nodes"][0]["next"]["0"]
    assert walk_faults(policy, rule, ["low", "high"])
