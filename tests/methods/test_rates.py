"""Training under error rates, judged by exact sums and closed forms."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import rates as benchmark
import torch
from scipy import stats
from support import TINY

import stopwise
from stopwise import StopwiseError, StopwiseWarning
from stopwise.experiments.tracking import Store
from stopwise.methods.rates.calibration import Errors
from stopwise.methods.rates.episodes import Sample
from stopwise.problems.group_sequential import EFFECT, RATES, GroupSequential, group_cost

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stopwise.StopwiseWarning")]


def trained(groups, inflation, **options):
    options = {"cost": group_cost(groups, inflation), "iterations": 6, "episodes": 768, "progress": False} | options
    return stopwise.train(GroupSequential(groups, inflation), goal="decision", rates=RATES, **options)


@pytest.fixture(scope="module")
def policy():
    return trained(3, 1.1)


@pytest.fixture(scope="module")
def delayed():
    return trained(5, 1.1, delay=1, episodes=512)


def reports(policy):
    return stopwise.evaluate(policy, episodes=20, progress=False)["rates"]


@pytest.mark.parametrize(("name", "groups", "delay", "least"), [("policy", 3, 0, 0.666), ("delayed", 5, 1, 0.794)])
def test_the_rates_hold_at_nearly_the_least_size(name, groups, delay, least, request):
    policy = request.getfixturevalue(name)
    level, power, size = benchmark.group_sequential(policy, 1.1 / groups, delay, spacing=0.004)
    assert level <= 0.025 and power >= 0.9 and least - 0.001 < size < least + 0.04
    for report, exact in zip(reports(policy), (level, power), strict=True):
        low, high = report["interval"]
        assert report["held"] and abs(report["achieved"] - exact) < high - low


def test_a_saved_policy_keeps_its_decisions_and_its_rates(policy, tmp_path):
    policy.save(tmp_path / "policy")
    loaded, history = (
        stopwise.load_policy(tmp_path / "policy"),
        (np.zeros((99, 1, 0)), np.linspace(-1, 3, 99)[:, None, None]),
    )
    before, after = policy.decide(*history), loaded.decide(*history)
    assert torch.equal(before.stop, after.stop) and torch.equal(before.action, after.action)
    assert 0 < before.stop.sum() < 99 and reports(loaded) == reports(policy)


def test_readings_that_come_early_change_no_stop(delayed):
    designs, readings = np.zeros((200, 3, 0)), np.random.default_rng(0).normal(0.3, 0.6, (200, 3, 1))
    stops = delayed.decide(designs, readings[:, :2]).stop
    assert 0 < stops.sum() < 200 and torch.equal(delayed.decide(designs, readings).stop, stops)


def test_rates_out_of_reach_are_refused_with_the_power_that_can_be_had():
    with pytest.raises(StopwiseError, match="No rule holds these rates with 3 experiments") as refusal:
        trained(3, 0.5)
    level, power = map(float, re.findall(r"approve ([\d.]+)%", str(refusal.value)))
    assert level == 2.5 and power / 100 == pytest.approx(stats.norm.cdf(EFFECT * math.sqrt(0.5) - 1.96), abs=0.03)


def test_a_rate_that_is_not_shown_to_hold_is_not_reported_as_held():
    """The fixed test only just holds both rates, so no sample can show that it does."""
    with pytest.warns(StopwiseWarning, match="Do not rely on this rate"):
        policy = trained(1, 1.0, iterations=2, episodes=64)
        assert not all(each["held"] for each in reports(policy))
    assert "Do not rely" in stopwise.Campaign(policy).ask().warnings[0]


def test_free_experiments_with_equal_payoffs_are_refused():
    with pytest.raises(StopwiseError, match="Give a cost"):
        trained(3, 1.1, cost=0)


def test_an_error_that_was_never_seen_still_has_an_interval():
    low, high = Errors.of(torch.zeros(640, 1), Sample(None, 640, 2, 32, None)).interval()
    assert low == 0 and high > stats.beta.ppf(0.99, 1, 320)


def test_a_run_reports_and_tracks_its_rates_and_resumes(work, cli):
    command = [
        "train",
        "problem=group_sequential",
        "problem.groups=2",
        "problem.inflation=2",
        *TINY,
        "hydra.run.dir=run",
    ]
    code, out, err = cli(*command)
    assert code == 0 and "approve at most 2.5% at effect = 0: " in out, err
    rates, store = json.loads(Path("run/result.json").read_text())["rates"], Store()
    metrics = store._client.get_run(store.finished_runs()[0].id).data.metrics
    assert [metrics["rates.1.low"], metrics["rates.1.high"]] == rates[1]["interval"]

    Path("run/result.json").unlink()  # as if it had been killed after the last checkpoint
    assert cli(*command, "resume=true")[0] == 0 and json.loads(Path("run/result.json").read_text())["rates"] == rates


def told(policy, *scores):
    campaign = stopwise.Campaign(policy)
    for score in scores:
        campaign.tell(score=score)
    return campaign


def about_rates(advice):
    return [note for note in advice.warnings if "error rates" in note]


def test_equal_payoffs_are_not_said_to_make_an_action_right(policy):
    advice = stopwise.Campaign(policy).ask()
    assert advice.action and advice.chance_wrong is None


def test_a_campaign_that_keeps_to_the_plan_ends_in_the_policys_action(policy):
    for scores in [0.65, 0.65, 0.70], [0.65, 0.65, 1.2], [1.9]:
        advice, decision = told(policy, *scores).ask(), policy.decide(np.zeros((len(scores), 0)), np.c_[scores])
        assert advice.stop and advice.action == ["approve", "abandon"][decision.action] and not about_rates(advice)


@pytest.mark.parametrize(
    ("scores", "how"),
    [
        ([1.9, 0.5], "comes after a STOP"),
        ([0.65, 0.65, 0.65, 0.65], "comes after the horizon"),
        (["pending", 0.65], "before a result that the plan waits for"),
        ([None], "has a missing reading"),
    ],
)
def test_a_campaign_that_leaves_the_plan_is_told(policy, scores, how):
    (note,) = about_rates(told(policy, *scores).ask())
    assert how in note and "no longer apply" in note


def test_a_delayed_stop_stands_once_its_pending_result_has_come(delayed):
    campaign = told(delayed, 1.9)
    assert len(campaign.ask().designs) == 1
    row = campaign.tell(score="pending")
    assert campaign.ask().stop and campaign.ask().provisional
    campaign.complete(row, score=-0.9)
    assert campaign.ask().stop and not about_rates(campaign.ask())


def test_another_design_leaves_the_plan():
    rates = [stopwise.Rate("approve", {"control": 0.1, "treatment": 0.9}, at_least=0.6)]
    rates.append(stopwise.Rate("approve", {"control": 0.5, "treatment": 0.5}, at_most=0.4))
    options = {"horizon": 4, "cost": -1, "iterations": 3, "episodes": 64, "progress": False}
    policy = stopwise.train(benchmark.TwoArms(), goal="decision", rates=rates, **options)
    ends = benchmark.two_arm_ends(policy)
    assert benchmark.two_arms(ends, (0.1, 0.9))[0] >= 0.6 and benchmark.two_arms(ends, (0.5, 0.5))[0] <= 0.4
    advised = stopwise.Campaign(policy).ask().design["arm"]
    for arm in "control", "treatment":
        campaign = stopwise.Campaign(policy)
        campaign.tell(arm=arm, response=1)
        assert any("another design" in note for note in about_rates(campaign.ask())) == (arm != advised)
