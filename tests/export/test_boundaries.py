"""`stopwise export` for one Gaussian statistic."""

import csv
import io
import json
import math

import numpy as np
import pytest
from conformance.export import exported, tables_of
from scipy import optimize, stats
from support import Launch
from torch.distributions import Normal

import stopwise


class Uneven(Launch):
    def likelihood(self, theta, design, state):
        stage = state["stage"]
        return {"y": Normal((-2) ** stage * theta["effect"] + 10 * stage, 3.0 + stage)}


class TwoSided(Launch):
    prior = {"effect": Normal(0.0, 1.0)}

    def payoffs(self, theta):
        return {"up": theta["effect"] - 1, "same": 0.0, "down": -theta["effect"] - 1}


def trained(problem, horizon, **options):
    options = {"goal": "decision", "method": "greedy", "cost": -0.003} | options
    return stopwise.train(problem, horizon=horizon, progress=False, **options)


def test_greedys_boundaries_are_where_one_reading_pays_for_itself():
    _, *looks = json.loads(exported(trained(Launch(), 3), ".json"))["looks"]
    for count, look in enumerate(looks, 1):
        variance = 1 / (1 + count / 9)
        move = variance / math.sqrt(variance + 9)  # the sd of the posterior mean's next change

        def net_gain(mean, move=move):
            return move * stats.norm.pdf(mean / move) - mean * stats.norm.sf(mean / move) - 0.003

        means = np.array([-1, 1]) * optimize.brentq(net_gain, 0, 2) if count < 3 else np.zeros(1)
        expected = (means / variance + 0.5) * 9 / count
        assert [region["high"] for region in look["regions"][:-1]] == pytest.approx(expected, abs=2e-3)
        assert look["regions"][0]["z_high"] == pytest.approx(expected[0] * math.sqrt(count) / 3, abs=2e-3)
        assert [region["action"] for region in look["regions"]] == ["abandon", *[None] * (count < 3), "launch"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "timing"), [(Uneven(), {}), (TwoSided(noise=1.0), {}), (Launch(), {"batch": 2, "delay": 1})]
)
def test_the_boundaries_give_the_policys_decisions(problem, timing):
    policy, random = trained(problem, 5, **timing), np.random.default_rng(0)
    rule, actions = json.loads(exported(policy, ".json")), list(problem.payoffs({"effect": 0.0}))
    weights, offsets = np.array(rule["weights"]), np.array(rule["offsets"])
    readings, seen = offsets + random.normal(0, 4, (100, 5)), set()
    for look in rule["looks"][1:]:
        count = look["readings"]
        decision = policy.decide(np.zeros((100, look["started"], 0)), readings[:, :count, None])
        estimates = (readings - offsets)[:, :count] @ weights[:count] / look["information"]
        for row, place in enumerate(np.searchsorted([each["high"] for each in look["regions"][:-1]], estimates)):
            region = look["regions"][place]
            assert look["final"] or bool(decision.stop[row]) == (region["start"] == 0)
            is_over = not region["start"] and count == look["started"]
            assert region["action"] == (actions[decision.action[row]] if is_over else None)
            seen.add(region["action"])
    assert seen == {None, *actions}


@pytest.mark.slow
def test_the_table_and_the_page_hold_the_same_boundaries():
    policy = trained(Launch(), 2)
    rows = list(csv.DictReader(io.StringIO(exported(policy, ".csv"))))
    assert (rows[-1]["readings"], rows[-1]["action"], rows[-1]["high"]) == ("2", "launch", "")
    assert float(rows[-1]["low"]) == pytest.approx(2.25, abs=1e-3)
    (header, _, by_estimate), (_, _, by_z), *_ = tables_of(exported(policy, ".html", "effect=0,1", episodes=20))
    assert header[2:] == ["Stop: abandon", "Continue", "Stop: launch"]
    assert (by_estimate[2:], by_z[2:]) == (["below 2.250", "–", "above 2.250"], ["below 1.061", "–", "above 1.061"])


def test_particles_and_very_many_looks_are_refused():
    with pytest.raises(stopwise.StopwiseError, match="particles depend on the order"):
        exported(trained(Launch(), 2, belief={"particles": 64}), ".json")
    with pytest.raises(stopwise.StopwiseError, match="400 looks"):
        exported(trained(Launch(), 400), ".json")
