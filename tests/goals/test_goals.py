"""Goals from end to end: training, evaluation, advice, and bad input."""

import math

import pytest
import torch
from scipy import stats
from support import Decay, Launch, held_out, problem_of
from torch import distributions as D

import stopwise
from stopwise.problems.best_arm import BestArm
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.wald import Wald


def train(problem, **options):
    return stopwise.train(problem, progress=False, **options)


def evaluate(policy, episodes, **options):
    return stopwise.evaluate(policy, episodes=episodes, progress=False, **options)


@pytest.fixture(scope="module")
def launch():
    """Four readings, whatever they say, since they are free."""
    return train(Launch(1000.0), goal="decision", method="random", horizon=4)


@pytest.mark.slow
def test_planning_crosses_a_plateau_that_stops_greedy():
    result = evaluate(train(Wald(), goal="decision", cost=-1, horizon=20, iterations=10), 1000)
    assert result["regret"] < 0.15 and result["greedy_utility"] == pytest.approx(-41, abs=0.01)
    assert result["optimum_gap"] == pytest.approx(result["regret"], abs=0.02 + 3 * result["utility_se"])
    assert result["gain_over_greedy"] == pytest.approx(result["utility"] + 41, abs=4 * result["gain_over_greedy_se"])
    assert result["experiments_saved"] > 3


@pytest.mark.slow
def test_the_best_of_two_arms():
    result = held_out(train(BestArm(2), goal="decision", cost=-0.005, horizon=8, iterations=8), 600).result
    assert result["regret"] < 0.001 and result["utility"] == pytest.approx(result["optimum"], abs=0.003)


@pytest.mark.parametrize(("cost", "stage"), [(-0.01, 3), (-0.04, 2), (-9.5, 0)])
@pytest.mark.parametrize("method", ["tuned", "greedy"])
@pytest.mark.slow
def test_variance_stops_where_the_closed_form_does(method, cost, stage):
    policy = train(LinearGaussian(), goal="variance", cost=cost, horizon=5, method=method, iterations=4, episodes=48)
    result = held_out(policy, 64).result
    assert result["mean_stop"] == result["optimum_mean_stop"] == stage
    assert result["utility"] == pytest.approx(-9 / (1 + 81 * stage) + cost * stage, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("worth", "stage"), [(None, 3), (50.0, 3), (2.0, 0)])
@pytest.mark.parametrize("method", ["tuned", "greedy"])
def test_precision_stops_at_the_target_or_gives_up(method, worth, stage):
    """The sd is 0.235 after two readings, and 0.192 after three."""
    goal = stopwise.Precision({"theta": 0.2}, worth)
    result = held_out(
        train(LinearGaussian(), goal=goal, cost=-1, horizon=5, method=method, iterations=6, episodes=128), 32
    ).result
    assert result["mean_stop"] == stage and result["target_met_share"] == bool(stage)
    assert result["utility"] == pytest.approx(bool(stage) * (worth or 0) - stage)
    assert any("target is met in only 0%" in note for note in result["warnings"]) == (not stage)


@pytest.mark.slow
def test_a_campaign_stops_exactly_when_a_quantitys_target_is_met(tmp_path):
    class HalfLife(Decay):
        def quantities(self, theta):
            return {"half_life": math.log(2) / theta["rate"]}

    policy = train(HalfLife(), goal=stopwise.Precision({"half_life": 0.03}), method="greedy", horizon=20)
    campaign = stopwise.Campaign(policy, tmp_path / "m.csv")
    while not (advice := campaign.ask()).stop:
        assert advice.targets["half_life"]["sd"] > 0.03
        campaign.tell(**advice.design, signal=3 * math.exp(-advice.design["time"]))
    assert advice.reason == "the target is met" and 2 < advice.stage < 20
    assert advice.targets == {
        "half_life": {"sd": pytest.approx(float(advice.posterior.sd["half_life"])), "target": 0.03}
    }
    assert advice.targets["half_life"]["sd"] <= 0.03


@pytest.mark.parametrize("method", ["tuned", "greedy", "random", "paper", "sac"])
@pytest.mark.parametrize("goal", ["decision", "variance", "precision"])
@pytest.mark.slow_except(
    "decision-tuned",
    "decision-random",
    "variance-greedy",
    "variance-paper",
    "variance-random",
    "precision-greedy",
    "precision-random",
)
def test_every_method_in_any_unit_and_saved(goal, method, tmp_path):
    def trained(unit):
        goals = {
            "decision": "decision",
            "variance": stopwise.Variance({"effect": unit}),
            "precision": stopwise.Precision({"effect": 0.6}, 0.1 * unit),
        }
        options = {"cost": -0.01 * unit, "method": method, "horizon": 3, "iterations": 2, "episodes": 32}
        return train(Launch(unit, 1.0), goal=goals[goal], **options)

    trained(1e6).save(tmp_path)
    readings = torch.linspace(-2, 3, 21)[:, None, None]
    plain, scaled = (
        each.decide(torch.zeros(21, 1, 0), readings) for each in (trained(1), stopwise.load_policy(tmp_path))
    )
    assert torch.equal(plain.stop, scaled.stop) and plain.design.shape == (21, 0)
    assert torch.allclose(plain.expected_gain, scaled.expected_gain / 1e6, rtol=1e-3, atol=1e-5)


@pytest.mark.usefixtures("approximate")
def test_advice_names_the_action_its_payoff_and_the_chance_that_it_is_wrong(launch, tmp_path):
    campaign = stopwise.Campaign(launch, tmp_path / "m.csv")
    assert (campaign.ask().action, campaign.ask().design) == ("abandon", {})
    campaign.tell(y=9.0)
    advice = campaign.ask()
    assert advice.action == "launch" and advice.expected_payoff == pytest.approx(450, rel=1e-3)
    assert advice.chance_wrong == pytest.approx(stats.norm.cdf(0, 0.45, math.sqrt(0.9)), abs=1e-3)


