import dataclasses

import pytest
from support import Decay

import stopwise
from stopwise._utils.shipped import build_option, default_options
from stopwise.policy.policy import controller_of


@pytest.mark.parametrize("method", ["tuned", "paper", "sac"])
def test_a_config_that_leaves_a_key_out_gets_the_shipped_value(method):
    built = build_option("method", method)
    assert dataclasses.asdict(built) == dataclasses.asdict(type(built)())


def test_a_method_brings_its_own_options():
    usual, paper = default_options("tuned"), default_options("paper")
    assert (usual["network"], usual["curriculum"], usual["stopping"]) == ("summary", "none", "value")
    assert (paper["network"], paper["curriculum"], default_options("random")["stopping"]) == (
        "paper",
        "gradual",
        "fixed",
    )


@pytest.mark.parametrize(
    ("belief", "width"), [({"grid": 30}, 900), ({"grid": [10, 20]}, 200), ({"particles": 700}, 700)]
)
def test_python_sets_the_beliefs_size(belief, width):
    decision_problem = controller_of(stopwise.train(Decay(), method="random", belief=belief)).decision_problem
    assert (
        decision_problem.belief.count
        if "particles" in belief
        else decision_problem.belief.width(decision_problem.model)
    ) == width


@pytest.mark.parametrize("belief", [{"auto": 3}, {}, "../config", {"grid": 1}])
def test_a_wrong_belief_is_refused(belief):
    with pytest.raises(stopwise.StopwiseError, match="belief"):
        stopwise.train(Decay(), method="random", belief=belief)
