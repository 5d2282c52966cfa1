"""Rows that contradict the prior or pass its bound, and what becomes of a reading that is left out."""

import warnings

import numpy as np
import pytest
import torch
from support import problem_of
from torch import distributions as D

import stopwise

pytestmark = pytest.mark.filterwarnings("ignore::stopwise.StopwiseWarning")
NOISE = np.array([0.1, 0.6, -0.3, 0.3, 0.0, 0.9, -0.2, 0.3])


def level(prior, noise=0.5):
    return problem_of({"a": prior}, lambda t, d: {"y": D.Normal(t["a"], noise)})


def advice_after(policy, readings, **design):
    campaign = stopwise.Campaign(policy)
    for reading in readings:
        campaign.tell(y=reading, **design)
    return campaign.ask()


def advice_on(problem, readings):
    return advice_after(stopwise.train(problem, method="greedy", horizon=20, cost=-0.02), readings, x=0.5)


def warnings_of(problem, readings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopwise.posterior(problem, [[0.5]] * len(readings), [[each] for each in readings])
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("prior_sd", "truth"), [(1.0, 12.0), (1.0, -6.0), (0.1, 12.0)])
@pytest.mark.slow_except("1.0--6.0")
@pytest.mark.usefixtures("approximate")
def test_rows_that_agree_with_each_other_blame_the_prior(prior_sd, truth):
    problem, readings, precision = level(D.Normal(0.0, prior_sd)), truth + NOISE, prior_sd**-2 + 32
    advice = advice_on(problem, readings)
    assert float(advice.posterior.mean["a"]) == pytest.approx(4 * readings.sum() / precision, abs=1e-3)
    assert float(advice.posterior.sd["a"]) == pytest.approx(precision**-0.5, rel=1e-3)
    assert advice.unreliable and "left out" not in " ".join(advice.warnings)
    assert "conflict with the prior of a" in " ".join(advice.warnings)
    assert "conflict with the prior of a" in warnings_of(problem, readings)


@pytest.mark.slow
def test_a_slip_among_rows_that_conflict_with_the_prior_is_still_left_out():
    advice = advice_on(level(D.Normal(0.0, 1.0)), [12.1, 12.6, 117, 12.3, 12.0])
    assert float(advice.posterior.mean["a"]) == pytest.approx(4 * 49 / 17, abs=1e-3)
    assert "row 3: y=117" in advice.warnings[0] and "conflict with the prior" in advice.warnings[1]


@pytest.mark.slow
def test_two_like_slips_are_left_out_once_good_rows_outnumber_them():
    advice = advice_on(level(D.Normal(0.0, 1.0)), [12.1, 12.3, 1.2, 1.0, 1.5, 0.7])
    assert float(advice.posterior.mean["a"]) == pytest.approx(4 * 4.4 / 17, abs=1e-3)
    assert "rows 1 and 2" in advice.warnings[0] and "conflict" not in " ".join(advice.warnings)


def test_advice_with_most_rows_left_out_is_unreliable():
    advice = advice_on(level(D.Normal(0.0, 1.0)), [40.0, -70.0, 0.3])
    assert advice.unreliable and "Most of the readings" in " ".join(advice.warnings)


@pytest.mark.slow
def test_rows_that_agree_far_beyond_a_bound_are_used():
    advice = advice_on(level(D.Uniform(0.0, 1.0)), 9 + NOISE)
    assert advice.unreliable and float(advice.posterior.mean["a"]) > 0.99
    assert "bound at 1," in " ".join(advice.warnings) and "left out" not in " ".join(advice.warnings)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("truth", "bound"), [(1.9, 2), (5.1, 5), (2.0, None), (4.99, None), (3.0, None)])
def test_a_bound_binds_only_if_the_rows_point_beyond_it(truth, bound, unit):
    notes = warnings_of(level(D.Uniform(2 * unit, 5 * unit), 0.05 * unit), unit * (truth + 0.1 * (NOISE - 0.2)))
    assert (f"bound at {bound * unit:g}," in notes) if bound else not notes


@pytest.mark.parametrize("prior", [D.Uniform(0.0, 1.0), D.Beta(0.5, 0.5), D.Exponential(20.0)])
def test_a_bound_that_the_model_cannot_pass_is_not_blamed(prior):
    assert not warnings_of(problem_of({"a": prior}, lambda t, d: {"y": D.Binomial(500, t["a"].clamp(max=1))}), [0, 0])


def chance_right(level, threshold):
    return 0.5 + 0.48 * (1 - torch.exp(-(10 ** (3.5 * (level - threshold)).clamp(max=10))))


@pytest.mark.parametrize(("answer", "bound"), [(0, -0.5), (1, -2)])
@pytest.mark.slow
def test_a_bound_that_meets_a_precision_target_is_named(answer, bound):
    problem = problem_of(
        {"threshold": D.Uniform(-2.0, -0.5)},
        lambda t, d: {"y": D.Bernoulli(chance_right(d["x"], t["threshold"]))},
        {"x": stopwise.Interval(-3.0, 1.0)},
    )
    goal = stopwise.Precision({"threshold": 0.04})
    campaign = stopwise.Campaign(stopwise.train(problem, method="greedy", goal=goal, horizon=60, cost=-1))
    while not (advice := campaign.ask()).stop:
        campaign.tell(**advice.design, y=answer)
    assert advice.reason == "the target is met"
    assert any("target" in note and "bound" in note and f" at {bound:g}" in note for note in advice.warnings)


class Carryover(stopwise.Problem):
    prior = {"a": D.Normal(0.0, 0.5)}
    initial_state = {"last": 1.0}

    def likelihood(self, theta, design, state):
        return {"y": D.Normal(theta["a"] * state["last"], 0.3)}

    def remember(self, state, outcome):
        return {"last": outcome["y"]}


def price(design, state):
    return -0.01 * (1 + state["last"].abs())


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_reading_that_is_left_out_is_not_remembered(place):
    policy, good = stopwise.train(Carryover(), horizon=10, cost=price, method="greedy"), [0.9, 0.7, 0.5]
    missing, slipped = (advice_after(policy, [*good[:place], each, *good[place:]]) for each in (None, 8.0))
    slopes = np.array([1.0, 0.9, 0.7])
    assert float(slipped.posterior.mean["a"]) == pytest.approx(slopes @ good / (0.36 + slopes @ slopes), abs=1e-4)
    assert (slipped.expected_gain, slipped.cost) == pytest.approx((missing.expected_gain, missing.cost), rel=1e-4)
    assert "kept from `remember`" in slipped.warnings[1]


def test_an_earlier_reading_that_is_left_out_is_not_remembered(tmp_path):
    (tmp_path / "earlier.csv").write_text("y\n0.9\n0.7\n8\n")
    stopwise.train(Carryover(), method="greedy", earlier=tmp_path / "earlier.csv").save(tmp_path / "policy")
    advice = advice_after(stopwise.load_policy(tmp_path / "policy", problem=Carryover()), [0.5])
    assert float(advice.posterior.mean["a"]) == pytest.approx((0.9 + 0.63 + 0.35) / (0.36 + 2.3), abs=1e-4)


def test_a_parameter_that_the_rows_ignore_is_not_blamed():
    prior = {"a": D.Normal(0.0, 1.0), "idle": D.Uniform(0.0, 1.0), "case": stopwise.Choice([1, 2])}
    problem = problem_of(prior, lambda t, d: {"y": D.Normal(t["a"] + 0 * t["idle"] * t["case"], 0.5)})
    assert "conflict with the prior of a:" in warnings_of(problem, 12 + NOISE)
