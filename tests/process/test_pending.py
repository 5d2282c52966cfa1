"""Batches, delays and pending readings, against closed forms and exact sums."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import Decay, Launch, held_out
from torch.distributions import Normal

import stopwise
from stopwise.methods.preparation import prepare
from stopwise.model.costs import as_cost
from stopwise.model.outcomes.censoring import MISSING
from stopwise.problems.best_arm import BestArm
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.process.episodes import Action, simulate
from stopwise.process.state import State, Timing, step_as_recorded, with_readings


class Parabola(stopwise.Problem):
    prior = {"weights": Normal(torch.zeros(3), 3.0)}
    designs = {"x": stopwise.Interval(-1.0, 1.0)}

    def likelihood(self, theta, design, state):
        x = design["x"][..., None]
        return {"y": Normal((theta["weights"] * x ** torch.arange(3)).sum(-1), 1.0)}


class Walk(stopwise.Problem):
    """Each reading starts from the last."""

    prior = {"drift": Normal(0.0, 1.0)}
    initial_state = {"last": 0.0}

    def likelihood(self, theta, design, state):
        return {"y": Normal(state["last"] + theta["drift"], 1.0)}

    def remember(self, state, outcome):
        return {"last": outcome["y"]}


def greedy(problem, **options):
    return stopwise.train(problem, method="greedy", progress=False, **options)


def parabola_information(designs):
    rows = np.vander(designs, 3)
    return np.linalg.slogdet(np.eye(3) + 9 * rows.T @ rows)[1] / 2


@given(st.integers(1, 5), st.integers(0, 6), st.integers(0, 30))
def test_a_batch_is_read_once_the_delay_has_passed_after_its_last_start(batch, delay, stage):
    timing = Timing(batch, delay)
    come = sum(math.ceil(number / batch) * batch + delay <= stage for number in range(1, stage + 1))
    assert timing.readings_by(stage) == come
    following = next(later for later in itertools.count(stage) if timing.readings_by(later) > come)
    assert timing.room(stage - come) == following - stage


@pytest.mark.parametrize(("batch", "delay"), [(3, 0), (1, 2), (2, 1)])
def test_a_policy_sees_only_the_readings_that_have_come(batch, delay):
    decision_problem = prepare(Walk(), as_cost(-0.1), 7, timing=Timing(batch, delay))

    def act(state):
        seen = torch.stack([state.posteriors.mean[:, 0], state.physical[:, 0]], 1)
        assert state.history.observations[:, state.stage - len(state.pending) :].isnan().all()
        return Action(torch.zeros(len(state), 0), torch.ones(len(state)), seen)

    episodes = simulate(decision_problem, act, 3, "test", 0)
    last = torch.cat([torch.zeros(3, 1), episodes.observations[..., 0]], 1)
    for stage in range(7):
        known = max(0, stage - delay) // batch * batch
        expected = torch.stack([last[:, known] / (1 + known), last[:, known]], 1)
        assert torch.allclose(episodes.record[:, stage], expected, atol=0.02)
    assert torch.allclose(episodes.physical[..., 0], last)


@pytest.mark.parametrize("belief", ["gaussian", "grid", "particles"])
@pytest.mark.parametrize("pending", [1, 10])
def test_the_gain_of_a_decision_counts_what_is_pending(belief, pending):
    def worth(readings):  # of deciding after these further readings, from the posterior N(-0.25, 0.9) that is known
        spread = math.sqrt(0.9 - 1 / (1 / 0.9 + readings / 9))
        return spread * stats.norm.pdf(0.25 / spread) - 0.25 * stats.norm.sf(0.25 / spread)

    policy = greedy(Launch(), goal="decision", horizon=20, belief=belief)
    decision = policy.decide(np.zeros((1 + pending, 0)), [[2.0]])
    assert float(decision.expected_gain) == pytest.approx(worth(pending + 1) - worth(pending), rel=0.05)
    assert int(decision.action) == 1


def test_pending_tosses_are_summed_over():
    def worth(tosses):  # Each count of heads of a coin with a uniform prior is equally likely.
        return np.mean([max(0.5, (heads + 1) / (tosses + 2)) for heads in range(tosses + 1)])

    policy = greedy(BestArm(arms=2), goal="decision", horizon=6)
    decision = policy.decide([[0.0], [0.0]], [])
    means = np.arange(1, 4)[:, None] / 4, np.array([1, 2]) / 3
    assert float(decision.design) == 1
    assert float(decision.expected_gain) == pytest.approx(np.maximum(*means).mean() - worth(2), rel=0.03)


def test_a_reading_that_comes_out_of_order_leads_to_the_same_posterior():
    decision_problem = prepare(Decay(), as_cost(0.0), 5)
    model = decision_problem.model
    designs, readings = torch.tensor([[[0.5], [1.0], [2.0], [0.1]]]), torch.tensor([[[2.0], [1.4], [0.6], [2.7]]])
    is_pending = torch.tensor([True, False, True, False])
    censoring = MISSING * is_pending.view(1, 4, 1)
    history = model.replay(designs, readings.masked_fill(censoring > 0, math.nan), censoring=censoring)
    state = State(decision_problem, 1, 0)
    for stage in range(4):
        state = step_as_recorded(state, history.until(stage + 1), bool(is_pending[stage]))
    known = State.after(decision_problem, model.replay(designs[:, 1::2], readings[:, 1::2]), 0)
    assert torch.allclose(state.posteriors.mean, known.posteriors.mean, atol=1e-4)
    whole = State.after(decision_problem, model.replay(designs, readings), 0)
    assert torch.allclose(with_readings(state, readings[:, ::2]).posteriors.mean, whole.posteriors.mean, atol=1e-4)


def test_a_batch_for_a_parabola_is_both_ends_and_the_middle():
    policy = greedy(Parabola(), horizon=6, batch=3)
    designs = []
    for _ in range(3):
        designs.append(policy.decide(designs, []).design.tolist())
    assert sorted(np.ravel(designs)) == pytest.approx([-1, 0, 1], abs=0.02)
    assert float(policy.decide([], []).expected_gain) == pytest.approx(parabola_information([-1, 0, 1]), abs=0.002)


def test_a_batch_is_revised_where_picking_in_turn_falls_short():
    class Shifted(Parabola):
        def likelihood(self, theta, design, state):  # The most informative single design now lies inside.
            x = design["x"][..., None]
            return {"y": Normal((theta["weights"] * (-2 * (x - torch.tensor([-0.5, 0, 0.5])) ** 2).exp()).sum(-1), 0.1)}

    def information(designs):
        rows = 30 * np.exp(-2 * (np.array(designs)[..., None] - [-0.5, 0, 0.5]) ** 2)
        return np.linalg.slogdet(np.eye(3) + np.swapaxes(rows, -1, -2) @ rows)[1] / 2

    grid, in_turn = np.linspace(-1, 1, 201), []
    for _ in range(2):
        in_turn.append(max(grid, key=lambda x: information([*in_turn, x])))
    best = information(list(itertools.product(grid, repeat=2))).max()
    policy = greedy(Shifted(), horizon=2, batch=2)
    first = float(policy.decide([], []).design)
    assert information(in_turn) < best - 0.1
    assert information([first, float(policy.decide([[first]], []).design)]) > best - 0.002


def test_a_policy_may_end_on_a_smaller_batch():
    # Each reading at the largest design adds 81 to the precision, in units of the prior's.
    utilities = [math.log1p(81 * count) / 2 - 0.09 * count for count in range(9)]
    result = held_out(greedy(LinearGaussian(), cost=-0.09, horizon=8, batch=4), 16).result
    assert result["mean_stop"] == np.argmax(utilities) == 6
    assert result["cost"] == pytest.approx(-6 * 0.09)


def test_a_batch_for_a_precision_is_nearly_the_best_by_brute_force():
    doses, noise, target, size = np.array([-2.0, -1.0, 0.0, 1.0, 2.0]), 0.08, 0.1, 3

    class Assay(stopwise.Problem):
        prior = {"middle": Normal(0.0, 1.5)}
        designs = {"dose": stopwise.Choice(doses.tolist())}

        def likelihood(self, theta, design, state):
            return {"y": Normal(torch.sigmoid(2 * (design["dose"] - theta["middle"])), noise)}

    nodes, truths = np.linspace(-7, 7, 281), stats.norm.ppf((np.arange(400) + 0.5) / 400, scale=1.5)
    errors = np.random.default_rng(0).normal(0, noise, (len(truths), size))

    def excess(batch):
        """The mean log of the posterior variance over its target, where that is positive."""
        at_nodes, at_truths = (stats.logistic.cdf(2 * (np.array(batch) - each[:, None])) for each in (nodes, truths))
        distances = (((at_truths + errors)[:, None] - at_nodes) ** 2).sum(2)
        weights = np.exp(-distances / (2 * noise**2) - nodes**2 / (2 * 1.5**2))
        weights /= weights.sum(1, keepdims=True)
        return np.log((weights @ nodes**2 - (weights @ nodes) ** 2) / target**2).clip(min=0).mean()

    policy = greedy(Assay(), goal=stopwise.Precision({"middle": target}), horizon=15, batch=size)
    advised = [each["dose"] for each in stopwise.Campaign(policy).ask().designs]
    best = min(map(excess, itertools.combinations_with_replacement(doses, size)))
    assert excess(advised) < best + 0.25 < excess([0.0] * size)


def test_a_precision_stops_once_the_pending_readings_will_meet_it():
    # The sd after 1 to 3 readings is 0.33, 0.23 and 0.19.
    policy = greedy(LinearGaussian(), goal=stopwise.Precision({"theta": 0.2}), cost=-1, horizon=8, delay=4)
    assert held_out(policy, 8).result["mean_stop"] == 3


def test_a_threshold_sees_only_the_readings_that_have_come():
    policy = greedy(LinearGaussian(), horizon=8, delay=2, stopping={"threshold": 1.0})
    assert held_out(policy, 8).result["mean_stop"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tuned", "paper", "sac", "random"])
def test_a_policy_for_immediate_readings_does_not_repeat_a_pending_design(method):
    budget = {} if method == "random" else {"iterations": 3, "episodes": 32}
    policy = stopwise.train(Parabola(), horizon=3, method=method, belief={"particles": 256}, progress=False, **budget)
    first = policy.decide([], []).design
    assert float(policy.decide([first.tolist()], []).design) != float(first)


@pytest.mark.slow
def test_the_default_method_learns_to_wait(tmp_path):
    policy = stopwise.train(Launch(), goal="decision", horizon=20, cost=-0.003, delay=5, iterations=6, progress=False)
    policy.save(tmp_path / "policy")
    again = stopwise.load_policy(tmp_path / "policy")
    history = np.zeros((2, 9, 0)), np.array([1.1, 9.0]).repeat(4).reshape(2, 4, 1)
    assert again.decide(*history).stop.tolist() == [False, True]
    assert torch.equal(again.decide(*history).expected_gain, policy.decide(*history).expected_gain)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"batch": 0}, "batch"),
        ({"delay": -1}, "delay"),
        ({"batch": 2.5}, "batch"),
        ({"delay": 1, "method": "sac"}, "delay=1 leaves readings pending"),
    ],
)
def test_a_timing_that_cannot_be_followed_is_refused(options, cause):
    with pytest.raises(stopwise.StopwiseError, match=cause):
        stopwise.train(LinearGaussian(), **options)
