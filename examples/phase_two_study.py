"""A single-arm phase II trial, against Simon's two-stage designs: python examples/phase_two_study.py

No trial is simulated. Each design's operating characteristics are sums over all possible trials.
"""

from collections.abc import Callable
from typing import NamedTuple

import comparison
import numpy as np
from comparison import Report
from matplotlib.figure import Figure
from scipy import special
from torch import Tensor
from torch.distributions import Bernoulli

import stopwise

# --8<-- [start:model]
POOR, GOOD, LEVEL, POWER = 0.2, 0.4, 0.05, 0.8


class SingleArm(stopwise.Problem):
    prior = {"rate": stopwise.Choice([POOR, GOOD])}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Bernoulli]:
        return {"response": Bernoulli(theta["rate"])}

    def reward(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> Tensor:
        """As in Simon's criterion, only the patients who get a poor treatment count."""
        return -1.0 * (theta["rate"] < (POOR + GOOD) / 2)

    def payoffs(self, theta: dict[str, Tensor]) -> dict[str, float]:
        return {"approve": 0.0, "abandon": 0.0}


RATES = [
    stopwise.Rate("approve", truth={"rate": POOR}, at_most=LEVEL),
    stopwise.Rate("approve", truth={"rate": GOOD}, at_least=POWER),
]
SETTINGS = {"goal": "decision", "rates": RATES, "method": "exact"}
# --8<-- [end:model]

SCHEDULES = (43, 1), (33, 1), (42, 7)  # each policy's most patients, and the size of its cohorts
APPROVE = 0  # the action's place in `payoffs`
TRUE_RATES = np.linspace(0, 0.7, 71)

# From a number of patients to how many more are treated before the next look, or 0 to stop, and whether a stop
# approves. Each has an entry for every number of responses from 0.
Design = Callable[[int], tuple[np.ndarray, np.ndarray]]


class Simon(NamedTuple):
    """Abandon after at most `first_limit` responses in `first_size`. Approve after more than `limit` in `size`."""

    first_limit: int
    first_size: int
    limit: int
    size: int

    def as_planned(self, patients: int) -> tuple[np.ndarray, np.ndarray]:
        responses = np.arange(patients + 1)
        more = (self.size - patients) * (responses > self.first_limit) if patients else np.array([self.first_size])
        return more, responses > self.limit

    def curtailed(self, patients: int) -> tuple[np.ndarray, np.ndarray]:
        """Look after every patient, and stop once the remaining ones cannot change the decision."""
        responses = np.arange(patients + 1)
        approves = responses > self.limit
        abandons = responses + self.size - patients <= self.limit
        if patients <= self.first_size:
            abandons |= responses + self.first_size - patients <= self.first_limit
        return np.where(approves | abandons, 0, 1), approves


OPTIMAL, MINIMAX = Simon(3, 13, 12, 43), Simon(4, 18, 10, 33)  # Simon's designs for these rates


def by_policy(decide: Callable, cohort: int) -> Design:
    """A policy may end on a smaller cohort, so it is asked again as each patient of one is started."""

    def design(patients: int) -> tuple[np.ndarray, np.ndarray]:
        readings = np.tri(patients + 1, patients, -1)[..., None]
        counts = range(1 if patients % cohort else cohort)  # A smaller cohort is the last.
        decisions = [decide(np.empty((patients + 1, patients + pending, 0)), readings) for pending in counts]
        more = np.cumprod([~each.stop.numpy() for each in decisions], axis=0).sum(0)
        return more * (patients % cohort == 0), decisions[0].action.numpy() == APPROVE

    return design


class Ending(NamedTuple):
    patients: int
    responses: int
    approves: bool
    paths: float  # the number of sequences of responses that end so


def endings(design: Design) -> list[Ending]:
    found, paths = [], {0: np.ones(1)}
    while paths:
        patients = min(paths)
        counts, (more, approves) = paths.pop(patients), design(patients)
        for responses in np.flatnonzero(counts):
            if added := int(more[responses]):
                later = paths.setdefault(patients + added, np.zeros(patients + added + 1))
                later[responses : responses + added + 1] += counts[responses] * special.comb(added, range(added + 1))
            else:
                found.append(Ending(patients, responses, approves[responses], counts[responses]))
    return found


def characteristics(ends: list[Ending], rate: float) -> tuple[float, float]:
    """The chance of approval and the expected number of patients, at a true response rate."""
    patients, responses, approves, paths = np.transpose(ends)
    chances = paths * rate**responses * (1 - rate) ** (patients - responses)
    return chances @ approves, chances @ patients


def row(ends: list[Ending]) -> dict[str, str]:
    (level, if_poor), (power, if_good) = characteristics(ends, POOR), characteristics(ends, GOOD)
    return {
        "Most patients": str(max(each.patients for each in ends)),
        "Type I error": f"{level:.4f}",
        "Power": f"{power:.4f}",
        f"Mean patients at {POOR}": f"{if_poor:.2f}",
        f"Mean patients at {GOOD}": f"{if_good:.2f}",
    }


def draw(found: dict[str, list[Ending]]) -> Figure:
    figure, left, right = comparison.two_panels()
    patients, responses, approves, _ = np.transpose(next(iter(found.values())))
    for label, action in ("Approve", 1), ("Abandon", 0):
        left.scatter(patients[approves == action], responses[approves == action], s=14, label=label)
    left.set(title="Where the first policy stops", xlabel="Patients", ylabel="Responses")
    left.locator_params(integer=True)
    comparison.legend(left)
    for name, ends in found.items():
        if "minimax" not in name:
            right.plot(TRUE_RATES, [characteristics(ends, rate)[1] for rate in TRUE_RATES], label=name)
    right.set(title="Expected size", xlabel="True response rate", ylabel="Patients", ylim=(0, None))
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize="small")
    return figure


def study(schedules: tuple[tuple[int, int], ...] = SCHEDULES) -> Report:
    found, times = {}, []
    for most, cohort in schedules:
        policy, seconds = comparison.train(SingleArm(), horizon=most, batch=cohort, **SETTINGS)
        name = f"stopwise, cohorts of {cohort}" if cohort > 1 else f"stopwise, up to {most}"
        found[name] = endings(by_policy(policy.decide, cohort))
        times.append(seconds)
    for name, simon in ("Simon's optimal", OPTIMAL), ("Simon's minimax", MINIMAX):
        found |= {name: endings(simon.as_planned), f"{name}, curtailed": endings(simon.curtailed)}
    table = comparison.table({name: row(ends) for name, ends in found.items()}, "Design")
    caption = "These are exact sums over all possible trials, so they have no seed and no standard error. "
    return Report([table, caption + comparison.training_times("exact", *times)], draw(found))


if __name__ == "__main__":
    comparison.run(study, __doc__)
