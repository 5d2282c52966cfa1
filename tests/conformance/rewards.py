"""A generated case whose experiments also earn a reward, under the case's own goal or under `goal="reward"`.

The referee averages the reward over its own grid, and adds that to its own gain.
"""

import contextlib
import io
import warnings
from dataclasses import replace

import numpy as np

import stopwise
from conformance import cases, referee
from conformance.models import pick, rounded

# Formulas in the design x, and in the first parameter as a number u of posterior sds from its mean.
SHAPES = {
    "linear": "(u + 0.5) * (x - 0.4)",
    "target": "-0.3 * (u - 2 * x + 0.5) ** 2",
    "sale": "(0.5 + x) * (u > 2 * x - 1.07)",
    "known": "x * (1 - x) + 0 * u",
}
BEST_NETS = -0.5, -0.25, 0.25, 0.5, 3.0  # what the best experiment nets, in multiples of the reward's size
ALONE_SHARE = 0.3  # of the cases, under `goal="reward"`
GRID_LEVEL = 2
GAIN_SLACK, REWARD_SLACK = 0.1, 0.05  # as shares of the gain and of the reward's size


def draw(seed, index):
    """A study, its designs, and for a design: its true gain, its true mean reward, and the slack in their sum."""
    for attempt in range(100):
        rng = np.random.default_rng([seed, index, attempt])
        drawn = cases.Generated(rng)
        if drawn.traits["goal"] == "precision" or drawn.traits["invariance"] or (case := drawn.case()).unresolved:
            continue
        return with_reward(rng, case)
    raise RuntimeError("no case was resolved")


def with_reward(rng, case):
    is_alone, shape = rng.random() < ALONE_SHARE, pick(rng, list(SHAPES.values()))
    grid, marginal, designs = case.judge.grid(GRID_LEVEL), case.marginals["a"], [each for each, _ in case.survey]
    size = rounded(max(case.study.price, *(gain for _, gain in case.survey)) * pick(rng, [0.5, 1.0, 10.0]))
    u = (grid.theta["a"] - marginal.mean) / marginal.scale

    def gain(design):
        return 0.0 if is_alone else case.gain(design)

    def shaped(design):
        return size * float(grid.weights @ eval(shape, {"u": u, "x": design.get("x", 0.5)}))

    best = max(shaped(each) + own * (not is_alone) - case.study.cost(each) for each, own in case.survey)
    level = rounded(size * pick(rng, BEST_NETS) - best, 6)
    hook = f"""
    def reward(self, theta, design, state):
        u, x = (theta["a"] - {float(marginal.mean)!r}) / {float(marginal.scale)!r}, design.get("x", 0.5)
        return {level} + {size} * ({shape})
"""
    goal = '"reward"' if is_alone else case.study.goal
    study = replace(case.study, source=case.study.source.rstrip() + "\n" + hook, goal=goal)
    best_gain = max(own for _, own in case.survey) * (not is_alone)
    return study, designs, gain, lambda design: level + shaped(design), GAIN_SLACK * best_gain + REWARD_SLACK * size


def check(seed, index):
    study, designs, gain, reward, slack = draw(seed, index)
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always")
        made = {"__name__": "__main__"}
        try:
            exec(study.script, made)
        except stopwise.StopwiseError:
            return []
        advice = made["advice"]
        is_flagged = advice.unreliable or any("left out" in each for each in advice.warnings)
    if is_flagged or any("unreliable" in str(each.message) for each in caught):
        return []

    def net(design):
        return gain(design) + reward(design) - study.cost(design)

    try:
        best = max(map(net, designs))
        own = best if advice.stop else net(advice.design)
    except referee.Unresolved:
        return []
    so_far = sum(reward(row) for row in study.rows)
    comparisons = {
        f"stop={advice.stop}, and the best experiment nets {best:.4g}": advice.stop == (best < 0) or abs(best) < slack,
        f"{advice.design} nets {own:.4g}, and the best {best:.4g}": own >= best - slack,
        f"the net gain is {advice.expected_gain:.4g}, right {own:.4g}": abs(advice.expected_gain - own) <= slack,
        f"the rewards so far are {advice.rewards:.4g}, right {so_far:.4g}": (
            abs(advice.rewards - so_far) <= slack * len(study.rows)
        ),
    }
    return [f"{words}\n{study.script}" for words, is_right in comparisons.items() if not is_right]
