import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import nbinom, norm
from support import Launch
from torch.distributions import Bernoulli, Beta, Gamma, Laplace, Normal, Poisson, Uniform

import stopwise
from stopwise.goals.base import Goal
from stopwise.policy.policy import controller_of
from stopwise.problems import group_sequential, phase_two
from stopwise.problems.bandit import Bandit
from stopwise.problems.best_arm import BestArm
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.wald import Wald


def solved(problem, **settings):
    return stopwise.train(problem, **{"method": "exact", "goal": "decision", "progress": False} | settings)


def optimum(policy):
    return controller_of(policy).designer.utility


class Coin(stopwise.Problem):
    prior = {"chance": Uniform(0.0, 1.0)}

    def likelihood(self, theta, design, state):
        return {"heads": Bernoulli(theta["chance"])}


@functools.cache
def bandit_value(left, counts):
    """The successes still to come, given each arm's successes and failures."""
    return max(pull_value(left, counts, arm) for arm in range(len(counts))) if left else 0.0


def pull_value(left, counts, arm):
    won, lost = counts[arm]
    after = [
        bandit_value(left - 1, (*counts[:arm], each, *counts[arm + 1 :])) for each in ((won + 1, lost), (won, lost + 1))
    ]
    return ((won + 1) * (1 + after[0]) + (lost + 1) * after[1]) / (won + lost + 2)


@pytest.fixture(scope="module")
def bandit():
    return solved(Bandit(3), goal="reward", horizon=6)


