"""The exact method on studies whose optima are known, with the processor time of `stopwise.train`.

Error rates and sizes are summed here, from the policy's own decisions, and owe nothing to the method's tables.
"""

import time

import numpy as np
import torch
from recording import record
from scipy.stats import norm

import stopwise
from stopwise.policy.policy import controller_of
from stopwise.problems import group_sequential, phase_two
from stopwise.problems.bandit import Bandit
from stopwise.problems.best_arm import BestArm
from stopwise.problems.wald import Wald

SPACING, SUBCELLS = 0.01, 200  # of the grid of total scores, and within a cell where a decision changes
SCORES = np.arange(-6, 10, SPACING)


def timed(problem, **settings):
    began = time.process_time()
    policy = stopwise.train(problem, method="exact", progress=False, **{"goal": "decision"} | settings)
    return policy, f"{time.process_time() - began:.1f} s"


def optima():
    cases = [(f"`wald`, loss {loss}", Wald(loss), {"cost": -1}) for loss in (100, 1000)]
    cases += [(f"`best_arm`, 3 arms, cost {cost}", BestArm(3), {"cost": cost}) for cost in (-1e-4, -1e-3, -1e-2)]
    for name, problem, settings in [*cases, ("`bandit`", Bandit(), {"goal": "reward"})]:
        policy, seconds = timed(problem, **settings)
        yield {"Study": name, "Optimum": f"{controller_of(policy).designer.utility:.6f}", "Time": seconds}


def shares(policy, come, started, wanted):
    """The share of each cell of total scores in which `wanted` holds of the decision."""

    def at(totals):
        readings = torch.tensor(totals / max(come, 1))[:, None, None].expand(-1, come, 1)
        return wanted(policy.decide(torch.zeros(len(totals), started, 0), readings)).double().numpy()

    found = at(SCORES)
    changes = np.flatnonzero(np.diff(found))
    if len(cells := np.union1d(changes, changes + 1)):
        within = SCORES[cells, None] + SPACING * ((np.arange(SUBCELLS) + 0.5) / SUBCELLS - 0.5)
        found[cells] = at(within.ravel()).reshape(within.shape).mean(1)
    return found


def group_characteristics(policy, delay):
    """The probability of approval and the mean size at each effect, by the recursion of Armitage and others."""
    groups, size = policy.horizon, policy.problem.group_size
    stops = [shares(policy, max(0, k - delay), k, lambda decision: decision.stop) for k in range(groups + 1)]
    approves = [shares(policy, k, k, lambda decision: decision.action == 0) for k in range(groups + 1)]
    for effect in 0, group_sequential.EFFECT:
        step = SPACING * norm.pdf(SCORES[None] - SCORES[:, None], effect * size, size**0.5)
        going, approved, mean_size = 1.0 * np.isclose(SCORES, 0), 0.0, 0.0
        for stage in range(groups + 1):
            stopped = going * stops[stage]
            for _ in range(min(stage, delay)):
                stopped = stopped @ step
            approved += stopped @ approves[stage]
            going = going * (1 - stops[stage])
            mean_size += size * going.sum()
            going = going @ step if stage >= delay else going
        yield approved, mean_size


def rated_row(study, size, level, power, seconds):
    rates = {"Level": f"{level:.5f}", "Power": f"{power:.5f}"}
    return {"Study": study, "Mean size": f"{size:.4f}", **rates, "Time": seconds}


def group_sequential_rows():
    for groups, inflation, delay in (3, 1.1, 0), (5, 1.1, 0), (10, 1.2, 0), (5, 1.1, 1):
        problem, cost = (
            group_sequential.GroupSequential(groups, inflation),
            group_sequential.group_cost(groups, inflation),
        )
        policy, seconds = timed(problem, cost=cost, rates=group_sequential.RATES, delay=delay)
        (level, first), (power, second) = group_characteristics(policy, delay)
        study = f"`group_sequential`, {groups} groups, inflation {inflation}" + f", delay {delay}" * bool(delay)
        yield rated_row(study, (first + second) / 2, level, power, seconds)


def phase_two_rows():
    for horizon in 33, 43:
        policy, seconds = timed(phase_two.PhaseTwo(), horizon=horizon, rates=phase_two.RATES)
        rates = np.array([[phase_two.POOR], [phase_two.GOOD]])
        going, approved, patients = np.ones((2, 1)), np.zeros(2), np.zeros(2)
        for stage in range(horizon + 1):
            responses = torch.arange(stage) < torch.arange(stage + 1)[:, None]
            decision = policy.decide(torch.zeros(stage + 1, stage, 0), responses[..., None].float())
            approved += going @ (decision.stop & (decision.action == 0)).numpy()
            going = going * ~decision.stop.numpy()
            patients += going.sum(1)
            going = np.pad(going * (1 - rates), ((0, 0), (0, 1))) + np.pad(going * rates, ((0, 0), (1, 0)))
        yield rated_row(f"`phase_two`, at most {horizon} patients", patients[0], *approved, seconds)


if __name__ == "__main__":
    record("exact-optima", list(optima()), "`python benchmarks/exact.py`.")
    method = "`python benchmarks/exact.py`. The script sums the sizes and rates itself, from the policy's decisions."
    record("exact-rates", [*group_sequential_rows(), *phase_two_rows()], method)
