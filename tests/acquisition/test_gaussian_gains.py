"""The closed-form gains and terminal values of a Gaussian belief, against dense algebra and brute force."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gaussian_posterior, state_after
from torch.distributions import Independent, Normal

import stopwise
from stopwise.acquisition.function import AcquisitionFunction
from stopwise.acquisition.gain import ExpectedGain
from stopwise.acquisition.gaussian import _ClosedForm, has_closed_form
from stopwise.acquisition.presets import REFINEMENTS
from stopwise.beliefs.gaussian import Gaussian
from stopwise.goals.decision import Decision, _independent_maximum
from stopwise.goals.information import Information
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.process.state import DecisionProblem

DOUBLE = torch.float64
SIZE, NOISE = 4, 1.5
SEEDS = st.integers(0, 10**6)


class Regression(stopwise.Problem):
    """Design k reads `features[k] @ theta`, and action a pays `stakes[a] @ theta + bonuses[a]`."""

    prior = {f"p{each}": Normal(0.0, 1.0) for each in range(SIZE)}
    designs = {"k": stopwise.Choice(range(SIZE))}

    def __init__(self, seed, outcomes=1, actions=5, separate=False, interest=None):
        self.random, self.interest = torch.Generator().manual_seed(seed), interest
        self.features, self.stakes = self.normal(SIZE, outcomes, SIZE), self.normal(actions, SIZE)
        self.bonuses = self.normal(actions) / 4 * (seed % 2)
        if separate:  # each action but the last, which is a constant, has a parameter of its own
            self.features, self.stakes = torch.eye(SIZE, dtype=DOUBLE)[:, None], torch.eye(actions, SIZE, dtype=DOUBLE)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.random, dtype=DOUBLE)

    def likelihood(self, theta, design, state):
        values = torch.stack([theta[name] for name in self.prior], -1)
        means = (self.features.to(values)[design["k"].long()] * values[..., None, :]).sum(-1)
        return {"y": Independent(Normal(means, NOISE), 1)}

    def payoffs(self, theta):
        values = torch.stack([theta[name] for name in self.prior], -1)
        return {str(at): each for at, each in enumerate((values @ self.stakes.T + self.bonuses).unbind(-1))}

    def quantities(self, theta):
        return {"contrast": 3 * theta["p0"] - theta["p2"]}


class Case:
    """A state after some rows, and its posterior worked out densely."""

    def __init__(self, problem, goal, rows):
        self.problem, chosen = problem, torch.randint(SIZE, (rows,), generator=problem.random)
        readings = problem.normal(rows, problem.features.shape[1]).float().double()
        decision_problem = DecisionProblem(Model(problem), Constant(-0.01), 10, Gaussian(), goal)
        self.state = state_after(decision_problem, chosen[:, None], readings)
        self.mean, self.covariance = gaussian_posterior(
            problem.features[chosen].flatten(0, 1), readings.flatten(), NOISE
        )
        self.designs = torch.arange(SIZE).float()[None, :, None]

    def check(self, truth, found=None, unit=None, **tolerance):
        """`truth` gives the gain from the covariance after the experiment."""
        terminal = self.state.terminal
        found = (self.candidates().gain[0] if found is None else found) * (unit or self.state.objective.unit)
        after = [(self.covariance.inverse() + each.T @ each / NOISE**2).inverse() for each in self.problem.features]
        assert has_closed_form(terminal, self.state.posteriors)
        assert found.tolist() == pytest.approx([float(truth(each)) for each in after], **tolerance)

    def candidates(self, estimator=None, accuracy=REFINEMENTS[0]):
        return AcquisitionFunction(self.state, self.state.rows, accuracy, estimator=estimator)(self.designs)


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([1, 2, 6]), st.sampled_from([None, ["p1"], ["p0", "p3"]]), st.sampled_from([0, 3]))
def test_information_is_the_fall_in_the_log_determinant(seed, outcomes, interest, rows):
    case = Case(Regression(seed, outcomes, interest=interest), Information(), rows)
    kept = [int(name[1]) for name in interest or Regression.prior]
    case.check(lambda after: (case.covariance[kept][:, kept].logdet() - after[kept][:, kept].logdet()) / 2, rel=1e-5)


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([1, 3]))
def test_the_variances_of_linear_estimands(seed, outcomes):
    estimands = torch.tensor([[0, 1, 0, 0], [3, 0, -1, 0]], dtype=DOUBLE)

    def variances(covariance):
        return (estimands @ covariance @ estimands.T).diagonal()

    case = Case(Regression(seed, outcomes), stopwise.Variance({"p1": 5, "contrast": 2}), rows=2)
    weights, objective = torch.tensor([5, 2], dtype=DOUBLE), case.state.objective
    assert float(objective.earned(case.state.terminal.value)) == pytest.approx(
        -float(weights @ variances(case.covariance)), 1e-5
    )
    case.check(lambda after: weights @ variances(case.covariance - after), rel=1e-4)

    def excess(covariance):
        return (variances(covariance) / torch.tensor([0.3, 0.2]).square()).log().clamp(min=0).sum()

    case = Case(Regression(seed, outcomes), stopwise.Precision({"p1": 0.3, "contrast": 0.2}), rows=2)
    form, rows = _ClosedForm(case.state.terminal, case.state.posteriors, case.state.history), case.state.rows
    falls = form._improvement(form.experiments(case.designs, rows).loadings, rows)[0]
    case.check(lambda after: excess(case.covariance) - excess(after), falls, unit=1, rel=1e-4, abs=1e-6)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([(1, 5, False), (1, 5, True), (1, 2, False), (3, 2, False)]), st.sampled_from([0, 4]))
def test_the_knowledge_gradient_matches_a_plain_sum_over_readings(seed, kind, rows):
    case = Case(Regression(seed, *kind), Decision(), rows)
    stakes, scores = case.problem.stakes, torch.linspace(-9, 9, 20_001, dtype=DOUBLE)
    means = stakes @ case.mean + case.problem.bonuses

    def truth(after):
        moves = stakes - stakes[0]
        variances, directions = torch.linalg.eigh(moves @ (case.covariance - after) @ moves.T)
        slopes = directions[:, -1] * variances[-1].clamp(min=0).sqrt()
        return (-scores.square() / 2).softmax(0) @ (means + scores[:, None] * slopes).amax(1) - means.max()

    case.check(truth, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(("actions", "separate"), [(2, False), (5, True), (5, False)])
def test_a_decisions_terminal_value_and_hints_match_draws(actions, separate):
    problem = Regression(1, 1, actions, separate)
    case = Case(problem, Decision(), rows=4)
    theta = case.mean + problem.normal(400_000, SIZE) @ torch.linalg.cholesky(case.covariance).T
    payoffs, terminal = theta @ problem.stakes.T + problem.bonuses, case.state.terminal
    leader = (problem.stakes @ case.mean + problem.bonuses).argmax()
    regrets = (payoffs.amax(1) - payoffs[:, leader]) / case.state.objective.unit
    assert int(terminal.leader) == leader
    assert float(terminal.value_scale) == pytest.approx(float(regrets.mean()) + 1e-3, abs=0.01)
    assert float(terminal.chance_wrong) == pytest.approx(float((regrets > 0).double().mean()), abs=0.015)

    exact, drawn = case.candidates().hints, case.candidates(ExpectedGain, REFINEMENTS[1]).hints
    smoothed = torch.arange(exact.shape[-1]) == 3  # a Gaussian blur stands in for the soft maximum
    assert ((exact - drawn).abs() < torch.where(smoothed, math.log(2), 0.05)).all()


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([0.0, 0.5, 3.0]), st.sampled_from([(torch.float32, 2e-3), (DOUBLE, 2e-5)]))
def test_the_maximum_of_independent_normals_of_any_widths(seed, spread, precision):
    (dtype, tolerance), random = precision, torch.Generator().manual_seed(seed)
    means, logs = torch.randn(2, 8, 1, generator=random, dtype=DOUBLE)
    sds = (-spread * logs.abs()).exp().clamp(min=1e-3)
    edges = (means + sds * torch.linspace(-8, 8, 4001)).flatten().sort().values
    points = (edges[1:] + edges[:-1]) / 2
    below = torch.special.log_ndtr((points - means) / sds)
    masses = (below.sum(0) - below + Normal(means, sds).log_prob(points)).exp() * edges.diff()
    best, chances = _independent_maximum(means.T.to(dtype), sds.T.to(dtype))
    assert float(best) == pytest.approx(float(masses.sum(0) @ points), abs=tolerance)
    assert chances[0].tolist() == pytest.approx(masses.sum(1).tolist(), abs=10 * tolerance)


def test_a_payoff_that_is_not_linear_is_estimated_from_draws():
    class Step(Regression):
        def payoffs(self, theta):
            return {"act": (theta["p0"] > 0).double(), "wait": 0.5}

    case = Case(Step(0, separate=True), Decision(), rows=0)
    assert not has_closed_form(case.state.terminal, case.state.posteriors)
    gain = case.state.objective.unit * float(case.candidates(accuracy=REFINEMENTS[1]).gain[0, 0])
    assert gain == pytest.approx(math.atan(1 / NOISE) / math.pi / 2, rel=0.02)  # from the chance of a matching sign
