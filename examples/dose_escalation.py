"""A phase I trial in cohorts of three, compared with 3+3 on the same truths: python examples/dose_escalation.py

The trial looks for the highest dose at which at most a third of patients have a toxicity. Its limit on the chance of an
overdose is known as escalation with overdose control. The true curves below were made up for this example.
"""

import argparse
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Binomial, LogNormal, Normal

import stopwise
from stopwise.policy.policy import Policy

DOSES = 10, 20, 35, 55, 80, 110  # in mg
TOLERATED = 1 / 3  # the highest acceptable chance of a toxicity
COHORT, MOST_COHORTS = 3, 8
NO_DOSE = -1  # the level that a trial chooses if it finds even the lowest dose too toxic

# The true chance of a toxicity at each dose. No curve is logistic, so the model is somewhat wrong in each.
TRUTHS = [
    (0.50, 0.60, 0.68, 0.75, 0.80, 0.85),
    (0.25, 0.42, 0.52, 0.60, 0.68, 0.75),
    (0.10, 0.25, 0.42, 0.55, 0.65, 0.75),
    (0.04, 0.10, 0.25, 0.42, 0.55, 0.68),
    (0.02, 0.05, 0.11, 0.25, 0.42, 0.58),
    (0.02, 0.03, 0.06, 0.11, 0.25, 0.45),
    (0.01, 0.02, 0.04, 0.07, 0.12, 0.25),
]


