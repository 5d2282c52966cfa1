"""An adaptive exam, from a bank of 1,000 questions that are each asked once: python examples/exam.py"""

import argparse
import math
import random

import numpy as np
from torch import Tensor
from torch.distributions import Bernoulli, Normal

import stopwise

_QUESTIONS = 1000
GUESSING = 0.2
TARGET_SD, MOST_QUESTIONS = 0.3, 40


def question_bank() -> dict[str, list]:
    """Stands in for a calibrated bank. A data frame would do as well."""
    chance = np.random.default_rng(0)
    return {
        "name": [f"Q{number:03}" for number in range(_QUESTIONS)],
        "difficulty": list(chance.normal(0, 1.2, _QUESTIONS)),
        "sharpness": list(chance.lognormal(0.2, 0.3, _QUESTIONS)),
    }


BANK = question_bank()


# --8<-- [start:model]
class Exam(stopwise.Problem):
    prior = {"ability": Normal(0.0, 1.0)}
    designs = {"question": stopwise.Choice(BANK, once=True)}
    categories = {"answer": ["wrong", "right"]}

    def likelihood(self, theta: dict[str, Tensor], design: dict, state: dict) -> dict[str, Bernoulli]:
        question = design["question"]
        knows = (question["sharpness"] * (theta["ability"] - question["difficulty"])).sigmoid()
        return {"answer": Bernoulli(GUESSING + (1 - GUESSING) * knows)}


# --8<-- [end:model]


def candidate(name: str, chance: random.Random) -> str:
    """Stands in for a person. The policy does not know that their ability is 0.8."""
    row = BANK["name"].index(name)
    knows = 1 / (1 + math.exp(-BANK["sharpness"][row] * (0.8 - BANK["difficulty"][row])))
    return "right" if chance.random() < GUESSING + (1 - GUESSING) * knows else "wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measurements", default="exam.csv", help="the campaign's file; it is continued if it exists")
    options = parser.parse_args()

    goal = stopwise.Precision({"ability": TARGET_SD})
    policy = stopwise.train(Exam(), goal=goal, horizon=MOST_QUESTIONS, method="greedy")
    campaign, chance = stopwise.Campaign(policy, options.measurements), random.Random(0)
    while not (advice := campaign.ask()).stop:
        question = advice.design["question"]
        campaign.tell(question=question, answer=(answer := candidate(question, chance)))
        print(f"{question}: {answer}")
    print(f"STOP: {advice.reason}.\n{advice.posterior}")


if __name__ == "__main__":
    main()
