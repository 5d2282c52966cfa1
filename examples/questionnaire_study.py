"""The exam of exam.py, against fixed forms and maximum Fisher information: python examples/questionnaire_study.py"""

import comparison
import numpy as np
from comparison import STOPWISE, Campaigns, Grid, Report, Rule
from exam import BANK, GUESSING, MOST_QUESTIONS, TARGET_SD, Exam
from matplotlib.figure import Figure
from scipy import special

import stopwise

# --8<-- [start:settings]
SETTINGS = {"goal": stopwise.Precision({"ability": TARGET_SD}), "horizon": MOST_QUESTIONS, "method": "greedy"}
# --8<-- [end:settings]

EPISODES = 400
PRIOR, NODES = (0.0, 1.0), 91
DIFFICULTY, SHARPNESS = np.array(BANK["difficulty"]), np.array(BANK["sharpness"])
QUESTIONS = np.arange(len(DIFFICULTY))
FISHER = "Maximum Fisher information"


def chance_right(question: np.ndarray, ability: np.ndarray) -> np.ndarray:
    place = question.astype(int)
    return GUESSING + (1 - GUESSING) * special.expit(SHARPNESS[place] * (ability - DIFFICULTY[place]))


def fisher_information(abilities: np.ndarray) -> np.ndarray:
    """That of each question in the three-parameter logistic model, [abilities, questions]."""
    chance = chance_right(QUESTIONS, abilities[:, None])
    return (SHARPNESS * (chance - GUESSING) / (1 - GUESSING)) ** 2 * (1 - chance) / chance


def estimator() -> Grid:
    nodes, log_prior = comparison.normal_nodes([PRIOR], [NODES])

    def log_likelihood(question: np.ndarray, answer: np.ndarray) -> np.ndarray:
        chance = chance_right(question, nodes[0])
        return np.log(np.where(answer == 1, chance, 1 - chance))

    return Grid(nodes, log_prior, log_likelihood)


def maximum_information(grid: Grid) -> Rule:
    """Ask the unused question that is most informative at the posterior mean, until the sd meets the target."""

    def rule(asked: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = grid.mean_and_sd(asked, answers)
        information = fisher_information(mean)
        np.put_along_axis(information, asked.astype(int), -np.inf, axis=1)
        return (sd <= TARGET_SD) | (asked.shape[1] == MOST_QUESTIONS), information.argmax(1)

    return rule


def fixed_form(grid: Grid, length: int) -> list[int]:
    """Add in turn the question that most lowers the approximate posterior variance, averaged over the prior."""
    information, form = fisher_information(grid.nodes[0]), []
    for _ in range(length):
        precision = PRIOR[1] ** -2 + information[:, form].sum(1, keepdims=True)
        variances = special.softmax(grid.log_prior) @ (1 / (precision + information))
        variances[form] = np.inf
        form.append(int(variances.argmin()))
    return form


def draw(abilities: np.ndarray, campaigns: dict[str, Campaigns], errors: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    for name in STOPWISE, FISHER:
        left.scatter(abilities, campaigns[name].sizes, s=10, alpha=0.6, linewidths=0, label=name)
    left.set(title="Length of each exam", xlabel="True ability", ylabel="Questions", ylim=(0, None))
    comparison.legend(left, loc="lower left")
    comparison.draw_errors(right, abilities, errors, title="Error", xlabel="True ability", ylabel="RMS error")
    return figure


def study(episodes: int = EPISODES) -> Report:
    policy, seconds = comparison.train(Exam(), **SETTINGS)
    random = np.random.default_rng(comparison.SEED)
    abilities = random.normal(*PRIOR, episodes)
    answers = random.random((episodes, len(QUESTIONS))) < chance_right(QUESTIONS, abilities[:, None])

    def exams(rule: Rule) -> Campaigns:
        return comparison.simulate(rule, lambda rows, asked: answers[rows, asked[:, -1].astype(int)], episodes)

    grid, own = estimator(), exams(comparison.following(policy))
    campaigns = {
        STOPWISE: own,
        FISHER: exams(maximum_information(grid)),
        "Fixed form, as long": exams(comparison.fixed(fixed_form(grid, own.matched_size))),
        "Fixed form, full length": exams(comparison.fixed(fixed_form(grid, MOST_QUESTIONS))),
    }
    errors = {name: grid.means(*each)[0] - abilities for name, each in campaigns.items()}
    table = comparison.error_table(campaigns, errors, "Questions", "RMS error")
    caption = comparison.caption(f"{episodes:,} candidates", "greedy", seconds)
    return Report([table, caption], draw(abilities, campaigns, errors))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG)