# --8<-- [start:model]
class DoseEscalation(stopwise.Problem):
    """An experiment is a cohort. The chance of a toxicity is logistic in the log dose, and is a third at the MTD."""

    prior = {"log_mtd": Normal(math.log(45.0), 1.0), "slope": LogNormal(0.4, 0.35)}
    designs = {"dose": stopwise.Choice(DOSES)}
    initial_state = {"highest": 0.0}  # the highest dose so far

    def __init__(self, max_risk: float = 0.4) -> None:
        self.max_risk = max_risk

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Binomial]:
        log_odds = math.log(TOLERATED / (1 - TOLERATED)) + theta["slope"] * (design["dose"].log() - theta["log_mtd"])
        return {"toxicities": Binomial(COHORT, logits=log_odds)}

    def unsafe(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> Tensor:
        return design["dose"].log() > theta["log_mtd"]

    def allowed(self, design: dict[str, Tensor], state: dict) -> Tensor:
        """As in 3+3, no dose is skipped on the way up."""
        return sum((state["highest"] < dose) & (dose < design["dose"]) for dose in DOSES) == 0

    def advance(self, state: dict, design: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"highest": torch.maximum(state["highest"], design["dose"])}

    def payoffs(self, theta: dict[str, Tensor], state: dict) -> dict[str, Tensor]:
        """Choosing the right dose earns 1. As in 3+3, only a dose that has been given may be chosen."""
        mtd = theta["log_mtd"].exp()
        payoffs = {"no dose": 1.0 * (mtd < DOSES[0])}
        for dose, above in zip(DOSES, [*DOSES[1:], math.inf], strict=True):
            payoffs[f"{dose} mg"] = 1.0 * ((dose <= mtd) & (mtd < above)) - 2.0 * (state["highest"] < dose)
        return payoffs


SETTINGS = {"goal": "decision", "horizon": MOST_COHORTS, "cost": -0.01}
# --8<-- [end:model]


class Trial(NamedTuple):
    levels: list[int]  # each cohort's place in DOSES
    toxicities: list[int]
    choice: int


def treat(patients: np.ndarray, chance: float, cohort: int) -> int:
    """A patient is a uniform number, and has a toxicity at any dose whose chance of one is above it."""
    return int((patients[cohort] < chance).sum())


def three_plus_three(truth: tuple[float, ...], patients: np.ndarray) -> Trial:
    """Go up after 0 toxicities in 3 or 1 in 6, and down after 2. Choose the highest dose with at most 1 in 6."""
    levels, toxicities, level, too_toxic = [], [], 0, len(DOSES)
    while level != NO_DOSE:
        toxicities.append(treat(patients, truth[level], len(levels)))
        levels.append(level)
        seen = sum(count for at, count in zip(levels, toxicities, strict=True) if at == level)
        if seen >= 2:
            too_toxic, level = level, level - 1
            if levels.count(level) == 2:
                break
        elif level + 1 == too_toxic and levels.count(level) == 2:
            break
        elif level + 1 < too_toxic and (seen == 0 or levels.count(level) == 2):
            level += 1
    return Trial(levels, toxicities, level)


def by_policy(policy: Policy, truths: list[tuple[float, ...]], patients: np.ndarray) -> list[Trial]:
    """A trial for each truth and its patients. They run side by side, so that each history is decided only once."""
    trials, running = [Trial([], [], NO_DOSE) for _ in truths], list(range(len(truths)))
    while running:
        histories = np.array([trials[each][:2] for each in running], dtype=int)
        distinct, places = np.unique(histories, axis=0, return_inverse=True)
        decision = policy.decide(np.array(DOSES)[distinct[:, 0], None], distinct[:, 1, :, None])
        stops, doses, actions = decision.stop.tolist(), decision.design[:, 0].tolist(), decision.action.tolist()
        for each, place in zip(running, places.ravel(), strict=True):
            trial = trials[each]
            if stops[place]:
                trials[each] = trial._replace(choice=NO_DOSE + actions[place])
            else:
                level = DOSES.index(doses[place])
                trial.toxicities.append(treat(patients[each], truths[each][level], len(trial.levels)))
                trial.levels.append(level)
        running = [each for each, place in zip(running, places.ravel(), strict=True) if not stops[place]]
    return trials


def right_level(truth: tuple[float, ...]) -> int:
    return NO_DOSE + sum(chance <= TOLERATED for chance in truth)


def outcomes(trial: Trial, truth: tuple[float, ...]) -> list[int]:
    """Percentages for the choice of the right dose and of an overdose; then patients, those overdosed, toxicities."""
    right = right_level(truth)
    overdosed = COHORT * sum(level > right for level in trial.levels)
    choices = [100 * (trial.choice == right), 100 * (trial.choice > right)]
    return [*choices, COHORT * len(trial.levels), overdosed, sum(trial.toxicities)]


def right_dose(truth: tuple[float, ...]) -> str:
    return "none" if (level := right_level(truth)) == NO_DOSE else f"{DOSES[level]} mg"


def compare(policies: dict[str, Policy], count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """The outcomes [truths, count, 5] of each policy and of 3+3, which all meet the same patients in the same order."""
    truths = [truth for truth in TRUTHS for _ in range(count)]
    patients = np.random.default_rng(seed).random(
        (len(truths), 2 * len(DOSES), COHORT)
    )  # 3+3 may give each dose twice.
    trials = {name: by_policy(policy, truths, patients) for name, policy in policies.items()}
    trials["3+3"] = list(map(three_plus_three, truths, patients))
    return {
        name: np.reshape(list(map(outcomes, each, truths)), (len(TRUTHS), count, -1)) for name, each in trials.items()
    }


def print_row(label: str, name: str, found: np.ndarray) -> None:
    """The means of outcomes [truths, trials, 5], and their standard errors."""
    means, errors = found.mean((0, 1)), np.sqrt(found.var(1, ddof=1).mean(0) / found[..., 0].size)
    columns = zip(means, errors, (1, 1, 2, 2, 2), strict=True)
    cells = [f"{mean:.{digits}f} ± {error:.{digits}f}" for mean, error, digits in columns]
    print(f"{label:<11}{name:<9}" + "".join(f"{cell:>14}" for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-risk", type=float, default=0.4, help="the highest chance that a dose is an overdose")
    parser.add_argument("--trials", type=int, default=1000, help="simulated under each truth")
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    options = parser.parse_args()

    policy = stopwise.train(DoseEscalation(options.max_risk), iterations=options.iterations, **SETTINGS)
    found = compare({"stopwise": policy}, options.trials)
    header = "right, %", "too high, %", "patients", "overdosed", "toxicities"
    print(f"{'right dose':<20}" + "".join(f"{name:>14}" for name in header))
    for place, truth in enumerate(TRUTHS):
        for name, each in found.items():
            print_row(right_dose(truth), name, each[[place]])
    for name, each in found.items():
        print_row("mean", name, each)


if __name__ == "__main__":
    main()
