import pytest
import torch
from support import setting_of, standard_error

from stopwise.policy.designers import Random
from stopwise.policy.stopping import ByValue, Fixed, Threshold, stops_in
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.nonlinear import Nonlinear
from stopwise.process.episodes import Action, at_stage, simulate, stopping_stage


def constant(design):
    return lambda state: Action(torch.full((len(state), 1), design), torch.ones(len(state)))


@pytest.mark.parametrize("problem", [LinearGaussian(), Nonlinear()])
def test_terminal_and_incremental_utilities_agree_at_a_stopping_time_that_depends_on_the_data(problem):
    episodes = simulate(setting_of(problem, -0.1, 4), constant(0.75), 20_000, "test", 0)
    stage = stopping_stage(stops_in(episodes, Threshold(2.0)))
    terminal = at_stage(episodes.reward, stage)
    incremental = (episodes.step_reward * (episodes.stages < stage[:, None])).sum(1)
    assert stage.float().std() > 0.5 and (terminal - incremental).std() > 0.1  # they differ episode by episode
    assert abs(float((terminal - incremental).mean())) < 3 * standard_error(terminal - incremental) < 0.02


def test_policies_on_one_stream_share_parameters_and_noise():
    decision_problem = setting_of(LinearGaussian())
    runs = [
        simulate(decision_problem, propose, 1500, "test", 0)
        for propose in (constant(1.0), Random(decision_problem).propose)
    ]
    noises = [
        run.observations - decision_problem.model.values(run.truth)["theta"][:, None, None] * run.designs
        for run in runs
    ]
    assert torch.equal(runs[0].truth, runs[1].truth) and torch.allclose(*noises, atol=1e-4)
    assert len(runs[0].truth.unique()) > 1490 and float(noises[0].std()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("rule", "expected"), [(ByValue(), 1), (Threshold(2.0), 2), (Fixed(0), 0), (Fixed(2), 2), (Fixed(), 3)]
)
def test_stopping_rules_stop_on_a_tie(rule, expected):
    stops = rule.stops(torch.tensor([[1.0, 0.0, 1.0]]), torch.tensor([[0.0, 1.0, 2.0]]), torch.arange(3)[None])
    assert int(stopping_stage(stops)) == expected


def test_ending_episodes_early_changes_nothing_that_came_before():
    decision_problem = setting_of(Nonlinear(), -0.1, 6)
    sizes = []

    def act(state):
        sizes.append(len(state))
        return Action(torch.full((len(state), 1), 0.75), 2.5 - state.reward, state.posteriors.mean)

    whole = simulate(decision_problem, act, 200, "test", 0)
    sizes.clear()
    cut = simulate(decision_problem, act, 200, "test", 0, goes_on=lambda state, action, places: action.gain > 0)
    stage = stopping_stage(stops_in(whole, ByValue()))
    assert torch.equal(cut.length, stage) and len(stage.unique()) > 3
    assert sizes == [int((stage >= each).sum()) for each in range(6)]
    ran, seen = whole.stages < stage[:, None], whole.stages <= stage[:, None]
    for name in "designs", "observations", "rise", "controls":
        assert torch.allclose(getattr(cut, name)[ran], getattr(whole, name)[ran], atol=1e-5)
    assert torch.allclose(cut.record[seen], whole.record[seen], atol=1e-5)
    assert torch.allclose(at_stage(cut.reward, stage), at_stage(whole.reward, stage), atol=1e-5)