def test_exchangeable_arms_keep_their_names_in_any_history(bandit, tmp_path):
    bandit.save(tmp_path / "policy")
    assert optimum(bandit) == pytest.approx(bandit_value(6, ((0, 0),) * 3), abs=1e-10)
    rng = np.random.default_rng(0)
    arms, successes = rng.integers(3, size=(60, 3)), rng.integers(2, size=(60, 3))
    decision = stopwise.load_policy(tmp_path / "policy").decide(arms[..., None], successes[..., None])
    for pulled, won, design, gain in zip(arms, successes, decision.design, decision.expected_gain, strict=True):
        counts = tuple((won[pulled == arm].sum(), (1 - won[pulled == arm]).sum()) for arm in range(3))
        values = np.array([pull_value(3, counts, arm) for arm in range(3)])
        assert int(design) == np.argmax(values > values.max() - 1e-9)  # the first of the best
        assert float(gain) == pytest.approx(values.max(), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*a missing reading")
def test_a_campaign_with_a_missing_reading_is_solved_again(bandit, tmp_path):
    (tmp_path / "rows.csv").write_text("arm,success\n0,0\n1,\n2,1\n")
    advice = stopwise.Campaign(bandit, tmp_path / "rows.csv").ask()
    assert advice.design == {"arm": 2}
    assert advice.expected_gain == pytest.approx(bandit_value(3, ((0, 1), (0, 0), (1, 0))), rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*a missing reading")
def test_readings_out_of_order_and_a_table_that_no_longer_fits(bandit, tmp_path):
    campaign = stopwise.Campaign(bandit, tmp_path / "rows.csv")
    campaign.tell(arm=0, success="pending")
    campaign.tell(arm=1, success=0)
    # The next arm is chosen before the pending reading comes, which is a success with probability 1/2.
    later = [[pull_value(4, (first, (0, 1), (0, 0)), arm) for arm in range(3)] for first in ((1, 0), (0, 1))]
    assert campaign.ask().expected_gain == pytest.approx(np.mean(later, 0).max(), rel=1e-5)
    policy = solved(Bandit(4), goal="reward", horizon=9, method={"exact": 0.001})
    with pytest.warns(stopwise.StopwiseWarning, match="left its exact policy's table.*one experiment ahead"):
        assert int(policy.decide([[3], [0]], [[1], [math.nan]]).design) == 3


@pytest.mark.slow
def test_an_evaluation_finds_no_regret():
    result = stopwise.evaluate(solved(BestArm(3), cost=-0.001, horizon=6), episodes=200, progress=False)
    assert result["regret"] == 0 and abs(result["optimum_gap"]) < 4 * result["utility_se"] + 1e-3


@pytest.mark.slow
def test_the_published_bandit():
    assert optimum(solved(Bandit(), goal="reward")) == pytest.approx(38.562343, abs=5e-7)


@pytest.mark.slow
def test_a_vector_of_arms_and_an_unbounded_count():
    class Arms(Bandit):
        def __init__(self):
            self.prior, self.designs = {"rate": Beta(torch.ones(2), torch.ones(2))}, {"arm": stopwise.Choice([0, 1])}

        def _rate(self, theta, design):
            return torch.where(design["arm"] == 0, theta["rate"][..., 0], theta["rate"][..., 1])

    class Counts(stopwise.Problem):
        prior = {"rate": Gamma(4.0, 2.0)}

        def likelihood(self, theta, design, state):
            return {"count": Poisson(theta["rate"])}

        def payoffs(self, theta):
            return {"act": theta["rate"] - 2, "wait": 0.0}

    assert optimum(solved(Arms(), goal="reward", horizon=8)) == pytest.approx(bandit_value(8, ((0, 0),) * 2), abs=1e-7)
    totals = np.arange(200)
    expected = nbinom.pmf(totals, 4, 2 / 5) @ np.maximum((4 + totals) / 5 - 2, 0)
    assert optimum(solved(Counts(), horizon=3)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_fixed_size_a_precision_and_a_goal_of_ones_own():
    class Brier(Goal):
        name = "brier"

        def functions(self, theta):
            return [theta["chance"] > 0.5]

        def utility(self, means):
            return -means[..., 0] * (1 - means[..., 0])

    assert optimum(solved(Wald(), cost=-1, horizon=20, stopping=1)) == pytest.approx(-41)
    assert optimum(solved(Coin(), goal=Brier(), horizon=1)) == pytest.approx(-3 / 16, abs=1e-4)
    # Two like tosses leave an sd of 0.194, and otherwise three leave 0.2.
    policy = solved(Coin(), goal=stopwise.Precision({"chance": 0.21}), cost=-1, horizon=6)
    assert controller_of(policy).designer.mean_stop == pytest.approx(2 + 1 / 3)


@pytest.mark.slow
def test_payoffs_that_jump():
    """Naming the better of two coins after one toss is right with probability 2/3."""

    def payoffs(self, theta):
        return {"first": theta["chance_0"] > theta["chance_1"], "second": theta["chance_0"] <= theta["chance_1"]}

    assert optimum(solved(type("Coins", (BestArm,), {"payoffs": payoffs})(2), horizon=1)) == pytest.approx(
        2 / 3, abs=1e-4
    )
    sign = changed(Launch, payoffs=lambda self, theta: {"up": theta["effect"] > -0.5, "down": theta["effect"] <= -0.5})
    right = 0.5 + math.asin(math.sqrt(1 / 2)) / math.pi  # by Sheppard's formula, at the correlation after nine readings
    assert optimum(solved(sign, horizon=9)) == pytest.approx(right, abs=2e-4)


@pytest.mark.slow
def test_earlier_rows_are_the_prior(tmp_path):
    (tmp_path / "earlier.csv").write_text("arm,success\n0,1\n1,0\n0,1\n")
    policy = solved(Bandit(), goal="reward", horizon=5, earlier=tmp_path / "earlier.csv")
    assert optimum(policy) == pytest.approx(bandit_value(5, ((2, 0), (0, 1))), abs=1e-9)


def launch_after(mean, variance, count):
    """What deciding earns after `count` more readings."""
    sd = variance / math.sqrt(variance + 9 / count)
    return mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd)


@pytest.mark.slow
def test_the_launch_with_a_delay():
    policy = solved(Launch(), cost=-0.003, horizon=40, delay=5)
    assert optimum(policy) == pytest.approx(0.0973, abs=6e-5)
    # Readings that come early are used. The last three would all be pending to the end.
    readings = np.linspace(0, 0.3, 7)
    means, variance = (37 * readings - 4.5) / 46, 9 / 46
    gains = np.max([launch_after(means, variance, count) - 0.003 * count for count in (1, 2, 3)], 0) - means.clip(0)
    decision = policy.decide(np.zeros((7, 37, 0)), readings[:, None, None].repeat(37, 1))
    assert decision.expected_gain.tolist() == pytest.approx(gains, abs=0.004)


@pytest.mark.slow
def test_readings_that_come_early_do_not_undo_a_stop_under_rates():
    policy = solved(group_sequential.GroupSequential(), cost=-0.22, rates=group_sequential.RATES, delay=1)
    assert policy.decide([[]] * 3, [[-1.0], [-1.0]]).stop and policy.decide([[]] * 3, [[-1.0], [-1.0], [3.1]]).stop


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*a missing reading")
def test_a_gaussian_batch_and_a_gaussian_campaign_that_left_its_table(tmp_path):
    solved(Launch(), cost=-0.003, horizon=12, batch=12).save(tmp_path / "policy")
    policy = stopwise.load_policy(tmp_path / "policy")
    by_size = [launch_after(-0.5, 1, count) - 0.003 * count for count in range(1, 13)]
    assert optimum(policy) == pytest.approx(max(by_size), abs=1e-5)
    # One reading of 4 has come and one is missing, so that no other will come before the end.
    gain = max(launch_after(-0.05, 0.9, count) - 0.003 * count for count in range(1, 11))
    assert float(policy.decide([[], []], [[4.0], [math.nan]]).expected_gain) == pytest.approx(gain, abs=1e-5)


@pytest.mark.slow
def test_a_rule_on_the_sum_of_gaussian_readings():
    class Submission(Launch):
        initial_state = {"total": 0.0}

        def remember(self, state, outcome):
            return {"total": state["total"] + outcome["y"]}

        def payoffs(self, theta, state):
            return {"submit": theta["effect"] * (state["total"] > 9), "abandon": 0.0}

    sd = math.sqrt(3**2 + 3 * 9)  # of the total of three readings, whose mean is -1.5
    expected = -0.5 * norm.sf(10.5 / sd) + 3 / sd * norm.pdf(10.5 / sd)
    assert optimum(solved(Submission(), horizon=3, stopping="fixed")) == pytest.approx(expected, rel=0.002)


@pytest.mark.slow
def test_a_group_sequential_test_holds_its_rates_at_the_least_size():
    problem, cost = group_sequential.GroupSequential(3), group_sequential.group_cost(3)
    policy = solved(problem, cost=cost, rates=group_sequential.RATES)
    assert optimum(policy) == pytest.approx(-0.666, abs=0.001)
    totals = torch.linspace(-4, 8, 2401, dtype=torch.float64)[:, None, None]
    looks = [policy.decide(torch.zeros(2401, count, 0), (totals / count).expand(-1, count, 1)) for count in (1, 2, 3)]
    for effect, wanted in (0, 0.025), (group_sequential.EFFECT, 0.9):
        scores = np.random.default_rng(0).normal(effect * 1.1 / 3, math.sqrt(1.1 / 3), (3, 200_000)).cumsum(0)
        nearest = ((scores + 4) * 200).round().clip(0, 2400).astype(int)
        first = np.argmax([each.stop.numpy()[at] for each, at in zip(looks, nearest, strict=True)], 0)
        approved = np.choose(first, [each.action.numpy()[at] == 0 for each, at in zip(looks, nearest, strict=True)])
        assert approved.mean() == pytest.approx(wanted, abs=4 * math.sqrt(wanted * (1 - wanted) / 200_000))


@pytest.mark.slow
def test_a_small_trial_gets_the_best_of_all_rules_that_hold_its_rates():
    """With three patients, a rule says of each of six states whether to stop, and of ten whether to approve."""
    rates = [
        stopwise.Rate("approve", {"rate": 0.2}, at_most=0.3),
        stopwise.Rate("approve", {"rate": 0.4}, at_least=0.45),
    ]
    rules = (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    stops, chances = np.pad(rules[:, :6], ((0, 0), (0, 4)), constant_values=1), np.array([0.2, 0.4])[:, None, None]
    going, approved, patients = np.ones((2, len(rules), 1)), 0, 0
    for stage in range(4):
        states = np.arange(stage + 1) + stage * (stage + 1) // 2
        approved = approved + (going * stops[:, states] * rules[:, 6 + states]).sum(2)
        going = going * (1 - stops[:, states])
        patients = patients + going[0].sum(1)
        going = np.pad(going * (1 - chances), ((0, 0), (0, 0), (0, 1))) + np.pad(
            going * chances, ((0, 0), (0, 0), (1, 0))
        )
    least = patients[(approved[0] <= 0.3) & (approved[1] >= 0.45)].min()
    assert optimum(solved(phase_two.PhaseTwo(), horizon=3, rates=rates)) == pytest.approx(-least)


@pytest.mark.slow
def test_rates_out_of_reach_are_refused_with_what_can_be_reached():
    power = norm.sf(norm.isf(0.025) - group_sequential.EFFECT * math.sqrt(0.5))
    with pytest.raises(stopwise.StopwiseError, match=f"No rule can hold.* {100 * power:.2g}(\\.\\d)?% for approve at"):
        solved(group_sequential.GroupSequential(2, 0.5), cost=-0.25, rates=group_sequential.RATES)
    rates = [
        stopwise.Rate("approve", {"rate": 0.2}, at_most=0.1),
        stopwise.Rate("approve", {"rate": 0.4}, at_least=0.15),
    ]
    with pytest.raises(stopwise.StopwiseError, match="unless the study draws lots"):
        solved(phase_two.PhaseTwo(), horizon=1, rates=rates)


def changed(base, **members):
    return type(base.__name__, (base,), members)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "settings", "cause"),
    [
        (BestArm(5), {"horizon": 60, "method": {"exact": 0.5}}, "horizon=60 gives it about .* states.* may use 0.5 GB"),
        (LinearGaussian(), {"goal": "information"}, "continuous reading comes with a choice of design"),
        (changed(Wald, designs={"x": stopwise.Interval(0, 1)}), {"horizon": 2}, "is an Interval"),
        (changed(Wald, conditions={"age": Normal(0.0, 1.0)}), {"horizon": 2}, "its own conditions, age"),
        (changed(Launch, likelihood=lambda self, theta, *_: {"y": Laplace(theta["effect"], 1.0)}), {}, "a Laplace"),
        (Wald(), {"horizon": 2, "stopping": {"threshold": 0}}, "finds the best stops itself"),
        (Coin(), {"goal": stopwise.Precision({"chance": 0.2}), "delay": 1}, "with delay=1, the goal precision"),
    ],
)
def test_a_refusal_names_its_cause(problem, settings, cause):
    with pytest.raises(stopwise.StopwiseError, match=cause):
        solved(problem, **settings)


@pytest.mark.slow
def test_the_command_solves_a_trial_and_advises_it(work, cli):
    rates = "rates=[{action:approve,truth:{rate:0.2},at_most:0.2},{action:approve,truth:{rate:0.4},at_least:0.5}]"
    cli(
        "train", "problem=phase_two", "method=exact", "horizon=6", rates, "evaluation.episodes=100", "hydra.run.dir=run"
    )
    first, second = json.loads(Path("run/result.json").read_text())["rates"]
    assert first["held"] and first["achieved"] <= 0.2 and second["held"] and second["achieved"] >= 0.5
    Path("rows.csv").write_text("response\n" + "0\n" * 5)
    advice = stopwise.Campaign("run/policy", "rows.csv").ask()
    assert advice.stop and advice.action == "abandon"
