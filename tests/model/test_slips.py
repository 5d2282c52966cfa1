"""A plausible slip gets a message that says what to write, and never a bare Python error."""

import numpy as np
import pytest
import torch
from support import Decay, problem_of
from torch.distributions import Bernoulli, Normal

import stopwise
from stopwise import Campaign, Choice, Interval, posterior

PRIOR = {"a": Normal(0.0, 1.0)}
MASKED = np.ma.array([[0.4]], mask=True)


def train(problem=None, **options):
    return stopwise.train(problem or Decay(), **{"method": "greedy", "horizon": 2, "belief": "particles"} | options)


def toy(**attributes):
    return problem_of(
        attributes.pop("prior", PRIOR), lambda t, d: {"y": Bernoulli(logits=t["a"] - d["x"])}, **attributes
    )


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: Choice(5), r"Choice\(range\(5\)\)"),
        (lambda: Choice(np.float64(5)), "needs a list"),
        (lambda: Choice("abc"), "needs a list"),
        (lambda: Choice(np.array(["red", "red"])), "given twice"),
        (lambda: Choice([[1, 2], [2]]), "rows of one length"),
        (lambda: Choice({"a": [1, 2], "b": [1]}), "columns of one length"),
        (lambda: Choice([1, None]), "numbers"),
        (lambda: Choice([2**60 + 1]), "too large"),
        (lambda: Interval("0", 1), "low='0'"),
        (lambda: Interval([0, 0], [1, 1]), "low="),
        (lambda: train(toy(prior={"a": Normal})), r"prior\['a'\]"),
        (lambda: train(toy(prior=[Normal(0.0, 1.0)])), "needs `prior`"),
        (lambda: train(toy(interest=0)), "interest=0"),
        (lambda: train(toy(interest=[["a"]])), "interest="),
        (lambda: train(toy(initial_state=[0.0])), "must be a dict"),
        (lambda: train(toy(initial_state=None)), "must be a dict"),
        (lambda: train(toy(initial_state={"used": []})), "initial_state"),
        (lambda: train(toy(max_horizon="3")), "max_horizon"),
        (lambda: train(toy(grid_nodes="many"), belief="auto"), "nodes"),
        (lambda: train(toy(initial_state={"z": 0}, advance=lambda self, s, d: {"z": "left"})), "advance"),
        (lambda: train(toy(initial_state={"z": 0}, advance=lambda self, s, d: {"z": torch.ones(3)})), "advance"),
        (lambda: train(toy(propose=lambda self, t, s: {"x": t["a"]})).decide([], []), "list of dicts"),
        (lambda: train(toy(propose=lambda self, t, s: [{"z": t["a"]}])).decide([], []), "propose"),
        (lambda: train(toy(random_design=lambda self, u: 0.5), method="random").decide([], []), "random_design"),
        (lambda: train(cost=None), "cost=None"),
        (lambda: train(cost={"time": -1}), "cost="),
        (lambda: train(cost=lambda design: -1), "lambda"),
        (lambda: train(cost=lambda design, state: None), "one number for each design"),
        (lambda: train(cost=lambda design, state: "cheap"), "one number for each design"),
        (lambda: train(cost=stopwise.Cost), "Cost"),
        (lambda: train(method=["greedy"]), "is unknown"),
        (lambda: train(horizon=2.0), "whole number"),
        (lambda: train(seed=None), "seed=None"),
        (lambda: train().save(None), "must be the path"),
        (lambda: stopwise.load_policy(None), "must be the path"),
        (lambda: Campaign(Decay(), "m.csv"), "must be the path"),
        (lambda: Campaign(train(), 3), "must be the path"),
        (lambda: posterior(Decay(), list(MASKED), [[1]]), "masked"),
        (lambda: train().decide(MASKED, [[1]]), "masked"),
        (lambda: posterior(Decay(), [[1]], np.array([[1 + 2j]])), "complex"),
        (lambda: posterior(Decay(), {"time": [1]}, {"signal": [1]}), "array of numbers"),
        (lambda: posterior(Decay(), [[1], [2, 3]], [[1], [2]]), "array of numbers"),
        (lambda: posterior(Decay(), None, None), "shape"),
        (lambda: posterior(Decay(), [], []).interval("90%"), "write 0.9"),
        (lambda: posterior(Decay(), [], []).sample(1.5), "count=1.5"),
    ],
)
def test_slips(slip, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        slip()


def test_tell_takes_the_words_that_a_file_takes_and_alters_nothing(tmp_path):
    campaign = Campaign(train(toy()), tmp_path / "m.csv")
    campaign.tell(x=0.5, y="Yes")
    for value in "<1", np.complex128(1 + 1j), "maybe", [1, 0]:
        with pytest.raises(stopwise.StopwiseError, match="Nothing was written"):
            campaign.tell(x=0.5, y=value)
    assert (tmp_path / "m.csv").read_text().splitlines() == ["x,y", "0.5,1"]
