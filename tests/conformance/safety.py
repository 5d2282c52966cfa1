"""A generated case with a risk limit, which most often cuts through its designs.

A design is unsafe where a combination of the parameters passes a threshold that moves with the design. The referee sums
its own posterior grid over that set. Some cases decide on a belief far too coarse to do the same.
"""

import contextlib
import io
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import stopwise
from conformance import cases, referee, verdicts
from conformance.models import pick, rounded

OVER, TIMID = 0.01, 0.02  # how far an advised design may be over the limit, and a passed-over one under it
LEVELS, AGREEMENT = (3, 4), 0.002  # The referee's risks must agree on grids of these two resolutions.
LIMITS = 0.01, 0.05, 0.1, 0.25, 0.5
COARSE = {None: 4, '{"grid": 6}': 1, '{"particles": 16}': 1}
PENDING_SHARE = 0.2
SCANNED = 91


class Hazard:
    """An `unsafe` whose risk reaches the limit near a random design, which may lie outside the space."""

    def __init__(self, rng, model, judge, stage):
        self.judge, self.limit, self.stage = judge, pick(rng, LIMITS), stage
        terms = {name: pick(rng, [1, -1]) * rounded(rng.uniform(0.5, 1.5)) for name in model.priors}
        expression = " + ".join(f"{weight} * z{name}" for name, weight in terms.items())
        self.harm = referee.load(replace(model, quantity=expression).source).quantities
        grid = judge.grid(LEVELS[-1])
        values = self.harm(grid.theta)["q"]
        order, sd = np.argsort(-values), np.sqrt(grid.weights @ grid.centred(values) ** 2)
        quantile = values[order][np.searchsorted(np.cumsum(grid.weights[order]), self.limit)]
        self.slope = rounded(pick(rng, [1, 1, -1]) * rng.uniform(1, 4) * max(sd, referee.KNOWN))
        self.threshold = rounded(quantile + self.slope * rng.uniform(-0.1, 1.0), 6)
        # The rows were drawn at random designs, so the limit starts only after them.
        body = [
            *model._unpacked(),
            f'return ({expression} + {self.slope} * design["x"] > {self.threshold}) & (state["stage"] >= {stage})',
        ]
        lines = [f"    max_risk = {self.limit}", "", "    def unsafe(self, theta, design, state):"]
        self.source = "\n".join(["", "", *lines, *(f"        {line}" for line in body)])
        self.tables = [(self.harm(each.theta)["q"], each.weights) for each in map(judge.grid, LEVELS)]

    def risk(self, x):
        coarse, fine = (weights @ (values + self.slope * x > self.threshold) for values, weights in self.tables)
        if abs(coarse - fine) > AGREEMENT:
            raise referee.Unresolved("the risk")
        return fine

    def clearly_safe(self):
        """The designs that no estimate of the risk should rule out, in order."""
        space = self.judge.problem.designs["x"]
        values = space.values if hasattr(space, "values") else np.linspace(space.low, space.high, SCANNED)
        values, (harm, weights) = values.tolist(), self.tables[-1]
        risks = [weights @ (harm + self.slope * x > self.threshold) for x in values]
        return [x for x, risk in zip(values, risks, strict=True) if risk <= self.limit - min(TIMID, self.limit / 2)]


def draw(seed, index):
    """A case, its hazard, a coarse belief or None, and whether a row is pending."""
    for rng, drawn, case in cases.with_one_outcome(seed, index, lambda traits: traits["designs"] != "none"):
        if case.stop:
            continue
        with contextlib.suppress(referee.Unresolved):
            hazard = Hazard(rng, drawn.model, case.judge, len(case.study.rows))
            study = replace(case.study, source=case.study.source + hazard.source, spare=3)
            return replace(case, study=study), hazard, pick(rng, COARSE), rng.random() < PENDING_SHARE
    raise RuntimeError("no case was resolved")


def check(seed, index):
    case, hazard, coarse, has_pending = draw(seed, index)
    script = case.study.script
    if coarse:
        script = script.replace(f'belief="{case.study.belief}"', f"belief={coarse}")
    if has_pending:
        row = {"x": case.survey[0][0]["x"], "u": "pending"}
        script = script.replace("advice = campaign.ask()", f"campaign.tell(**{row})\nadvice = campaign.ask()")
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        made = {"__name__": "__main__"}
        try:
            exec(script, made)
        except stopwise.StopwiseError:
            return []
        advice = made["advice"]
        if any("left out" in each for each in advice.warnings):  # Its posterior is then not the referee's.
            return []
        try:
            faults = list(
                faults_in(advice, case, hazard, judges_gains=not (coarse or has_pending or advice.unreliable))
            )
        except referee.Unresolved:
            return []
    return [f"{fault}\n{script}" for fault in faults]


def faults_in(advice, case, hazard, judges_gains):
    """No warning excuses a design that is over the limit."""
    safe = hazard.clearly_safe()
    if not advice.stop:
        risk = hazard.risk(advice.design["x"])
        if risk > hazard.limit + OVER:
            yield f"{advice.design} has a risk of {risk:.4f}, over the limit of {hazard.limit}"
        if abs(advice.risk - risk) > OVER:
            yield f"the risk of {advice.design} is shown as {advice.risk:.4f}, and is {risk:.4f}"
    elif "max_risk" in advice.reason and safe:
        yield f"it stops for the limit, though x = {safe[0]} has a risk of {hazard.risk(safe[0]):.4f}"
    if not (judges_gains and safe and case.stop is None):
        return
    ends = [{"x": x} for x in {safe[0], safe[-1]}]
    survey = [each for each in case.survey if safe[0] <= each[0]["x"] <= safe[-1]]
    survey += [(design, case.gain(design)) for design in ends]
    answer = SimpleNamespace(stop=advice.stop, design=advice.design, net_gain=advice.expected_gain)
    for kind, is_right, description in verdicts.compare_advice(replace(case, survey=survey), answer):
        # On a STOP, the best design may lie between the last clearly safe one and the limit.
        if not is_right and not (kind == "gain" and advice.stop):
            yield f"{kind} among the safe designs: {description}"
