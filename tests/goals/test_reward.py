"""Rewards during the study, against closed forms and dynamic programs."""

import functools
import math

import pytest
import torch
from support import held_out
from torch.distributions import Bernoulli, Normal, Uniform

import stopwise
from stopwise.campaign.advice import status_rows
from stopwise.diagnostics.stop_audit import audit_stops
from stopwise.evaluation.summary import summary
from stopwise.policy.policy import controller_of
from stopwise.policy.stopping import stops_in
from stopwise.problems.bandit import Bandit
from stopwise.process.episodes import simulate, stopping_stage


class Venture(stopwise.Problem):
    """One arm, which earns 1 for a success and always costs `fee`."""

    prior = {"rate": Uniform(0.0, 1.0)}

    def __init__(self, fee=0.55):
        self.fee = fee

    def likelihood(self, theta, design, state):
        return {"success": Bernoulli(theta["rate"])}

    def reward(self, theta, design, state):
        return theta["rate"] - self.fee


class Dose(stopwise.Problem):
    """A reading of effect × dose, which earns `level` + `slope` × effect × dose."""

    prior = {"effect": Normal(0.0, 1.0)}
    designs = {"dose": stopwise.Interval(0.0, 1.0)}

    def __init__(self, level=0.0, slope=1.0):
        self.level, self.slope = level, slope

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["effect"] * design["dose"], 1.0)}

    def reward(self, theta, design, state):
        return self.level + self.slope * theta["effect"] * design["dose"]

    def payoffs(self, theta):
        return {"launch": theta["effect"], "abandon": 0.0}


def greedy(problem, **options):
    return stopwise.train(problem, **{"goal": "reward", "method": "greedy", "horizon": 4, "progress": False} | options)


def with_reward(formula, base=Dose):
    return type("Toy", (base,), {"reward": lambda self, theta, design, state: formula(theta, design, state)})()


def bandit_values(horizon, arms, fee=0.0, weight=lambda stage: 1.0):
    """The values of each arm and of stopping, from each arm's counts of failures and successes."""

    @functools.cache
    def values(counts):
        if (stage := sum(map(sum, counts))) == horizon:
            return [0.0]
        found = []
        for arm, (lost, won) in enumerate(counts):
            rate = (won + 1) / (lost + won + 2)
            after = [
                max(values((*counts[:arm], each, *counts[arm + 1 :]))) for each in ((lost + 1, won), (lost, won + 1))
            ]
            found.append(weight(stage) * (rate - fee) + (1 - rate) * after[0] + rate * after[1])
        return [*found, 0.0]

    return values, ((0, 0),) * arms


def shortfall(policy, values, start, count=200):
    """The mean sum of what each of the policy's choices loses."""
    controller = controller_of(policy)
    episodes = simulate(controller.decision_problem, controller.propose, count, "shortfall", 0)
    stops, total = stopping_stage(stops_in(episodes, controller.stopping)), 0.0
    for arms, readings, stop in zip(episodes.designs.sum(-1), episodes.observations[..., 0], stops, strict=True):
        counts = [list(each) for each in start]
        for arm, reading in zip(arms[:stop].long().tolist(), readings[:stop].long().tolist(), strict=True):
            options = values(tuple(map(tuple, counts)))
            total += max(options) - options[arm]
            counts[arm][reading] += 1
        total += max(values(tuple(map(tuple, counts))))
    return total / count


@pytest.fixture(scope="module")
def bandit():
    return greedy(Bandit(), horizon=8, cost=-0.1)


def test_greedy_takes_the_arm_with_the_best_posterior_mean(bandit):
    generator = torch.Generator().manual_seed(0)
    arms, wins = torch.randint(2, (2, 30, 5, 1), generator=generator).float()
    means = torch.cat([((wins * on).sum(1) + 1) / (on.sum(1) + 2) for on in (1 - arms, arms)], 1)
    decision = bandit.decide(arms, wins)
    assert torch.allclose(means.gather(1, decision.design.long())[:, 0], means.amax(1))
    assert torch.allclose(decision.expected_gain.float(), means.amax(1) - 0.1, atol=2e-3)


def test_advice_has_the_rewards_apart_from_the_costs(bandit, tmp_path):
    campaign = stopwise.Campaign(bandit, tmp_path / "m.csv")
    for arm, success in (0, 1), (0, 1), (1, 0):
        campaign.tell(arm=arm, success=success)
    campaign.tell(arm=0, success="pending")
    advice = campaign.ask()
    assert advice.cost == pytest.approx(-0.4) and advice.rewards == pytest.approx(3 * 3 / 4 + 1 / 3, abs=5e-3)
    assert advice.design == {"arm": 0} and advice.expected_gain == pytest.approx(3 / 4 - 0.1, abs=2e-3)
    assert dict(status_rows(advice))["expected rewards so far"].startswith("2.58") and not advice.warnings


