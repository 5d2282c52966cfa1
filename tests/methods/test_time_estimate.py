import itertools
import types

import pytest

import stopwise
from stopwise._utils.terminal import duration
from stopwise.methods import learner
from stopwise.problems.nonlinear import Nonlinear


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.3, "2 seconds"), (100, "100 seconds"), (400, "7 minutes"), (30_000, "8 hours")]
)
def test_durations(seconds, words):
    assert duration(seconds) == words


def test_a_slow_training_tells_its_time_during_the_first_iteration(monkeypatch, capsys):
    """The clock moves a minute for each stage, so 10 iterations of 12 stages take two hours."""
    stages, simulate = itertools.count(), learner.Learner.simulate
    clock = types.SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(learner, "time", clock)

    def slowly(self, act, *arguments):
        def timed(state):
            clock.now += 60
            if next(stages) == 3:
                raise KeyboardInterrupt
            return act(state)

        return simulate(self, timed, *arguments)

    monkeypatch.setattr(learner.Learner, "simulate", slowly)
    with pytest.raises(KeyboardInterrupt):
        stopwise.train(Nonlinear(), horizon=12, method="paper", iterations=10, episodes=4, belief={"grid": 32})
    told = capsys.readouterr().err
    assert told.count("up to about 2 hours") == 1 and "iterations=10, episodes=4 or horizon=12" in told
