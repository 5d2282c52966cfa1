"""Gains from a table of the likelihood, against closed forms and sums in NumPy, and where there must be no table."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import problem_of, state_after
from torch import distributions as D

import stopwise
from stopwise.acquisition.function import AcquisitionFunction, evaluate_design
from stopwise.acquisition.gain import ExpectedGain
from stopwise.acquisition.presets import CRITIC_ACCURACY, GREEDY_SEARCH
from stopwise.acquisition.search import is_tabulated, search
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.independent import Independent
from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.model.costs import as_cost
from stopwise.model.model import Model
from stopwise.process.state import DecisionProblem, State

ONE = {"a": D.Normal(0.0, 1.0)}
TWO = ONE | {"b": D.Normal(0.0, 1.0)}
ARM = {"x": stopwise.Choice([0, 1])}


def problem_state(problem, belief, goal=None, designs=(), readings=(), cost=0.0):
    decision_problem = DecisionProblem(Model(problem), as_cost(cost), 4, belief, goal or Information())
    return state_after(decision_problem, list(designs), list(readings))


def tabulated_gains(state, designs):
    """In the user's unit. It fails unless they come from a table."""
    function = AcquisitionFunction(state, state.rows, CRITIC_ACCURACY)
    assert function.gain.covered.all()
    return state.objective.unit * function(torch.tensor(designs)[None, :, None]).gain[0].numpy()


def normal_loss(sd, distance):
    return sd * stats.norm.pdf(distance / sd) - abs(distance) * stats.norm.sf(abs(distance) / sd)


def slope(theta, design):
    return {"y": D.Normal(theta["a"] * design["x"], 1.0)}


def arms(theta, design):
    return {"y": D.Normal(torch.where(design["x"] == 0, theta["a"], theta["b"]), 1.0)}


def both(theta, design):
    return {"y": D.Normal(theta["a"], 1.0), "z": D.Normal(theta["b"], 1.0)}


def test_a_slope_between_the_tables_designs_under_each_goal():
    """After a reading of 1 at x = 1, the posterior is N(1/2, 1/2)."""
    x = np.array([0.37, 1.0, 1.913, 2.99], dtype=np.float32)
    explained = 0.5 - 1 / (2 + x**2)
    problem = problem_of(ONE, slope, {"x": stopwise.Interval(0.0, 3.0)}, payoffs=lambda _, t: {"go": t["a"], "no": 0.4})
    exact = {
        Information(): 0.5 * np.log1p(x**2 / 2),
        stopwise.Variance(): explained,
        Decision(): normal_loss(np.sqrt(explained), 0.1),
    }
    for goal, gains in exact.items():
        state = problem_state(problem, Grid(200), goal, [[1.0]], [[1.0]])
        assert tabulated_gains(state, x) == pytest.approx(gains, rel=0.015)


@pytest.mark.parametrize("belief", [Grid(48), Independent([90, 120])], ids=["grid", "independent"])
def test_two_arms_read_one_at_a_time_or_together(belief):
    """After a reading of 1 from the first arm, it is N(1/2, 1/2)."""
    payoffs = {"payoffs": lambda _, theta: dict(theta)}
    explained, nats = np.array([1 / 6, 1 / 2]), 0.5 * np.log([1.5, 2])
    for goal, members, exact in [
        (Information(), {}, nats),
        (Information(), {"interest": ["b"]}, nats * [0, 1]),
        (stopwise.Variance(), {}, explained),
        (Decision(), payoffs, normal_loss(np.sqrt(explained), 0.5)),
    ]:
        state = problem_state(problem_of(TWO, arms, ARM, **members), belief, goal, [[0.0]], [[1.0]])
        assert tabulated_gains(state, [0.0, 1.0]) == pytest.approx(exact, rel=0.03, abs=1e-5)
    for goal, exact in (Information(), np.log(1.5)), (Decision(), normal_loss(np.sqrt(1 / 3), 0.5)):
        state = problem_state(problem_of(TWO, both, ARM, **payoffs), belief, goal, [[0.0]], [[1.0, 0.0]])
        assert tabulated_gains(state, [0.0]) == pytest.approx([exact], rel=0.03)


@pytest.mark.parametrize("belief", [Grid(48), Independent(90)], ids=["grid", "independent"])
def test_a_precision_sees_the_fall_in_the_log_variance(belief):
    problem = problem_of(TWO, arms, ARM, quantities=lambda _, theta: {"lead": theta["a"] - theta["b"]})
    state = problem_state(problem, belief, stopwise.Precision({"lead": 0.1}))
    found = AcquisitionFunction(state, state.rows, CRITIC_ACCURACY)(torch.zeros(1, 1, 1))
    share_of_the_way = float(found.hints[0, 0, 0].sinh().square())
    assert is_tabulated(state.decision_problem) and share_of_the_way == pytest.approx(
        np.log(2 / 1.5) / np.log(2 / 0.01), rel=0.02
    )


