"""The trial of dose_escalation.py at two limits on the risk, against 3+3: python examples/dose_escalation_study.py"""

import comparison
import numpy as np
from comparison import Report
from dose_escalation import SETTINGS, TRUTHS, DoseEscalation, compare, right_dose
from matplotlib.figure import Figure

EPISODES = 1000  # under each truth
MAX_RISKS = 0.4, 0.25
COLUMNS = "Right dose, %", "Too high a dose, %", "Patients", "Patients overdosed", "Toxicities"
RIGHT, OVERDOSED = COLUMNS.index("Right dose, %"), COLUMNS.index("Patients overdosed")
RIGHT_DOSES = [right_dose(truth) for truth in TRUTHS]


def pooled(values: np.ndarray) -> np.ndarray:
    """Values [truths, trials], less the differences between the truths, which are fixed and add no sampling error."""
    return (values - values.mean(1, keepdims=True) + values.mean()).ravel()


def draw(found: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    places, width = np.arange(len(TRUTHS)), 1 / (len(found) + 1)
    for panel, column in (left, RIGHT), (right, OVERDOSED):
        for number, (name, each) in enumerate(found.items()):
            values, shift = each[..., column], (number - (len(found) - 1) / 2) * width
            bars = list(map(comparison.standard_error, values))
            panel.bar(places + shift, values.mean(1), width, yerr=bars, error_kw={"linewidth": 0.7}, label=name)
        panel.set_xticks(places, RIGHT_DOSES, fontsize="small")
        panel.set(xlabel="The right dose", title=COLUMNS[column])
    comparison.legend(right)
    return figure


def study(episodes: int = EPISODES, iterations: int | None = None) -> Report:
    policies, times = {}, []
    for max_risk in MAX_RISKS:
        policy, seconds = comparison.train(DoseEscalation(max_risk), iterations=iterations, **SETTINGS)
        policies[f"stopwise, max_risk {max_risk}"] = policy
        times.append(seconds)
    found = compare(policies, episodes, comparison.SEED)
    means = {
        name: {title: pooled(each[..., column]) for column, title in enumerate(COLUMNS)} for name, each in found.items()
    }
    by_truth = {name: dict(zip(RIGHT_DOSES, each[..., RIGHT], strict=True)) for name, each in found.items()}
    paragraphs = [
        comparison.table(means, "Design"),
        "Under each curve, the right dose is chosen in this percentage of the trials:",
        comparison.table(by_truth, "The right dose"),
        comparison.caption(f"{episodes:,} trials under each curve", "tuned", *times),
    ]
    return Report(paragraphs, draw(found))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG, iterations=comparison.ITERATIONS_FLAG)
