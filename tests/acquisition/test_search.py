"""The search, against exhaustive ones in NumPy and against known optima."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from referees import CASES, item_bank
from search import measure
from support import problem_of
from torch.distributions import Normal

import stopwise
from stopwise import Choice, Interval


def greedy(signal, designs, cost=0.0, **attributes):
    """A policy for readings of a · signal(design), which gain ½ ln(1 + signal²) at first."""
    problem = problem_of(
        {"a": Normal(0.0, 1.0)},
        lambda t, d: {"y": Normal(t["a"] * signal(d), 1.0)},
        designs,
        grid_nodes=200,
        **attributes,
    )
    return stopwise.train(problem, horizon=3, cost=cost, method="greedy")


@pytest.mark.parametrize("name", ["item_bank", "travel", "shares", "batch", "corners", "valley"])
@pytest.mark.slow_except("item_bank")
@pytest.mark.usefixtures("approximate")
def test_greedy_matches_an_exhaustive_search(name):
    score, lead = measure(CASES[name](), "greedy", 12)
    assert score.share > 0.97 and score.false_stops == 0 and lead.mean() > -0.03


@pytest.mark.slow
def test_a_thin_curve_of_useful_questions():
    case = CASES["discounting"]()
    case.nodes, case.horizon = case.nodes[::5], 9
    score, _ = measure(case, "greedy", 12)
    assert score.share > 0.97 and score.false_stops == 0


@pytest.mark.parametrize("case", [item_bank(300), CASES["travel"]()], ids=["item_bank", "travel"])
@pytest.mark.slow
def test_the_default_method_even_when_barely_trained(case):
    score, lead = measure(case, "tuned", 40, iterations=2, episodes=64)
    assert score.false_stops == 0 and lead.mean() > -0.01


@settings(max_examples=6)
@given(st.integers(40, 4000), st.integers(0, 2**31))
def test_the_one_good_choice_is_found_wherever_it_stands(count, seed):
    best = seed % count
    policy = greedy(lambda d: 0.1 + 2 * (d["x"] == best), {"x": Choice(range(count))}, -0.2)
    for decision in policy.decide([], []), policy.decide([[(best + 1) % count]], [[0.0]]):
        assert not decision.stop and int(decision.design) == best


def test_many_choices_beside_an_interval():
    strengths = torch.rand(400, generator=torch.Generator().manual_seed(0)) ** 8
    designs = {"item": Choice(range(400)), "time": Interval(0.01, 100, log=True)}
    policy = greedy(lambda d: 3 * strengths[d["item"].long()] * 2 / (d["time"] + 1 / d["time"]), designs)
    best = 0.5 * math.log1p(9 * float(strengths.max()) ** 2)
    assert float(policy.decide([[0, 0.01]], [[0.0]]).expected_gain) > 0.97 * best


def test_the_same_place_again_is_exactly_the_same(tmp_path):
    def cost(design, state):
        return -0.05 - 5 * ((design["x"] != state["at_x"]) | (design["z"] != state["at_z"]))

    stage = {
        "initial_state": {"at_x": 0.123, "at_z": 7.7},
        "advance": lambda self, s, d: {"at_x": d["x"], "at_z": d["z"]},
    }
    policy = greedy(lambda d: 2 + d["x"], {"x": Interval(0, 1), "z": Interval(1, 50, log=True)}, cost, **stage)
    campaign = stopwise.Campaign(policy, tmp_path / "m.csv")
    assert campaign.ask().design == {"x": 0.123, "z": 7.7}
    campaign.tell(x=0.7182818284, z=31.415926535, y=0.0)
    assert campaign.ask().design == {"x": 0.7182818284, "z": 31.415926535}


def test_a_design_at_a_wall_survives_being_printed_and_typed_back():
    policy = greedy(
        lambda d: d["p"] + 2 * d["q"],
        dict.fromkeys("pq", Interval(0, 1)),
        lambda d, s: -0.01 - 50 * (d["p"] ** 2 + d["q"] ** 2 > 0.5),
    )
    p, q = (float(f"{value:.6g}") for value in policy.decide(np.zeros((0, 2)), np.zeros((0, 1))).design)
    assert p**2 + q**2 <= 0.5 and p + 2 * q > 0.995 * math.sqrt(2.5)


def test_a_rare_reading_keeps_the_campaign_going():
    """One question in 500 has a 2% chance of a yes, which would settle much: it is worth 0.098."""

    def likelihood(theta, design):
        return {"y": torch.distributions.Bernoulli(1e-4 + (theta["a"] > 2.054) * (1e-4 + 0.999 * (design["x"] == 321)))}

    problem = problem_of({"a": Normal(0.0, 1.0)}, likelihood, {"x": Choice(range(500))}, grid_nodes=400)
    decision = stopwise.train(problem, horizon=3, cost=-0.07, method="greedy").decide([[0]], [[0]])
    assert not decision.stop and float(decision.expected_gain) == pytest.approx(0.028, abs=0.008)