def test_results_at_a_truth_have_the_rewards_truly_earned(bandit):
    result = stopwise.evaluate(bandit, truth={"rate_0": 0.9, "rate_1": 0.9}, episodes=40, progress=False)
    assert result["rewards"] == pytest.approx(0.9 * result["mean_stop"], rel=1e-5)
    assert result["cost"] == pytest.approx(-0.1 * result["mean_stop"], rel=1e-5)
    assert result["utility"] == pytest.approx(result["rewards"] + result["cost"]) and result["payoff"] == 0
    assert "rewards, cost" in summary(result, "") and "experiments_saved" not in result


def test_the_control_variate_keeps_the_mean_at_every_fixed_horizon():
    result = held_out(greedy(Venture(fee=0.4), horizon=2), 1000).result
    # After a failure the mean rate is 1/3, so it stops; after a success it is 2/3.
    assert result["rewards"] == pytest.approx(0.1 + (2 / 3 - 0.4) / 2, abs=4 * result["rewards_se"])
    assert result["rewards_se"] < 0.007  # It would be 0.014 without the control variate.
    assert result["fixed_horizon_utilities"] == pytest.approx([0, 0.1, 0.2], abs=0.03)


@pytest.mark.parametrize("belief", ["gaussian", pytest.param("grid", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("goal", "gain"),
    [
        ("reward", 0.0),
        ("information", math.log(1.5) / 2),
        ("variance", 1 / 2 - 1 / 3),
        ("decision", 6**-0.5 * (math.exp(-3) / math.sqrt(2 * math.pi) - 6**0.5 * math.erfc(3**0.5) / 2)),
    ],
)
def test_rewards_add_to_each_goal(goal, gain, belief):
    # After this reading the effect is N(1, 1/2).
    decision = greedy(Dose(level=-0.2), goal=goal, belief=belief, cost=-0.3).decide([[1.0]], [[2.0]])
    assert float(decision.design) == pytest.approx(1, abs=1e-3)
    assert float(decision.expected_gain) == pytest.approx(gain + 1 - 0.2 - 0.3, abs=5e-3)


def test_a_harm_stops_a_study_that_would_otherwise_go_on():
    assert not greedy(Dose(level=-0.1, slope=0.0), goal="information").decide([[1.0]], [[2.0]]).stop
    assert greedy(Dose(level=-0.3, slope=0.0), goal="information").decide([[1.0]], [[2.0]]).stop


def test_a_reward_that_jumps_is_no_staircase_in_the_design():
    policy = greedy(with_reward(lambda t, d, s: d["dose"] * (t["effect"] > 2 * d["dose"])), belief="grid")
    doses = torch.linspace(0, 1, 1001)
    earned = doses * Normal(1.0, 0.5**0.5).cdf(2 - 2 * doses)  # By symmetry, P(effect > x) is the cdf at 2 - x.
    decision = policy.decide([[1.0]], [[2.0]])
    assert float(earned[round(1000 * float(decision.design))]) > 0.995 * float(earned.max())
    assert float(decision.expected_gain) == pytest.approx(float(earned.max()), rel=0.01)


def test_the_search_climbs_to_the_peak_of_a_reward_that_pays():
    class Blend(Dose):
        designs = {name: stopwise.Interval(0.0, 1.0) for name in ("dose", "salt", "heat")}

        def reward(self, theta, design, state):
            return 5 - sum((each - 0.37) ** 2 for each in design.values()) + 0 * theta["effect"]

    assert (greedy(Blend(), cost=-0.1).decide([[1.0] * 3], [[0.0]]).design - 0.37).abs().max() < 0.02


def test_a_rare_loss_is_warned_of_and_still_counts_on_real_data():
    with pytest.warns(stopwise.StopwiseWarning, match="rarest"):
        policy = greedy(with_reward(lambda t, d, s: 0.3 - 1000.0 * (t["effect"] > 3.2)))
    assert policy.decide([[0.0]], [[0.0]]).stop  # The loss has a chance of 0.0007.


@pytest.mark.parametrize("worth", [None, pytest.param(5.0, marks=pytest.mark.slow)])
def test_a_precision_that_is_met_goes_on_only_while_that_pays(worth):
    policy = greedy(Dose(), goal=stopwise.Precision({"effect": 0.8}, worth), cost=-0.1, horizon=3)
    decision = policy.decide([[[1.0]], [[1.0]]], [[[2.0]], [[-2.0]]])
    assert decision.stop.tolist() == [False, True] and float(decision.design[0]) == pytest.approx(1, abs=1e-3)


def test_a_precision_is_pursued_at_a_loss_unless_pending_readings_will_meet_it():
    policy = greedy(Dose(level=-1.0, slope=0.0), goal=stopwise.Precision({"effect": 0.65}))
    assert not policy.decide([[1.0]], [[0.0]]).stop
    assert policy.decide([[1.0], [1.0]], [[0.0]]).stop


@pytest.mark.parametrize(("level", "share"), [(0.5, 1.0), (-0.5, 0.0)])
def test_the_audit_of_stops_counts_rewards(level, share):
    # The gain is 0.2, so a stop is false with the reward and right with the harm, and the other way round without.
    policy = greedy(Dose(level, slope=0.0), goal="information", cost=-0.4 if level > 0 else -0.05)
    problem = controller_of(policy).decision_problem
    history = problem.model.replay(torch.ones(1, 2, 1), torch.zeros(1, 2, 1))
    assert audit_stops(problem, problem.belief, history, torch.tensor([1]), "a")["false_stop_share"] == share


def test_a_threshold_counts_the_rewards_so_far():
    policy = greedy(Dose(level=1.0, slope=0.0), cost=-0.1, stopping={"threshold": 1.5})
    assert [bool(policy.decide([[1.0]] * count, [[0.0]] * count).stop) for count in (1, 2)] == [False, True]


def test_an_episode_that_runs_nothing_earns_nothing():
    class Once(Venture):
        def allowed(self, design, state):
            return torch.tensor(state["stage"] < 1)

    evaluation = held_out(greedy(Once(fee=-1.0), horizon=3), 20)
    assert (evaluation.scores.earned[:, 1:].diff() == 0).all() and (evaluation.episodes.earned[:, 1:].diff() == 0).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda t, d, s: t["effect"].log(), r"Toy.reward.* is nan at effect=-"),
        (lambda t, d, s: torch.tensor(math.inf if s["stage"] == 2 else 0.0), "is inf at .* stage 2"),
        (lambda t, d, s: t["effect"] - t["effect"].max(), "shape of its batch"),
        (lambda t, d, s: Normal(t["effect"], 1.0), "one number for each"),
        (lambda t, d, s: None, "one number for each"),
        (lambda t, d, s: t["efect"], "That name is unknown"),
    ],
)
def test_a_faulty_reward_is_refused(formula, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        greedy(with_reward(formula))


def test_the_goal_needs_a_reward():
    with pytest.raises(stopwise.StopwiseError, match="has no `reward`"):
        greedy(type("Plain", (Dose,), {"reward": stopwise.Problem.reward})())


def test_a_saved_policy_notices_a_changed_reward(tmp_path):
    greedy(Dose()).save(tmp_path / "policy")
    assert not stopwise.load_policy(tmp_path / "policy").decide([[1.0]], [[2.0]]).stop
    with pytest.raises(stopwise.StopwiseError, match="its reward gives other values"):
        stopwise.load_policy(tmp_path / "policy", problem=Dose(slope=1.1))


@pytest.mark.slow
def test_training_finds_a_study_whose_first_experiments_lose(tmp_path):
    values, start = bandit_values(20, 1, fee=0.55)
    assert shortfall(greedy(Venture(), horizon=20), values, start) > 1  # Greedy never starts.
    policy = stopwise.train(Venture(), goal="reward", horizon=20, iterations=5, episodes=128, progress=False)
    policy.save(tmp_path / "policy")
    assert shortfall(stopwise.load_policy(tmp_path / "policy"), values, start) < 0.02


@pytest.mark.slow
def test_training_weighs_learning_against_earning_when_rewards_depend_on_the_stage():
    def weight(stage):
        return 1.0 if stage >= 6 else 0.05

    problem = with_reward(lambda t, d, s: weight(s["stage"]) * Bandit().reward(t, d, s), Bandit)
    values, start = bandit_values(10, 2, weight=weight)
    policy = stopwise.train(problem, goal="reward", horizon=10, iterations=5, episodes=128, progress=False)
    assert shortfall(policy, values, start) < shortfall(greedy(problem, horizon=10), values, start) / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"goal": "information", "batch": 2},
        {"goal": "decision", "delay": 1},
        {"goal": stopwise.Precision({"effect": 0.9})},
        {"method": "paper", "iterations": 30},
        {"method": "sac", "iterations": 6},
    ],
    ids=["information", "decision", "precision", "paper", "sac"],
)
def test_experiments_that_pay_for_themselves_are_all_run(options):
    settings = {"goal": "reward", "horizon": 3, "cost": -1.0, "iterations": 2, "episodes": 64} | options
    result = held_out(stopwise.train(Dose(level=3.0, slope=0.0), **settings, progress=False), 20).result
    assert result["mean_stop"] == 3 and result["rewards"] == pytest.approx(9) and result["cost"] == pytest.approx(-3)