@pytest.mark.slow
def test_a_fixed_size_study_has_its_closed_form(launch):
    result, spread = evaluate(launch, 4000), math.sqrt(4 / 13)  # the sd of the final posterior mean
    payoff = 1000 * (spread * stats.norm.pdf(0.5 / spread) - 0.5 * stats.norm.sf(0.5 / spread))
    assert result["utility"] == pytest.approx(payoff, abs=3 * result["utility_se"]) and result["utility_se"] < 2
    assert result["action_shares"]["launch"] == pytest.approx(stats.norm.sf(0.5 / spread), abs=0.02)
    assert (result["matching_fixed_size"], result["experiments_saved"]) == pytest.approx((4, 0))


@pytest.mark.parametrize("effect", [-0.5, 0.0, 2.0])
@pytest.mark.slow
def test_a_fixed_truth_gives_the_error_rate_and_the_power(launch, effect):
    result, launched = evaluate(launch, 3000, truth={"effect": effect}), stats.norm.sf(4.5 / 4, effect, 1.5)
    assert result["action_shares"]["launch"] == pytest.approx(launched, abs=0.025)
    assert result["wrong_share"] == pytest.approx(launched if effect < 0 else bool(effect) * (1 - launched), abs=0.025)
    assert result["utility"] == pytest.approx(1000 * effect * launched, abs=3 * result["utility_se"] + 1e-9)
    assert result["truth"] == {"effect": effect} and not result["warnings"]


def test_a_truth_that_is_wrong_or_unexpected(launch):
    for truth, message in ({"efect": 0}, "no parameter"), ({"effect": math.nan}, "finite"), ({"effect": [1, 2]}, "one"):
        with pytest.raises(stopwise.StopwiseError, match=message):
            evaluate(launch, 10, truth=truth)
    wald = train(Wald(), goal="decision", method="greedy", horizon=2)
    for policy, truth in (launch, {"effect": 12}), (wald, {"chance": 0.5}):
        with pytest.warns(stopwise.StopwiseWarning, match="outside the prior"):
            evaluate(policy, 10, truth=truth)
    with pytest.raises(stopwise.StopwiseError, match="not defined at the truth"):
        evaluate(wald, 10, truth={"chance": 1.5})


def toy(**hooks):
    return problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"], 1.0)}, **hooks)


@pytest.mark.parametrize(
    ("hooks", "goal", "message"),
    [
        ({}, "decision", "has no `payoffs`"),
        ({"payoffs": lambda self, t: {"go": t["a"]}}, "decision", "two or more"),
        ({"payoffs": lambda self, t: {"go": t["a"].log(), "no": 0}}, "decision", "'go' is nan at a=-"),
        ({"payoffs": lambda self, t: {"go": t["a"], "no": -math.inf}}, "decision", "'no' is -inf"),
        ({"payoffs": lambda self, t: [t["a"], 0]}, "decision", "must return a dict"),
        ({"payoffs": lambda self, t: {"go": t["a"] - t["a"].mean(), "no": 0}}, "decision", "shape of its batch"),
        ({"payoffs": lambda self, t: {"go": t["a"] ** 2 + 1, "no": 0}}, "decision", "'go'"),
        ({"quantities": lambda self, t: {"a": t["a"]}}, "variance", "both a parameter and a quantity"),
        ({}, "precision", "goal.targets"),
        ({}, stopwise.Precision({"b": 0.1}), "neither a parameter nor"),
        ({}, stopwise.Variance({"b": 1}), "neither a parameter nor"),
        ({}, "accuracy", "unknown"),
    ],
)
def test_bad_goals_are_refused_before_training(hooks, goal, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        train(toy(**hooks), goal=goal)


def test_a_variance_that_may_be_infinite_is_flagged():
    with pytest.warns(stopwise.StopwiseWarning, match="may be infinite"):
        train(toy(quantities=lambda self, t: {"q": 1 / t["a"]}), goal=stopwise.Variance({"q": 1}), method="greedy")


def test_a_helper_that_only_shares_a_hooks_name_is_left_alone():
    with pytest.warns(stopwise.StopwiseWarning, match="is not used"):
        assert list(stopwise.posterior(toy(quantities=lambda self, x, y: x), [], []).mean) == ["a"]


def test_posteriors_report_quantities():
    problem = toy(quantities=lambda self, t: {"growth": t["a"].exp(), "pair": torch.stack([t["a"], 2 * t["a"]], -1)})
    found, exact = stopwise.posterior(problem, [[0.5]], [[1.0]]), stats.lognorm(math.sqrt(0.5), scale=math.exp(0.5))
    assert [float(found.mean["growth"]), float(found.sd["growth"])] == pytest.approx(
        [exact.mean(), exact.std()], rel=0.01
    )
    assert torch.stack(found.interval(0.9)["growth"]).tolist() == pytest.approx(exact.interval(0.9), rel=0.01)
    assert found.mean["pair"].tolist() == pytest.approx([0.5, 1.0], abs=1e-3) and found.sample(3)["pair"].shape == (
        3,
        2,
    )


def test_a_policy_is_refused_once_its_payoffs_change(launch, tmp_path):
    launch.save(tmp_path)
    with pytest.raises(stopwise.StopwiseError, match="payoffs|launch"):
        stopwise.load_policy(tmp_path, problem=Launch(900.0))
