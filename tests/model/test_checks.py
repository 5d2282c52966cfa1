import pytest
import torch
from support import Decay, problem_of, setting_of
from torch.distributions import Normal, Poisson, Uniform

import stopwise

PRIOR = {"a": Normal(0.0, 1.0)}


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda t, d: {"y": Normal(torch.stack([t["a"] * d["x"]] * 2, -1), 1.0)}, "wrong shape"),
        (lambda t, d: {"y": Normal((t["a"] * d["x"]).flatten(), 1.0)}, "wrong shape"),
        (lambda t, d: {"y": Normal(t["a"].log() * d["x"], 1.0)}, r"NaN or infinite at a=-"),
        (lambda t, d: {"y": Normal(t["a"] / d["x"], 1.0)}, r"NaN or infinite at .*x=0,"),
        (lambda t, d: {"y": Normal(t["a"], d["x"] - 0.2)}, "scale of outcome 'y' breaks"),
        (lambda t, d: {"y": Poisson(t["a"] * d["x"])}, "rate of outcome 'y' breaks"),
        (lambda t, d: {"y": Normal(t["b"], 1.0)}, r"KeyError: 'b' \(at .*test_checks.py, line \d+.*theta has \['a'\]"),
        (lambda t, d: {"y": Normal(d["x"], 1.0)}, "ignore the parameters"),
        (lambda t, d: {"y": Normal(t["a"] - t["a"].mean(), 1.0)}, "shape of its batch"),
        (lambda t, d: Normal(t["a"], 1.0), "must return a dict"),
        (lambda t, d: {"x": Normal(t["a"], 1.0)}, "both a design and an outcome"),
    ],
)
def test_a_faulty_likelihood_is_named(likelihood, message):
    with pytest.raises(stopwise.StopwiseError, match=message) as error:
        setting_of(problem_of(PRIOR, likelihood))
    assert "Toy.likelihood (" in str(error.value)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"prior": {"a": (0, 1)}}, r"prior\['a'\] is \(0, 1\)"),
        ({"designs": {"x": (0, 1)}}, r"designs\['x'\]"),
        ({"interest": ["b"]}, "interest=.'b'. must be a list of names"),
        ({"initial_state": {"z": 0.0}, "advance": lambda self, s, d: {"w": d["x"]}}, "names from initial_state"),
    ],
)
def test_a_faulty_declaration_is_named(attributes, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        setting_of(problem_of(**{"prior": PRIOR, **attributes}, likelihood=lambda t, d: {"y": Normal(t["a"], 1.0)}))


def test_a_class_in_place_of_an_instance():
    with pytest.raises(stopwise.StopwiseError, match=r"write Decay\(\)"):
        stopwise.train(Decay)


def test_a_positive_cost_function_is_refused():
    with pytest.raises(stopwise.StopwiseError, match=r"<lambda> \(.*test_checks.py.*at most 0"):
        setting_of(Decay(), cost=lambda design, state: 0.1 * design["time"])


@pytest.mark.parametrize(
    ("designs", "observations", "message"),
    [
        ([1.0, 2.0], [1.0, 2.0], r"give \[..., k, 1\]"),
        ([[1.0]], [[1.0], [2.0]], "one row of each"),
        ([[float("nan")]], [[1.0]], "NaN"),
        ([[1.0]], [[2.5]], "y=2.5 is impossible; the model expects a whole number at least 0"),
    ],
)
def test_a_faulty_history_is_refused(designs, observations, message):
    problem = problem_of({"a": Uniform(1.0, 2.0)}, lambda t, d: {"y": Poisson(t["a"] + d["x"])})
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.posterior(problem, designs, observations)
