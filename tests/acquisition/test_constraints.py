"""`allowed` and `once`, against known optima."""

import math

import numpy as np
import pytest
import torch
from support import held_out, problem_of
from torch.distributions import Normal

import stopwise
from stopwise import Choice, Interval, StopwiseError, StopwiseWarning


class Budget(stopwise.Problem):
    """Each experiment buys precision √effort about `a`, out of a total effort of 3. Even shares are best."""

    prior = {"a": Normal(0.0, 1.0)}
    designs = {"effort": Interval(0.01, 3.0)}
    initial_state = {"left": 3.0}

    def allowed(self, design, state):
        return design["effort"] <= state["left"]

    def advance(self, state, design):
        return {"left": state["left"] - design["effort"]}

    def likelihood(self, theta, design, state):
        undefined_if_forbidden = 0 * (state["left"] - design["effort"]).sqrt()
        return {"y": Normal(theta["a"] + undefined_if_forbidden, 0.5 * design["effort"] ** -0.25)}


def train(problem, method="greedy", **options):
    return stopwise.train(problem, method=method, progress=False, **options)


def spent(evaluation):
    return (evaluation.episodes.designs[..., 0] * (evaluation.episodes.stages < evaluation.stage[:, None])).sum(1)


@pytest.mark.slow
def test_the_default_shares_a_budget_out_where_greedy_spends_it_at_once():
    tuned, greedy = (held_out(train(Budget(), each, horizon=3, episodes=256), 100) for each in ("tuned", "greedy"))
    assert tuned.result["utility"] == pytest.approx(0.5 * math.log(1 + 4 * 3), abs=0.005)
    assert greedy.result["utility"] == pytest.approx(0.5 * math.log(1 + 4 * 3**0.5), abs=0.002)
    assert spent(tuned).min() > 2.998 and spent(tuned).max() <= 3 and greedy.result["mean_stop"] == 1


@pytest.mark.parametrize("method", ["random", "paper", "sac"])
@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.slow_except("particles-random")
def test_no_method_overspends(method, belief):
    policy = train(Budget(), method, horizon=8, cost=-0.01, belief=belief, iterations=2, episodes=32, stopping="fixed")
    evaluation = held_out(policy, 200, contrastive=100)
    assert spent(evaluation).max() <= 3 + 1e-6 and evaluation.stage.min() < 8
    assert evaluation.result["fixed_horizon_utilities"][-1] == pytest.approx(evaluation.result["utility"], abs=1e-4)
    assert float(policy.decide([[2.9]], [[0.0]]).design) <= 0.1


def test_the_stop_says_why_and_a_broken_rule_is_used():
    class Lenient(Budget):
        def likelihood(self, theta, design, state):
            return {"y": Normal(theta["a"], 1.0)}

    campaign = stopwise.Campaign(train(Lenient(), horizon=5))
    campaign.tell(effort=3, y=1)
    advice = campaign.ask()
    assert advice.stop and "`allowed` forbids every design" in advice.reason and not advice.warnings
    campaign.tell(effort=1, y=2)
    with pytest.warns(StopwiseWarning, match="row 2: the design is forbidden"):
        assert float(campaign.ask().posterior.mean["a"]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("allowed", "best"),
    [
        (lambda x, y, z: x + y + z <= 1, 5),
        (lambda x, y, z: x**2 + y**2 + z**2 <= 0.25, 0.5 * 29**0.5),
        (lambda x, y, z: ((x + y + z - 1).abs() < 1e-3) & (z <= 0.3), 0.3 * 5 + 0.7 * 2),
        (lambda x, y, z: (z < 0.1) | ((z - 0.8).abs() < 0.02) & (y < 0.5), 4.1 + 1),
    ],
    ids=["simplex", "ball", "plane", "islands"],
)
def test_the_search_reaches_the_boundary(allowed, best):
    problem = problem_of(
        {"a": Normal(0.0, 1.0)},
        lambda t, d: {"reading": Normal(t["a"] * (2 * d["y"] + 5 * d["z"]), 3.0)},
        dict.fromkeys("xyz", Interval(0, 1)),
        allowed=lambda self, d, s: allowed(d["x"], d["y"], d["z"]),
    )
    policy = train(problem, horizon=2)
    for history in ([], []), ([[0.0, 0.0, 0.0]], [[0.3]]):
        x, y, z = policy.decide(*history).design
        assert allowed(x, y, z) and 2 * y + 5 * z > 0.97 * best


