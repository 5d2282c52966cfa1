"""What every method's policy must do."""

import functools

import numpy as np
import pytest
import torch
from support import held_out

import stopwise
from stopwise.policy.policy import controller_of
from stopwise.problems.source_detection import SourceDetection

KINDS = [(method, "grid") for method in ("tuned", "paper", "sac", "greedy", "random")] + [("tuned", "particles")]
pytestmark = pytest.mark.parametrize(("method", "belief"), KINDS)


def train(method, belief, seed=0):
    options = {"method": method, "belief": belief, "iterations": 2, "episodes": 32, "seed": seed, "progress": False}
    return stopwise.train(SourceDetection(), horizon=3, cost=-0.2, **options)


trained = functools.cache(train)


def histories(stage, count=12):
    random = np.random.default_rng(stage)
    return random.uniform(-0.25, 0.25, (count, stage, 2)), random.uniform(0, 0.3, (count, stage, 1))


@pytest.mark.slow_for("tuned-particles")
def test_shapes_bounds_and_the_horizon(method, belief):
    for stage in range(5):
        designs, observations = histories(stage)
        decision = trained(method, belief).decide(designs.reshape(3, 4, stage, 2), observations.reshape(3, 4, stage, 1))
        assert decision.stop.shape == decision.expected_gain.shape == (3, 4)
        assert decision.design.shape == (3, 4, 2) and decision.design.abs().max() <= 0.25
        if stage >= 3:
            assert decision.stop.all() and not decision.expected_gain.any()
        elif method != "random":
            assert torch.equal(decision.stop, decision.expected_gain <= 0)


@pytest.mark.slow_for("tuned-particles")
def test_a_decision_depends_on_the_history_alone(method, belief):
    policy, (designs, observations) = trained(method, belief), histories(2)
    together = policy.decide(designs, observations)
    for row in 0, 7:
        torch.manual_seed(row)
        state = torch.get_rng_state()
        alone = policy.decide(torch.tensor(designs[row]), torch.tensor(observations[row]))
        assert torch.equal(state, torch.get_rng_state())
        assert torch.allclose(alone.design, together.design[row], atol=1e-5)
        assert float(alone.expected_gain) == pytest.approx(float(together.expected_gain[row]), abs=1e-4)


@pytest.mark.slow_for("tuned-particles")
def test_the_simulator_gives_the_policy_no_sight_of_the_truth(method, belief):
    """`decide` is given the simulated histories and nothing else, and must repeat the simulated decisions."""
    policy = trained(method, belief)
    episodes, controller = held_out(policy, 24).episodes, controller_of(policy)
    for stage in range(3):
        decision = policy.decide(episodes.designs[:, :stage], episodes.observations[:, :stage])
        if method == "random":  # its designs are fresh in each episode
            assert episodes.designs[:, stage].std(0).min() > 0.08
        else:
            assert torch.allclose(decision.design, episodes.designs[:, stage], atol=1e-5)
            state = controller.state_after(episodes.history.until(stage))
            # Only real data have their close calls refined.
            assert torch.allclose(controller.decide(state, careful=False).gain, episodes.gain[:, stage], atol=1e-4)
            # The figure that is reported is refined, free of the belief's own error.
            assert (decision.expected_gain - episodes.gain[:, stage]).abs().mean() < 0.04


@pytest.mark.slow_for("sac-grid", "greedy-grid", "tuned-particles")
def test_the_seed_fixes_the_result_and_saving_keeps_it(method, belief, tmp_path):
    train(method, belief).save(tmp_path / "policy")
    first, again, other = (
        policy.decide(*histories(1))
        for policy in (trained(method, belief), stopwise.load_policy(tmp_path / "policy"), train(method, belief, 1))
    )
    assert torch.equal(first.design, again.design) and torch.equal(first.expected_gain, again.expected_gain)
    assert not torch.equal(first.expected_gain, other.expected_gain)
