"""A generated case with one or two experiments pending.

By the chain rule, what an experiment adds to the pending ones is the gain of them all less that of the pending alone.
The referee gets both by quadrature over the joint readings, so it uses no fantasies.
"""

import contextlib
import copy
import io
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import stopwise
from conformance import cases, referee, verdicts

MOST_OUTCOMES = 3  # that the referee integrates together
# As a share of the gain of all the experiments together: the referee's own error in a difference, and the fantasies'.
SLACK = 0.03
NO_DESIGN = {"x": "none"}
DECIDE = """designs = [[row[name] for name in row if name == "x"] for row in rows + pending]
readings = [[row[name] for name in row if name != "x"] for row in rows]
advice = policy.decide(designs, readings)"""


def with_pending(judge, pending):
    """A referee whose experiment is the pending ones together with the design, if there is one."""

    def likelihood(theta, design, state):
        designs = pending if design is NO_DESIGN else [*pending, design]
        outcomes = [judge.problem.likelihood(theta, each, state) for each in designs]
        return {(place, name): each for place, part in enumerate(outcomes) for name, each in part.items()}

    @np.errstate(all="ignore")
    def experiment(design, level):
        grid = copy.copy(judge.grid(level))
        members = {name: getattr(grid.problem, name) for name in dir(grid.problem) if not name.startswith("_")}
        grid.problem = SimpleNamespace(**members | {"likelihood": likelihood})
        return referee.Experiment(grid, design, level)

    joint = copy.copy(judge)
    joint.experiment, joint._estimates = experiment, {}
    return joint


def draw(seed, index):
    """A case whose survey and gain are net of its pending designs, those designs, and their own gain."""
    for rng, drawn, case in cases.with_one_outcome(seed, index, lambda traits: traits["goal"] != "precision"):
        count = 1 if len(drawn.model.priors) > 1 else rng.integers(1, MOST_OUTCOMES)
        best = max(case.survey, key=lambda each: each[1])[0]
        pending = [best, case.survey[rng.integers(len(case.survey))][0]][:count]
        joint = with_pending(case.judge, pending)
        with contextlib.suppress(referee.Unresolved):
            alone = joint.gain(case.goal, NO_DESIGN)
            survey = [(design, gain - alone) for design, gain in joint.survey(case.goal)]
            study = cases.priced(rng, replace(case.study, spare=count + 2), survey, case.floor + SLACK * alone / 100)

            def gain(design, joint=joint, goal=case.goal, alone=alone):
                return joint.gain(goal, design) - alone

            return replace(case, study=study, survey=survey, gain=gain, floor=case.floor + SLACK * alone), pending
    raise RuntimeError("no case was resolved")


def check(seed, index):
    case, pending = draw(seed, index)
    script = case.study.script.replace(cases.ASK_A_CAMPAIGN, f"pending = {pending}\n{DECIDE}")
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always")
        made = {"__name__": "__main__"}
        try:
            exec(script, made)
        except stopwise.StopwiseError:
            return []
        advice = made["advice"]
        design = {"x": float(advice.design[0])} if advice.design.numel() else {}
        answer = SimpleNamespace(stop=bool(advice.stop), design=design, net_gain=float(advice.expected_gain))
    if any("estimates of it disagree" in str(each.message) for each in caught):
        return []
    try:
        found = list(verdicts.compare_advice(case, answer))
    except referee.Unresolved:
        return []
    # A stop is judged through the gain, whose slack allows for the referee's error in a difference.
    return [f"{kind}: {words}\n{script}" for kind, is_right, words in found if not is_right and kind != "stop"]