def test_information_about_an_intercept_whatever_the_slope():
    def line(theta, design):
        return {"y": D.Normal(theta["a"] + theta["b"] * design["x"], 1.5)}

    x = np.array([0.0, 0.55, 1.0], dtype=np.float32)
    state = problem_state(problem_of(TWO, line, interest=["a"]), Grid(32))
    assert tabulated_gains(state, x) == pytest.approx(0.5 * np.log1p(1 / (2.25 + x**2)), rel=0.01)


def censored_counts(rate, counts):
    chances = stats.poisson.pmf(counts, rate) * ((counts > 1) & (counts < 9))
    return np.vstack([chances, stats.poisson.cdf(1, rate), stats.poisson.sf(8, rate)])


COUNTS, REALS = np.arange(600)[:, None], np.sinh(np.linspace(-6, 6, 2401))[:, None]
FAMILIES = {
    "poisson": (lambda a: D.Poisson(40 * a), lambda a: stats.poisson.pmf(COUNTS, 40 * a)),
    "binomial": (lambda a: D.Binomial(300, logits=a - 3), lambda a: stats.binom.pmf(COUNTS, 300, special.expit(a - 3))),
    "geometric": (lambda a: D.Geometric(a / 4), lambda a: stats.geom.pmf(COUNTS + 1, a / 4)),
    "student": (lambda a: D.StudentT(3.0, a, 0.5), lambda a: stats.t.pdf(REALS, 3, a, 0.5) * np.hypot(1, REALS)),
    "exponential": (D.Exponential, lambda a: stats.expon.pdf(REALS, 0, 1 / a) * np.hypot(1, REALS)),
    "censored": (lambda a: stopwise.Censored(D.Poisson(4 * a), 1, 9), lambda a: censored_counts(4 * a, COUNTS)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_kind_of_reading_against_a_fine_sum(family):
    outcome, density = FAMILIES[family]
    a = 0.5 + 1.5 * (np.arange(300) + 0.5) / 300
    chances = density(a) / density(a).sum(0)
    information = special.entr(chances.mean(1)).sum() - special.entr(chances).sum(0).mean()
    decision = np.maximum((chances * (a - 1.3)).mean(1), 0).sum()
    problem = problem_of(
        {"a": D.Uniform(0.5, 2.0)},
        lambda t, d: {"y": outcome(t["a"])},
        ARM,
        payoffs=lambda _, t: {"go": t["a"], "no": 1.3},
    )
    for goal, exact in (Information(), information), (Decision(), decision):
        assert tabulated_gains(problem_state(problem, Grid(100), goal), [0.0]) == pytest.approx([exact], rel=0.02)


def test_the_search_finds_the_best_design_between_those_of_the_table():
    """The net gain ln(1 + x² / 2) / 2 - 0.1 x² is highest at x = √3."""
    problem = problem_of(ONE, slope, {"x": stopwise.Interval(0.0, 3.0)})
    state = problem_state(problem, Grid(200), None, [[1.0]], [[1.0]], lambda design, state: -0.1 * design["x"] ** 2)
    best = search(state, GREEDY_SEARCH).best()
    assert is_tabulated(state.decision_problem) and float(best.net) == pytest.approx(0.5 * np.log(2.5) - 0.3, abs=3e-4)


def test_a_gain_does_not_depend_on_the_other_episodes():
    problem = problem_of(TWO, both, ARM, payoffs=lambda _, theta: dict(theta))
    decision_problem = DecisionProblem(Model(problem), as_cost(0.0), 4, Grid(48), Decision())
    readings = torch.randn(40, 1, 2, generator=torch.Generator().manual_seed(0))
    state = State.after(decision_problem, decision_problem.model.replay(torch.zeros(40, 1, 1), readings), 0)
    together = evaluate_design(state, torch.zeros(40, 1), CRITIC_ACCURACY)
    for row in 0, 39:
        alone = evaluate_design(state.take(torch.tensor([row])), torch.zeros(1, 1), CRITIC_ACCURACY)
        assert torch.allclose(alone.gain[0], together.gain[row], rtol=1e-3, atol=1e-6)
        assert torch.allclose(alone.hints[0], together.hints[row], atol=1e-3)


def quietly(state):
    try:
        return state["stage"]
    except Exception:
        return 0


@pytest.mark.parametrize(
    "drift",
    [
        lambda state: float(state["stage"] == 3),
        lambda state: state["wear"],
        lambda state: state.get("wear", 0.0),
        lambda state: {**state}["wear"],
        quietly,
    ],
)
def test_a_likelihood_that_reads_the_state_in_any_way_has_no_table(drift):
    class Drifting(stopwise.Problem):
        prior, designs, initial_state = ONE, ARM, {"wear": 0.0}

        def advance(self, state, design):
            return {"wear": state["wear"] + 1}

        def likelihood(self, theta, design, state):
            return {"y": D.Normal(theta["a"], 1.0 + drift(state))}

    assert not is_tabulated(problem_state(Drifting(), Grid(100)).decision_problem)


UNSUITED = {
    "a jump in the design": lambda t, d: D.Normal(t["a"] * (d["x"] > 0.4), 1.0),
    "a narrow peak in the design": lambda t, d: D.Normal(
        t["a"] * (1 + 2 * (-((400 * (d["x"] - 0.41)) ** 2)).exp()), 1.0
    ),
    "a reading sharper than the grid": lambda t, d: D.Bernoulli(logits=500 * (t["a"] - 4 * d["x"] + 2)),
    "too many readings": lambda t, d: D.Normal(t["a"], 1e-3),
    "a bound that moves": lambda t, d: D.Uniform(t["a"] - 1, t["a"] + 1),
    "NaN at some designs": lambda t, d: D.Normal(t["a"] * (d["x"] - 0.01).sqrt(), 1.0),
}


@pytest.mark.parametrize("name", UNSUITED)
def test_there_is_no_table_where_it_would_be_wrong(name):
    problem = problem_of(ONE, lambda t, d: {"y": UNSUITED[name](t, d)}, allowed=lambda _, d, s: d["x"] > 0.02)
    assert not is_tabulated(problem_state(problem, Grid(100)).decision_problem)


def test_independent_parameters_have_no_table_for_a_payoff_that_ties_them():
    problem = problem_of(TWO, arms, ARM, payoffs=lambda _, theta: {"go": theta["a"] * theta["b"], "no": 0.0})
    assert not is_tabulated(problem_state(problem, Independent(64), Decision()).decision_problem)


def test_what_the_table_does_not_cover_goes_to_the_general_estimator():
    """A design outside the space, and a posterior where the reading is sharper than the grid."""

    def steep(theta, design):
        return {"y": D.Normal(theta["a"] + 10 * (theta["a"] - 2).clamp(0, 0.8) + design["x"], 0.5)}

    for reading, design, covered in (0.0, 0.5, True), (6.0, 1.0, False):
        state = problem_state(problem_of(ONE, steep, ARM), Grid(100), None, [[0.0]], [[reading]])
        default, general = (
            AcquisitionFunction(state, state.rows, CRITIC_ACCURACY, None, each) for each in (None, ExpectedGain)
        )
        designs = torch.full((1, 1, 1), design)
        assert bool(default.gain.covered) == covered and torch.equal(default(designs).gain, general(designs).gain)


def test_a_reading_of_one_arm_takes_one_call_however_many_arms_there_are():
    calls = []

    def coins(theta, design):
        calls.append(None)
        return {"y": D.Bernoulli(sum(theta[f"p{arm}"] * (design["x"] == arm) for arm in range(8)))}

    problem = problem_of({f"p{arm}": D.Beta(2.0, 2.0) for arm in range(8)}, coins, {"x": stopwise.Choice(range(8))})
    model, chosen = Model(problem), torch.tensor([[0, 0, 3], [5, 7, 5]])
    history = model.replay(chosen[..., None].float(), torch.tensor([[1.0, 1, 0], [0, 1, 0]])[..., None])
    posteriors = Independent([100 + 10 * arm for arm in range(8)]).follow(model, history.until(2), 0)
    calls.clear()
    posteriors.update(history)
    assert len(calls) == 3  # at the mode, along the arm, and to check the result
    exact = np.full((2, 8), 0.5)
    exact[0, 0], exact[0, 3], exact[1, 5], exact[1, 7] = 4 / 6, 2 / 5, 2 / 6, 3 / 5
    means = torch.stack(list(model.values(posteriors.mean).values()), 1)
    assert means.numpy() == pytest.approx(exact, abs=1e-3)
    assert posteriors.log_evidence.exp().tolist() == pytest.approx([0.5, 0.6], abs=1e-3)
