"""Policies under someone else's final rule, judged by code that shares nothing with stopwise.

python benchmarks/final_rules.py sum   # a z-test on the sum of Gaussian readings, against a dynamic program
python benchmarks/final_rules.py lot   # lot_inspection, against a simulation of the lot and its buyer
"""

import argparse
import time

import numpy as np
import torch
from recording import listed, over_episodes, over_seeds, record, with_error
from scipy import stats
from scipy.special import logsumexp
from torch.distributions import Normal

import stopwise
from stopwise.policy.policy import controller_of
from stopwise.problems.lot_inspection import LotInspection
from stopwise.process.state import State, step_as_recorded

MEAN, SD, CRITICAL, TRIAL_COST, PATIENTS = 0.2, 0.3, 1.96, 0.002, 40
ZONES, ITEMS, INSPECTION_COST, INSPECTIONS = 16, 8, 0.004, 30
EPISODES_SEED = 2610
KINDS = [
    stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    for mean, sd, low, high in [(0.08, 0.02, 0.02, 0.12), (0.16, 0.025, 0.12, 1.0)]
]


class Submission(stopwise.Problem):
    """A treatment earns its effect if the z-test on all the readings passes."""

    prior = {"effect": Normal(MEAN, SD)}
    initial_state = {"total": 0.0}

    def likelihood(self, theta, design, state):
        return {"response": Normal(theta["effect"], 1.0)}

    def remember(self, state, outcome):
        return {"total": state["total"] + outcome["response"]}

    def payoffs(self, theta, state):
        return {"submit": (state["total"] > CRITICAL * state["stage"] ** 0.5) * theta["effect"]}


def backward_induction(step=0.02, reach=30.0):
    """The optimum, and for each stage the sums and the gain from continuing at each. A cell ends at the threshold."""
    gains, later, edges = [], None, None
    for stage in range(PATIENTS, -1, -1):
        own = CRITICAL * stage**0.5 + np.arange(-round(reach / step), round(reach / step / 2) + 1) * step
        sums = (own[1:] + own[:-1]) / 2 if stage else np.zeros(1)
        variance = 1 / (SD**-2 + stage)
        mean = variance * (MEAN / SD**2 + sums)
        value = mean * (sums > CRITICAL * stage**0.5)
        if later is not None:
            below = stats.norm.cdf(edges[1:-1], (sums + mean)[:, None], (1 + variance) ** 0.5)
            gain = np.diff(below, prepend=0, append=1) @ later - TRIAL_COST - value
            gains.insert(0, (sums, gain))
            value = value + gain.clip(min=0)
        later, edges = value, own
    return float(later[0]), gains


def regrets(policy, gains, episodes, random):
    """What each campaign's choices lose in all against the optimal ones. Its mean is the policy's shortfall."""
    readings = random.normal(MEAN, SD, (episodes, 1)) + random.normal(size=(episodes, PATIENTS))
    lost, running, campaigns = np.zeros(episodes), np.arange(episodes), Campaigns(policy, episodes)
    for stage, (sums, gain) in enumerate(gains):
        seen, (stop, _) = readings[running, :stage], campaigns.ask()
        passes = seen.sum(1) > CRITICAL * stage**0.5
        sides = [(sums > CRITICAL * stage**0.5) == side for side in (False, stage > 0)]
        true = np.where(passes, *(np.interp(seen.sum(1), sums[side], gain[side]) for side in sides[::-1]))
        lost[running] += np.where(stop, true, -true).clip(min=0)
        if not len(running := running[~stop]):
            break
        campaigns.tell(readings[running, stage])
    return lost


def defect_rates(peak, weak, zone):
    steps = np.abs(zone - weak)
    return 0.02 + (peak - 0.02) * np.exp(-(np.minimum(steps, ZONES - steps) ** 2) / 4.5)


def chance_good(defective, sound, prior_good, by_zone, nodes=100):
    """The posterior probability of a good lot, from the counts in each zone, [B, ZONES] each."""
    zones, evidence = np.arange(ZONES), []
    for kind, share in zip(KINDS, (prior_good, 1 - prior_good), strict=True):
        rates = defect_rates(kind.ppf((np.arange(nodes) + 0.5) / nodes)[:, None], zones, zones[:, None, None])
        logs = np.tensordot(defective, np.log(rates), 1) + np.tensordot(sound, np.log1p(-rates), 1)
        evidence.append(np.log(share) + logsumexp(logs + np.log(by_zone), axis=(1, 2)))
    return 1 / (1 + np.exp(evidence[1] - evidence[0]))


