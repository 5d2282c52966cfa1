import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import Decay, setting_of, state_after

import stopwise
from stopwise.beliefs.independent import Independent
from stopwise.goals.decision import Decision
from stopwise.problems.best_arm import BestArm


@pytest.fixture(scope="module")
def arms():
    return setting_of(BestArm(4), horizon=12, goal=Decision())


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 1)), min_size=1, max_size=12))
def test_separate_arms_have_beta_posteriors(arms, tosses):
    assert isinstance(arms.belief, Independent)
    state = state_after(arms, *torch.tensor(tosses).T[..., None])
    exact = [stats.beta(1 + tosses.count((arm, 1)), 1 + tosses.count((arm, 0))) for arm in range(4)]
    assert float(state.posteriors.information) == pytest.approx(-sum(each.entropy() for each in exact), abs=0.01)
    assert arms.objective.earned(state.terminal.means)[0].tolist() == pytest.approx(
        [each.mean() for each in exact], abs=3e-3
    )


def test_readings_that_tie_parameters_together_are_refused():
    with pytest.raises(stopwise.StopwiseError, match="tie"):
        setting_of(Decay(), belief=Independent())


def test_a_tie_that_only_turns_up_later_is_flagged():
    decision_problem = setting_of(Decay())
    history = state_after(decision_problem, [[0.0], [1.0]], [[3.0], [1.1]]).history
    apart, tied = (Independent(400).follow(decision_problem.model, history.until(stage), 0) for stage in (1, 2))
    assert not apart.unreliable and tied.unreliable
