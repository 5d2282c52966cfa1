"""What the advice says of its own weaknesses, and of anything given that it does not use."""

import json

import numpy as np
import pytest
import torch
from support import held_out, problem_of, setting_of
from torch import distributions as D

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.evaluation.summary import summary
from stopwise.policy.designers import Designer, Greedy, Proposal
from stopwise.policy.policy import Policy
from stopwise.policy.stopping import ByValue
from stopwise.problems.linear_gaussian import LinearGaussian

pytestmark = pytest.mark.filterwarnings("ignore::stopwise.StopwiseWarning")


@pytest.fixture
def ask(tmp_path):
    def ask(policy, text):
        (tmp_path / "m.csv").write_text(text)
        return stopwise.Campaign(policy, tmp_path / "m.csv").ask()

    return ask


@pytest.mark.parametrize(("belief", "unreliable"), [(Particles(8), True), (Grid(12), True), (Particles(), False)])
def test_a_failure_of_the_policys_own_belief_reaches_the_json(belief, unreliable, ask):
    problem = problem_of(
        dict.fromkeys("ab", D.Normal(0.0, 1.0)), lambda t, d: {"y": D.Normal(t["a"] + t["b"] * d["x"], 0.002)}
    )
    advice = ask(Policy(Greedy(setting_of(problem, -0.1, 4, belief)), ByValue(), 0), "x,y\n0,0.3\n1,0.9\n")
    assert json.loads(json.dumps(advice.as_dict()))["unreliable"] is unreliable
    assert any("The policy's own" in note for note in advice.warnings) == unreliable


class Hasty(Designer):
    """It stops after one experiment."""

    def propose(self, state):
        return Proposal(torch.full((len(state), 1), 3.0), torch.full((len(state),), 0.5 - state.stage))


@pytest.mark.parametrize(("cost", "early"), [(-0.25, True), (-0.36, False)])
def test_an_early_stop_is_caught_by_the_advice_and_by_the_audit(cost, early, ask):
    """The second experiment is worth ½ ln(163 / 82) = 0.344."""
    policy = Policy(Hasty(setting_of(LinearGaussian(), cost)), ByValue(), 0)
    advice, result = ask(policy, "design,y\n3,1\n"), held_out(policy, 100).result
    assert advice.stop and advice.unreliable == early
    assert ("at design = 3, is worth 0.34" in " ".join(advice.warnings)) == early
    assert (result["false_stop_share"], result["audited_stops"], len(result["warnings"])) == (early, 10, early)
    assert f"stopped too early        {early:.1%}" in summary(result, "")


@pytest.mark.slow
def test_a_search_that_finds_nothing_says_so(ask):
    def likelihood(theta, design):
        distance = torch.stack([(value - 0.31) ** 2 for value in design.values()]).sum(0)
        return {"y": D.Normal(theta["a"] * (1e-3 + 10 * (distance < 1e-3)), 1.0)}

    designs = {f"x{index}": stopwise.Interval(0, 1) for index in range(8)}
    problem = problem_of({"a": D.Normal(0.0, 1.0)}, likelihood, designs, grid_nodes=100)
    advice = ask(stopwise.train(problem, cost=-0.1, method="greedy"), "")
    assert advice.stop and "no design that the search tried tells anything" in advice.warnings[0]


@pytest.mark.slow
def test_like_warnings_merge(ask):
    designs = {"x": stopwise.Choice(np.linspace(0, 1, 300))}
    problem = problem_of({"a": D.Uniform(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"] * d["x"], 1.0)}, designs)
    rows = "".join(f"{0.041 * row:.3f},{99 * (row > 17)}\n" for row in range(1, 21))
    outside, improbable, *_ = notes = ask(stopwise.train(problem, method="greedy"), "x,y\n" + rows).warnings
    assert "rows 2, 3, 4, 5, 6 and 15 more, column 'x'" in outside and "rows 19, 20 and 21: the readings" in improbable
    assert len("".join(notes)) < 1000


def stateful(advance, start=0):
    def likelihood(self, theta, design, state):
        return {"y": D.Normal(theta["a"] * (state["count"] % 2 + 1), 1.0)}

    members = {
        "prior": {"a": D.Normal(0.0, 1.0)},
        "designs": {"x": stopwise.Choice(range(60))},
        "likelihood": likelihood,
    }
    members |= {"initial_state": {"count": start}, "advance": lambda self, s, d: {"count": advance(s["count"], d["x"])}}
    return type("Counter", (stopwise.Problem,), members)()


def test_a_column_named_like_the_state_is_said_to_be_unused(ask):
    problem, message = stateful(lambda count, x: count + x), "'count' is named like a state variable, but is not used"
    assert message in ask(stopwise.train(problem, method="greedy"), "x,Count,y\n1,7,0\n").warnings[0]
    frame = pytest.importorskip("pandas").DataFrame({"x": [1], "count": [7], "y": [0]})
    with pytest.warns(stopwise.StopwiseWarning, match=message):
        stopwise.posterior(problem, frame, frame)


@pytest.mark.parametrize(
    ("advance", "start"),
    [
        (lambda count, x: count.long() | (1 << x.long() % 40), 1),
        (lambda count, x: count + 2 ** (x % 40), 1),
        (lambda count, x: count, 2**30 + 1),
    ],
)
def test_large_whole_numbers_in_the_state_stay_exact(advance, start):
    """The count stays odd, which doubles both readings' slope."""
    policy = stopwise.train(stateful(advance, start), method="greedy")
    assert float(policy.decide([[35]], [[0.0]]).expected_gain) == pytest.approx(0.5 * np.log(9 / 5), abs=0.01)


def test_whole_numbers_that_nothing_can_hold_are_refused():
    with pytest.raises(stopwise.StopwiseError, match="cannot hold exactly"):
        stopwise.train(stateful(lambda count, x: count.long() | (1 << x.long()), 1), method="greedy")
