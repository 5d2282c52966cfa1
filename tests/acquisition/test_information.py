"""The one-step gain, against closed forms, quadrature and plain nested Monte Carlo."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import one_step_gain, problem_of, setting_of, state_after
from torch import distributions as D

from stopwise.acquisition.presets import CRITIC_ACCURACY, FINALIST_ACCURACY, GREEDY_ACCURACY, STOP_FINALIST_ACCURACY
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.process.state import DecisionProblem, State

T = torch.tensor
BELIEFS = pytest.mark.parametrize("belief", [Grid(200), Particles()], ids=["grid", "particles"])


def estimated(problem, belief=None, readings=(), design=1.0):
    model = Model(problem)
    observations = T(readings).reshape(1, len(readings), len(model.outcome_names))
    history = model.replay(torch.ones(1, len(readings), 1), observations)
    decision_problem = DecisionProblem(model, Constant(), 9, belief or Grid(200))
    return one_step_gain(State.after(decision_problem, history, seed=0), [design], FINALIST_ACCURACY)


def information_in(table):
    """Between the rows and the columns of a table of joint weights."""
    joint = (table / table.sum()).numpy()
    return stats.entropy(joint.sum(0)) + stats.entropy(joint.sum(1)) - stats.entropy(joint.ravel())


@pytest.mark.parametrize("noise", [1e-4, 0.02, 0.3, 3.0])
def test_gaussian(noise):
    problem = problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"] * d["x"], noise)})
    assert estimated(problem) == pytest.approx(0.5 * math.log1p(noise**-2), rel=0.01)


def test_a_grids_cells_do_not_inflate_a_small_gain():
    problem = problem_of({"a": D.Normal(0.0, 3.0)}, lambda t, d: {"y": D.Normal(3 * t["a"], 1.0)})
    assert estimated(problem, readings=[1.0] * 5) == pytest.approx(0.5 * math.log(487 / 406), rel=0.01)


@pytest.mark.parametrize("noise", [1e-3, 0.3, 3.0])
def test_several_gaussian_outcomes_however_sharp(noise):
    prior = dict.fromkeys("ab", D.Normal(0.0, 1.0))
    problem = problem_of(prior, lambda t, d: {"y": D.Normal(t["a"], noise), "z": D.Normal(t["a"] + t["b"], noise)})
    exact = 0.5 * float(torch.logdet(torch.eye(2) + T([[1.0, 1], [1, 2]]) / noise**2))
    assert estimated(problem) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("outcomes", [1, 2])
def test_a_sharp_reading_of_a_few_cases_tells_only_which(outcomes):
    chances = T([0.2, 0.5, 0.3])
    problem = problem_of(
        {"a": D.Categorical(chances)}, lambda t, d: {f"y{i}": D.Normal(t["a"] + i, 1e-3) for i in range(outcomes)}
    )
    assert estimated(problem) == pytest.approx(stats.entropy(chances), abs=0.06)


def test_a_sharp_reading_of_a_long_tail():
    problem = problem_of({"a": D.LogNormal(0.0, 2.0)}, lambda t, d: {"y": D.Normal(t["a"], 1e-4)})
    assert estimated(problem, Grid(2000)) == pytest.approx(math.log(2 / 1e-4), rel=0.02)


@pytest.mark.parametrize(
    ("outcome", "readings"),
    [
        (lambda signal: D.Poisson(10 * (signal / 4).exp()), torch.arange(300.0)),
        (lambda signal: D.Binomial(100, logits=signal / 2), torch.arange(101.0)),
        (lambda signal: D.StudentT(3.0, signal, 0.7), torch.linspace(-60, 60, 1500)),
        (lambda signal: D.Laplace(signal, 0.5), torch.linspace(-20, 20, 1500)),
    ],
    ids=["counts", "successes", "heavy tails", "a cusp"],
)
def test_validation_finds_no_gain_in_putting_an_experiment_off(outcome, readings):
    a = torch.linspace(-6, 6, 301, dtype=torch.float64)
    weights, chances = (-(a**2) / 2).softmax(0), outcome(2 * a).log_prob(readings[:, None].double()).softmax(0)
    exact = information_in(chances * weights)

    decision_problem = setting_of(
        problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": outcome(2 * t["a"] * d["x"])})
    )
    after_a_blank = state_after(decision_problem, [[0.0]], [[10.0]])
    now, later = (
        one_step_gain(each, [1.0], FINALIST_ACCURACY) for each in (State(decision_problem, 1, seed=0), after_a_blank)
    )
    assert now == pytest.approx(exact, abs=0.01)
    assert later == pytest.approx(now, abs=0.004)


@BELIEFS
@pytest.mark.parametrize(("signal", "clutter"), [(2.0, 1.0), (1.0, 4.0), (40.0, 1.0)])
@pytest.mark.parametrize("count", [0, 2])
def test_gaussian_with_a_nuisance(belief, signal, clutter, count):
    """Earlier readings at x = 1 tie the two together; the next is at x = 0.5."""
    prior = dict.fromkeys("ba", D.Normal(0.0, 1.0))
    problem = problem_of(
        prior, lambda t, d: {"y": D.Normal(signal * t["a"] * d["x"] + clutter * t["b"], 0.5)}, interest=["a"]
    )
    old, new = np.array([[signal, clutter]]) / 0.5, np.array([[signal / 2, clutter]]) / 0.5
    before, after = (np.linalg.inv(np.eye(2) + count * old.T @ old + more) for more in (0, new.T @ new))
    belief = Grid(1000) if isinstance(belief, Grid) and signal > 10 else belief
    exact = 0.5 * math.log(before[0, 0] / after[0, 0])
    assert estimated(problem, belief, [0.4] * count, 0.5) == pytest.approx(exact, rel=0.1, abs=0.02)


def quantiles(twin, count=300):
    return T(twin.ppf((np.arange(count) + 0.5) / count))


# The priors of a and of the nuisance b with their SciPy twins, the outcome, its range, and earlier readings.
NUISANCES = {
    "noise level": (
        (D.Normal(0.0, 1.0), stats.norm()),
        (D.LogNormal(-0.5, 0.7), stats.lognorm(0.7, scale=math.exp(-0.5))),
        lambda a, b, x: D.Normal(a * x, b),
        torch.linspace(-9, 9, 600),
        [0.9, 0.3],
    ),
    "model index": (
        (D.Binomial(2, 0.3), stats.binom(2, 0.3)),
        (D.Normal(1.0, 0.4), stats.norm(1, 0.4)),
        lambda a, b, x: D.Normal(b * (2 * x) ** (a + 1), 0.2),
        torch.linspace(-3, 7, 600),
        [3.5],
    ),
    "sign": (
        (D.Normal(0.5, 1.0), stats.norm(0.5)),
        (D.Bernoulli(0.3), stats.bernoulli(0.3)),
        lambda a, b, x: D.Normal(a * x * (1 - 2 * b) + b * (1 - x), 0.3),
        torch.linspace(-5, 5, 400),
        [0.8],
    ),
    "background counts": (
        (D.Gamma(3.0, 1.0), stats.gamma(3)),
        (D.Exponential(0.5), stats.expon(scale=2)),
        lambda a, b, x: D.Poisson(4 * a * x + b),
        torch.arange(80.0),
        [14.0],
    ),
    "slope of a yes or no": (
        (D.Normal(0.0, 1.0), stats.norm()),
        (D.LogNormal(1.0, 1.0), stats.lognorm(1, scale=math.e)),
        lambda a, b, x: D.Bernoulli(logits=b * (x - a)),
        torch.arange(2.0),
        [1.0, 0.0],
    ),
    "heavy tails": (
        (D.Uniform(-1.0, 1.0), stats.uniform(-1, 2)),
        (D.Gamma(2.0, 2.0), stats.gamma(2, scale=0.5)),
        lambda a, b, x: D.StudentT(3.0, a + b * x, 0.3),
        torch.linspace(-8, 10, 500),
        [1.1],
    ),
}


@BELIEFS
@pytest.mark.parametrize("informed", [False, True])
@pytest.mark.parametrize("name", NUISANCES)
@pytest.mark.slow_for(
    "heavy tails-False-grid", "heavy tails-False-particles", "heavy tails-True-grid", "heavy tails-True-particles"
)
def test_any_nuisance(name, informed, belief):
    (first, a), (second, b), outcome, values, readings = NUISANCES[name]
    a, b, readings = quantiles(a)[:, None], quantiles(b, 100), readings if informed else []
    weights = sum((outcome(a, b, 1.0).log_prob(T(y)) for y in readings), 0 * a * b).exp()
    joint = torch.stack([(weights * outcome(a, b, 0.6).log_prob(y).exp()).sum(1) for y in values.double()])
    exact = information_in(joint)
    problem = problem_of({"a": first, "b": second}, lambda t, d: {"y": outcome(t["a"], t["b"], d["x"])}, interest=["a"])
    assert estimated(problem, belief, readings, 0.6) == pytest.approx(exact, rel=0.1, abs=0.02)


def test_two_parameters_of_interest():
    prior = dict.fromkeys("abc", D.Normal(0.0, 1.0))
    problem = problem_of(prior, lambda t, d: {"y": D.Normal(t["a"] + 2 * t["b"] + t["c"], 1.0)}, interest=["a", "b"])
    for belief in Grid(30), Particles():
        state = State(DecisionProblem(Model(problem), Constant(), 2, belief), 1, seed=0)
        for accuracy in CRITIC_ACCURACY, GREEDY_ACCURACY, FINALIST_ACCURACY, STOP_FINALIST_ACCURACY:
            assert one_step_gain(state, [0.5], accuracy) == pytest.approx(0.5 * math.log1p(5 / 2), rel=0.1)
        assert estimated(problem, belief, [1.0]) == pytest.approx(0.5 * math.log((1 + 6 / 7) / 1.5), abs=0.02)


@pytest.mark.parametrize(
    "outcomes",
    [
        lambda a: {"y": D.Normal(a, 0.1 + 0.3 * a)},
        lambda a: {"y": D.StudentT(3.0, a, 0.4)},
        lambda a: {"y": D.Cauchy(a, 0.3)},
        lambda a: {"y": D.Poisson(0.3 * a)},
        lambda a: {"y": D.Poisson(20 * a)},
        lambda a: {"y": D.Gamma(5.0, 5 / a)},
        lambda a: {"y": D.Bernoulli(a / 3.2)},
        lambda a: {"y": D.Binomial(100, a / 3.2)},
        lambda a: {"y": D.Normal(a, 0.8), "z": D.Bernoulli(logits=2 * a - 3)},
        lambda a: {"y": D.MultivariateNormal(torch.stack([a, -a], -1), torch.tensor([[1.0, 0.5], [0.5, 1.0]]))},
        lambda a: {"y": D.Multinomial(10, logits=torch.stack([a, -a, 0 * a], -1))},
    ],
)
def test_any_distribution(outcomes):
    prior = D.Uniform(0.2, 3.0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        truth, nodes = outcomes(prior.sample((6000, 1))), outcomes(torch.linspace(0.207, 2.993, 200))
        readings = {name: each.sample() for name, each in truth.items()}
    own, others = (sum(table[name].log_prob(value) for name, value in readings.items()) for table in (truth, nodes))
    reference = float((own[:, 0] - others.logsumexp(1)).mean()) + math.log(200)
    assert estimated(problem_of({"a": prior}, lambda t, d: outcomes(t["a"]))) == pytest.approx(
        reference, abs=0.015, rel=0.08
    )