def test_a_narrow_window_in_forward_time_with_its_best_inside():
    class Forward(stopwise.Problem):
        prior, designs, initial_state = {"a": Normal(0.0, 1.0)}, {"time": Interval(0, 1000)}, {"last": 300.0}

        def allowed(self, design, state):
            return (design["time"] > state["last"] + 1) & (design["time"] < state["last"] + 3)

        def advance(self, state, design):
            return {"last": design["time"]}

        def likelihood(self, theta, design, state):
            return {"y": Normal(theta["a"] * torch.exp(-((design["time"] - state["last"] - 1.6) ** 2)), 1.0)}

    designs = held_out(train(Forward(), horizon=3), 16).episodes.designs[..., 0]
    assert designs.diff().numpy() == pytest.approx(1.6, abs=0.1)


@pytest.mark.parametrize("count", [3, 1000])
@pytest.mark.parametrize("method", ["greedy", "tuned"])
@pytest.mark.slow_except("greedy-3")
def test_each_item_once(count, method):
    slopes = np.random.default_rng(0).lognormal(0, 0.5, count)
    designs = {"item": Choice({"slope": slopes}, once=True)}
    problem = problem_of({"a": Normal(0.0, 1.0)}, lambda t, d: {"y": Normal(t["a"] * d["item"]["slope"], 2.0)}, designs)
    evaluation = held_out(train(problem, method, horizon=4, episodes=32), 200)
    best = np.argsort(-slopes)[:4]
    assert evaluation.episodes.designs[0, : len(best), 0].tolist() == best.tolist()
    assert evaluation.result["mean_stop"] == len(best)
    assert evaluation.result["utility"] == pytest.approx(0.5 * math.log(1 + (slopes[best] ** 2).sum() / 4), abs=2e-3)


def test_random_designs_are_even_over_what_is_allowed():
    problem = problem_of(Budget.prior, lambda t, d: {"y": Normal(t["a"], 1.0)}, allowed=lambda self, d, s: d["x"] < 0.2)
    designs = held_out(train(problem, "random", horizon=1), 1000).episodes.designs.flatten()
    assert designs.quantile(torch.tensor([0.25, 0.75, 1])).tolist() == pytest.approx([0.05, 0.15, 0.2], abs=0.01)


def test_a_changed_rule_is_noticed_and_a_bad_one_refused(tmp_path):
    class Looser(Budget):
        def allowed(self, design, state):
            return design["effort"] <= state["left"] + 0.5

    train(Budget(), horizon=2).save(tmp_path)
    with pytest.raises(StopwiseError, match="its rule gives other values"):
        stopwise.load_policy(tmp_path, problem=Looser())
    for rule, cause in (lambda s, d, t: d["x"] > 2, "forbids every design"), (lambda s, d, t: d["x"], "True or False"):
        with pytest.raises(StopwiseError, match=cause):
            train(problem_of(Budget.prior, lambda t, d: {"y": Normal(t["a"], 1.0)}, allowed=rule))


def test_attributes_that_only_share_a_name_are_left_alone():
    problem = problem_of(
        Budget.prior, lambda t, d: {"y": Normal(t["a"], 1.0)}, allowed=[1, 2], conditions={"heat": 20}, categories=["x"]
    )
    with pytest.warns(StopwiseWarning, match="is not used"):
        assert float(stopwise.posterior(problem, [[0.5]], [[1.0]]).mean["a"]) == pytest.approx(0.5, abs=1e-3)