def lot_losses(campaigns, episodes, random):
    """Each campaign's loss and length.

    A wrong verdict is counted by its posterior probability, which has the same mean and less noise. So does
    taking out the part that goes with the posterior probability of a good lot, whose mean is the prior's.
    """
    is_good, weak = random.random(episodes) < 0.6, random.integers(ZONES, size=episodes)
    peak = np.where(is_good, *(kind.rvs(episodes, random_state=random) for kind in KINDS))
    defective, sound = np.zeros((2, episodes, ZONES))
    running, length = np.arange(episodes), np.zeros(episodes)
    for stage in range(INSPECTIONS):
        stop, zone = campaigns.ask()
        running, zone = running[~stop], zone[:, 0].astype(int)
        if not len(running):
            break
        found = random.binomial(ITEMS, defect_rates(peak[running], weak[running], zone))
        campaigns.tell(found)
        length[running] = stage + 1
        defective[running, zone] += found
        sound[running, zone] += ITEMS - found
    suspected = 0.1 / ZONES + 0.9 / 4 * (np.arange(ZONES) % 4 == 0)
    accepted = chance_good(defective, sound, 0.4, suspected) >= 0.8
    good = chance_good(defective, sound, 0.6, np.full(ZONES, 1 / ZONES))
    loss = np.where(accepted, 1 - good, good) + INSPECTION_COST * length
    return loss - np.polyfit(good, loss, 1)[0] * (good - 0.6), length


class Campaigns:
    """A policy in many campaigns at once. It decides as in an evaluation, and sees only the readings."""

    def __init__(self, policy, count):
        self.controller = controller_of(policy)
        self.state = State(self.controller.decision_problem, count, self.controller.seed, simulated=True)

    def ask(self):
        """Which of the running campaigns stop, and the others' designs."""
        verdict = self.controller.decide(self.state, careful=False)
        self.state, self.designs = self.state.take((~verdict.stop).nonzero()[:, 0]), verdict.design[~verdict.stop]
        return verdict.stop.numpy(), self.designs.numpy()

    def tell(self, readings):
        history = self.state.model.extend(self.state.history, self.designs, torch.tensor(readings).float()[:, None])
        self.state = step_as_recorded(self.state, history)


class RandomZones:
    def __init__(self, count, random):
        self.count, self.random = count, random

    def ask(self):
        return np.zeros(self.count, dtype=bool), self.random.integers(ZONES, size=(self.count, 1))

    def tell(self, readings):
        pass


def trained(problem, **options):
    start = time.process_time()
    policy = stopwise.train(problem, goal="decision", progress=False, **options)
    return policy, time.process_time() - start


def submission_rows(seeds, episodes):
    (optimum, gains), shortfalls, times = backward_induction(), [], []
    for seed in seeds:
        policy, seconds = trained(Submission(), cost=-TRIAL_COST, horizon=PATIENTS, seed=seed)
        shortfalls.append(100 * regrets(policy, gains, episodes, np.random.default_rng(EPISODES_SEED)) / optimum)
        times.append(seconds)
    shortfall = over_episodes(shortfalls, 2)
    return [{"Optimum": f"{optimum:.5f}", "Shortfall, in percent": shortfall, "Training (s)": over_seeds(times, 0)}]


def lot_rows(seeds, episodes):
    random, runs = np.random.default_rng(EPISODES_SEED), []
    at_random = lot_losses(RandomZones(5 * episodes, random), 5 * episodes, random)[0]
    for seed in seeds:
        policy, seconds = trained(LotInspection(), cost=-INSPECTION_COST, seed=seed)
        random = np.random.default_rng([EPISODES_SEED, seed])
        runs.append((*lot_losses(Campaigns(policy, episodes), episodes, random), seconds))
    losses, lengths, times = zip(*runs, strict=True)
    trained_row = {"Loss": over_episodes(losses, 3), "Inspections": f"{np.mean(lengths):.1f}"}
    return [
        {"Policy": "Random zones", "Loss": with_error(at_random, 3), "Inspections": INSPECTIONS},
        {"Policy": "The default method", **trained_row, "Training (s)": over_seeds(times, 0)},
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["sum", "lot"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--episodes", type=int, default=2000)
    options = parser.parse_args()
    rows = {"sum": submission_rows, "lot": lot_rows}[options.case](options.seeds, options.episodes)
    method = f"`python benchmarks/final_rules.py {options.case}`, seeds {listed(options.seeds)}"
    record(f"final-rule-{options.case}", rows, f"{method}, on {options.episodes:,} episodes.")


if __name__ == "__main__":
    main()
