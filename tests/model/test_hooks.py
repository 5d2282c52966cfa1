"""Which methods of a problem count as its `reward`, `unsafe` and `payoffs` with a state."""

import pytest
from support import Launch

import stopwise
from stopwise.model.declarations import optional_hooks


def launch_with(**members):
    return type("Own", (Launch,), members)()


@pytest.mark.parametrize(
    "helper", [lambda self, x: 1 / 0, lambda self, price, demand, cost: 1 / 0, lambda self, theta, dose, weight: 1 / 0]
)
@pytest.mark.parametrize("name", ["reward", "unsafe"])
def test_a_helper_that_only_shares_a_name_is_not_called(name, helper):
    with pytest.warns(stopwise.StopwiseWarning, match=f"{name}.* is not used"):
        stopwise.train(launch_with(**{name: helper}), method="greedy", progress=False).decide([], [])


@pytest.mark.parametrize(
    ("members", "hooks"),
    [
        ({"reward": 5.0, "unsafe": False}, set()),
        ({"reward": lambda self, theta, _design, _: 0}, {"reward"}),
        ({"unsafe": lambda self, t, d, s: False, "likelihood": lambda self, t, d, s: {}}, {"unsafe"}),
        ({"payoffs": lambda self, theta, discount=0.9: {}}, set()),
        ({"payoffs": lambda self, theta, state=None: {}}, {"payoffs"}),
        ({"payoffs": lambda self, t, s: {}}, {"payoffs"}),
    ],
)
def test_hooks_are_known_by_their_arguments(members, hooks):
    assert optional_hooks(launch_with(**members)) == hooks


def test_a_saved_policy_keeps_the_hooks_that_it_was_trained_with(tmp_path):
    rewarded = launch_with(reward=lambda self, theta, design, state: 10.0)
    policy = stopwise.train(Launch(), cost=-1, method="greedy", progress=False)
    policy.save(tmp_path / "without")
    with pytest.warns(stopwise.StopwiseWarning, match="trained without"):
        assert stopwise.load_policy(tmp_path / "without", rewarded).decide([], []).stop
    stopwise.train(rewarded, cost=-1, method="greedy", progress=False).save(tmp_path / "with")
    with pytest.raises(stopwise.StopwiseError, match="`reward` is gone"):
        stopwise.load_policy(tmp_path / "with", Launch())
