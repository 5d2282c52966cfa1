import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import setting_of

from stopwise.problems.best_arm import BestArm
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.process.state import Experiment, State, receive, start, step

ARMS = setting_of(BestArm(), -0.1, 3)


def test_an_experiment_is_paid_for_when_it_starts_and_informs_when_its_reading_comes():
    decision_problem = setting_of(LinearGaussian(), -0.25, 3)
    model, experiment = decision_problem.model, Experiment(torch.full((2, 1), 2.0), idle=torch.tensor([False, True]))

    def observe(history, pending):
        return model.extend(history, pending.design, torch.ones(2, 1))

    started, cost = start(State(decision_problem, 2, 0), experiment)
    assert cost.tolist() == started.spent.tolist() == [-0.25, 0]
    assert (started.stage, len(started.pending), started.posteriors.information.tolist()) == (1, 1, [0, 0])
    received = receive(started, observe(model.start(2), experiment))
    assert (received.stage, received.pending) == (1, ())
    # A prior sd of 3 and a reading of 2θ with unit noise leave a variance of 9 / 37.
    assert float(model.values(received.posteriors.mean)["theta"][0]) == pytest.approx(2 * 9 / 37, abs=0.01)
    assert torch.equal(step(State(decision_problem, 2, 0), experiment, observe).state.reward, received.reward)


@given(st.lists(st.lists(st.integers(0, 3), min_size=2, max_size=2), min_size=1, max_size=12))
def test_distinct_histories_are_those_that_differ_somewhere(paths):
    codes = torch.tensor(paths)[..., None]
    state = State.after(ARMS, ARMS.model.replay((codes // 2).float(), (codes % 2).float()), 0)
    rows, places = state.distinct(state.rows)
    assert len(rows) == len(set(map(tuple, paths))) and torch.equal(codes[rows[places]], codes)
