"""A contrast threshold, against a staircase and QUEST: python examples/psychometric_study.py

The observers are simulated, and all numbers are made up.
"""

import comparison
import numpy as np
from comparison import STOPWISE, Campaigns, Grid, Report, Rule
from matplotlib.figure import Figure
from scipy import special
from torch import Tensor
from torch.distributions import Bernoulli, Normal

import stopwise

# --8<-- [start:model]
LEVELS = range(-40, 1)  # contrasts, in dB
PRIOR = -20.0, 5.0  # the threshold's mean and sd, in dB
GUESSING, LAPSES, SLOPE = 0.5, 0.02, 0.5  # The slope is per dB.
CRITERION = 0.5 ** (1 / 3)  # the share of right answers at the threshold, which a 3-down 1-up staircase tracks
OFFSET = float(special.logit((CRITERION - GUESSING) / (1 - GUESSING - LAPSES)))
TARGET_SD, MOST_TRIALS = 1.5, 60


class Detection(stopwise.Problem):
    prior = {"threshold": Normal(*PRIOR)}
    designs = {"level": stopwise.Choice(LEVELS)}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Bernoulli]:
        seen = (SLOPE * (design["level"] - theta["threshold"]) + OFFSET).sigmoid()
        return {"right": Bernoulli(GUESSING + (1 - GUESSING - LAPSES) * seen)}


SETTINGS = {"goal": stopwise.Precision({"threshold": TARGET_SD}), "horizon": MOST_TRIALS, "method": "greedy"}
# --8<-- [end:model]

EPISODES = 400
SLOPE_SPREAD = 0.25  # the sd of the observers' log slopes, which the model does not know of
NODES = 151
START, RUN = round(PRIOR[0]), 3  # The staircase starts at the prior mean, and goes down after three right answers.
FIRST_STEP, LATER_STEP, EARLY_REVERSALS = 4, 2, 2  # The steps are in dB.
STAIRCASE, REVERSALS = "Staircase, fitted", "Staircase, mean of reversals"


def chance_right(level: np.ndarray, threshold: np.ndarray, slope: np.ndarray | float = SLOPE) -> np.ndarray:
    return GUESSING + (1 - GUESSING - LAPSES) * special.expit(slope * (level - threshold) + OFFSET)


def estimator() -> Grid:
    nodes, log_prior = comparison.normal_nodes([PRIOR], [NODES])
    chances = chance_right(np.array(LEVELS)[:, None], nodes[0])
    by_answer = np.log([1 - chances, chances])
    return Grid(
        nodes, log_prior, lambda level, right: by_answer[right.astype(int), level.astype(int) - LEVELS[0]][:, 0]
    )


def walk(answers: np.ndarray) -> tuple[int, list[int]]:
    """The staircase's next level after these answers, and the levels at which it has reversed."""
    level, streak, direction, reversals = START, 0, 0, []
    for right in answers:
        streak = streak + 1 if right else 0
        if right and streak < RUN:
            continue
        move, streak = -1 if right else 1, 0
        if move == -direction:
            reversals.append(level)
        step = FIRST_STEP if len(reversals) < EARLY_REVERSALS else LATER_STEP
        level, direction = min(max(level + move * step, LEVELS[0]), LEVELS[-1]), move
    return level, reversals


def staircase(trials: int) -> Rule:
    def rule(levels: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(levels), levels.shape[1] == trials), np.array([walk(each)[0] for each in answers])

    return rule


def mean_of_reversals(answers: np.ndarray) -> float:
    """The mean of an even number of late reversals, or the last level if there are none."""
    level, reversals = walk(answers)
    late = reversals[EARLY_REVERSALS - 1 :]
    return float(np.mean(late[len(late) % 2 :] or [level]))


def quest(grid: Grid) -> Rule:
    """Test at the posterior mean, and stop at the same posterior sd as the policy."""

    def rule(levels: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = grid.mean_and_sd(levels, answers)
        return (sd <= TARGET_SD) | (levels.shape[1] == MOST_TRIALS), mean.round().clip(LEVELS[0], LEVELS[-1])

    return rule


def draw(thresholds: np.ndarray, campaigns: dict[str, Campaigns], errors: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    for name, label in (STOPWISE, STOPWISE), (STAIRCASE, "Staircase"):
        levels, answers = (each[0] for each in campaigns[name])
        trials = np.arange(1, len(levels) + 1)
        (line,) = left.plot(trials, levels, marker=".", linewidth=1, label=label)
        left.scatter(trials[answers == 0], levels[answers == 0], marker="x", color=line.get_color())
    left.axhline(thresholds[0], color="grey", linewidth=0.8, label="True threshold")
    left.set(title="The first observer (× is a wrong answer)", xlabel="Trial", ylabel="Contrast, dB")
    comparison.legend(left)
    labels = {"title": "All observers", "xlabel": "True threshold, dB", "ylabel": "RMS error, dB"}
    comparison.draw_errors(right, thresholds, errors, **labels)
    return figure


def study(episodes: int = EPISODES) -> Report:
    policy, seconds = comparison.train(Detection(), **SETTINGS)
    random = np.random.default_rng(comparison.SEED)
    thresholds, slopes = random.normal(*PRIOR, episodes), SLOPE * random.lognormal(0, SLOPE_SPREAD, episodes)
    uniforms = random.random((episodes, MOST_TRIALS))

    def respond(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return uniforms[rows, levels.shape[1] - 1] < chance_right(levels[:, -1], thresholds[rows], slopes[rows])

    grid, own = estimator(), comparison.simulate(comparison.following(policy), respond, episodes)
    stairs = comparison.simulate(staircase(own.matched_size), respond, episodes)
    campaigns = {STOPWISE: own, STAIRCASE: stairs, "QUEST": comparison.simulate(quest(grid), respond, episodes)}
    errors = {name: grid.means(*each)[0] - thresholds for name, each in campaigns.items()}
    errors[REVERSALS] = np.array([mean_of_reversals(each) for each in stairs.readings]) - thresholds
    table = comparison.error_table(campaigns | {REVERSALS: stairs}, errors, "Trials", "RMS error, dB")
    caption = comparison.caption(f"{episodes:,} observers", "greedy", seconds)
    return Report([table, caption], draw(thresholds, campaigns, errors))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG)
