import pytest
import torch
from support import held_out, setting_of

import stopwise
from stopwise.methods import curriculum, learner
from stopwise.methods.learner import fit
from stopwise.methods.paper.learner import Paper, policy_objective
from stopwise.policy.networks import PaddedHistory
from stopwise.policy.stopping import ByValue
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.source_detection import SourceDetection
from stopwise.process.episodes import stopping_stage
from stopwise.process.state import State, step_as_recorded


def start(cost, iterations, **options):
    parts = PaddedHistory([80, 80], "relu"), ByValue(), curriculum.Gradual(), curriculum.Sigmoid()
    return learner.start(learner.Plan(setting_of(LinearGaussian(), cost), Paper(**options), *parts, iterations, 500, 0))


@pytest.mark.parametrize(("cost", "stage", "utility"), [(0.0, 3, 2.749), (-0.5, 1, 1.703)])
@pytest.mark.parametrize("rewards", ["terminal", "incremental"])
@pytest.mark.slow
def test_it_finds_the_optimal_stopping_stage(cost, stage, utility, rewards):
    result = held_out(fit(start(cost, 120, critic_steps=30, rewards=rewards), progress=False), 300).result
    assert result["stop_counts"][stage] > 0.9 * 300
    assert result["utility"] == pytest.approx(utility, abs=0.05)


@pytest.mark.parametrize(("cost", "expected_stage"), [(0.0, 3), (-0.25, 2), (-0.8, 1)])
def test_the_masked_gradient_matches_finite_differences(cost, expected_stage):
    """Linear-Gaussian with a cost that grows with the design. The state is (stage, precision), and Q is exact."""

    def act(states, weights):
        return 3 * torch.sigmoid(weights[0] + weights[1] * states[..., 0] + weights[2] * states[..., 1].log())

    def continuation_value(state, design, weights):
        following = torch.stack([state[0] + 1, state[1] + design**2])
        reward = 0.5 * (following[1] / state[1]).log() + cost - 0.01 * design**2
        return (
            reward
            if following[0] == 3
            else reward + continuation_value(following, act(following, weights), weights).clamp(min=0)
        )

    weights = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64, requires_grad=True)
    fixed, states = weights.detach(), [torch.tensor([0, 1 / 9], dtype=torch.float64)]
    for _ in range(2):
        states.append(states[-1] + torch.stack([states[-1][0] ** 0, act(states[-1], fixed) ** 2]))
    stage = stopping_stage(torch.tensor([[continuation_value(each, act(each, fixed), fixed) <= 0 for each in states]]))
    assert int(stage) == expected_stage

    def critic(rows, designs):
        return torch.stack([continuation_value(row, design, fixed) for row, design in zip(rows, designs, strict=True)])

    def utility(weights):
        return continuation_value(states[0], act(states[0], weights), weights)

    objective = policy_objective(lambda rows: act(rows, weights), critic, torch.stack(states)[None], stage)
    differences = torch.stack(
        [(utility(fixed + step) - utility(fixed - step)) / 2e-6 for step in 1e-6 * torch.eye(3).double()]
    )
    assert torch.allclose(torch.autograd.grad(objective, weights)[0], differences, atol=1e-6)


def test_targets_take_the_larger_of_stopping_and_continuing():
    run = start(-0.5, 1)
    episodes = run.simulate(run.explore)
    with torch.no_grad():
        states = episodes.record.state
        continuing = run.designer.continuation_value(states, run.designer.act(states))
    expected = torch.cat([torch.maximum(episodes.reward[:, 1:3], continuing[:, 1:]), episodes.reward[:, 3:]], 1)
    assert torch.allclose(run.targets(episodes), expected, atol=1e-5)


def test_the_state_is_the_one_hot_stage_and_the_padded_history():
    decision_problem = setting_of(SourceDetection())
    state = State(decision_problem, 1, 0)
    state = step_as_recorded(
        state, decision_problem.model.replay(torch.tensor([[[0.125, -0.25]]]), torch.tensor([[[0.5]]]))
    )
    assert PaddedHistory([8], "relu").encode(state).tolist() == [[0, 1, 0, 0.125, -0.25, 0, 0, 0.5, 0]]


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (curriculum.Sigmoid(), [0.001, 0.5, 0.999]),
        (curriculum.Linear(), [0, 0.5, 1]),
        (curriculum.Exponential(), [0, 1 - 1000**-0.5, 0.999]),
    ],
)
def test_schedules(schedule, expected):
    assert [curriculum.Gradual().stop_probability(schedule, step, 300) for step in (0, 135, 270)] == pytest.approx(
        expected
    )
    assert curriculum.Curriculum().stop_probability(schedule, 0, 300) == 1


def test_the_curriculum_overrides_stops_early_and_obeys_them_late():
    run = start(-5.0, 12, critic_steps=20, force_first=False)
    policy = fit(run, progress=False)
    assert run.curves[0]["stop_stage"] > 2.9 and run.curves[-1]["stop_stage"] < 0.05
    assert policy.decide([], []).stop


@pytest.mark.slow
def test_the_soft_actor_critic_learns_to_stop():
    policy = stopwise.train(LinearGaussian(), cost=-0.8, method="sac", iterations=25, episodes=200, progress=False)
    assert held_out(policy, 300).result["utility"] == pytest.approx(2.203 - 0.8, abs=0.1)
