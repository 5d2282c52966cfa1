"""The default method on the two-armed Bernoulli bandit, against a dynamic program that shares no code with it.

A policy's shortfall from the optimum is the expected sum of what each of its choices loses by that program, which has
far less noise than the number of successes.
"""

import argparse
import time

import numpy as np
from recording import listed, over_episodes, over_seeds, record, with_error

import stopwise
from stopwise.policy.policy import controller_of
from stopwise.policy.stopping import stops_in
from stopwise.problems.bandit import Bandit
from stopwise.process.episodes import simulate, stopping_stage

TRUTH = 0.3, 0.5  # At these rates and 60 patients, Jacko gives the optimal policy's mean as 27.6678.


def action_values(horizon, rates=None, choose_by=None):
    """For each stage, each arm's expected successes from there on, by [arm, pulls of arm 0, its wins, arm 1's wins].

    With `rates` as the truth, they are those of the policy that follows the values `choose_by`, and splits its ties.
    """
    value, tables = np.zeros((horizon + 1,) * 3), []
    for stage in reversed(range(horizon)):
        pulls, wins, other_wins = np.ogrid[: stage + 1, : stage + 1, : stage + 1]
        first, second = rates or ((wins + 1) / (pulls + 2), (other_wins + 1) / (stage - pulls + 2))
        on_first = first * (1 + value[1:, 1:, :-1]) + (1 - first) * value[1:, :-1, :-1]
        on_second = second * (1 + value[:-1, :-1, 1:]) + (1 - second) * value[:-1, :-1, :-1]
        tables.insert(0, np.stack([on_first, on_second]))
        guide = choose_by[stage] if choose_by else tables[0]
        is_best = guide >= guide.max(0) - 1e-12 * np.abs(guide.max(0))
        value = (tables[0] * is_best).sum(0) / is_best.sum(0)
    return tables


def losses(tables, arms, wins, stops):
    """The sum of what each choice loses, in each of the episodes [B, N] that stop after `stops` [B] patients."""
    counts, total = np.zeros((3, len(arms)), dtype=int), np.zeros(len(arms))
    for stage, table in enumerate(tables):
        values, arm, win = table[:, *counts], arms[:, stage], wins[:, stage]
        total += (stage <= stops) * values.max(0) - (stage < stops) * values[arm, np.arange(len(arms))]
        counts += np.stack([arm == 0, win * (arm == 0), win * arm])
    return total


def played(policy, count):
    """Held-out episodes, and the stages at which they stop."""
    controller = controller_of(policy)
    episodes = simulate(controller.decision_problem, controller.propose, count, "shortfall", controller.seed)
    return episodes, stopping_stage(stops_in(episodes, controller.stopping))


def shortfalls(policy, tables, count):
    episodes, stops = played(policy, count)
    return losses(
        tables, *(each.long().numpy() for each in (episodes.designs[..., 0], episodes.observations[..., 0], stops))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--episodes", type=int, default=2000)
    arguments = parser.parse_args()
    tables, found, times, count = action_values(60), [], [], arguments.episodes
    for seed in arguments.seeds:
        began = time.process_time()
        policy = stopwise.train(Bandit(), goal="reward", seed=seed, progress=False)
        times.append(time.process_time() - began)
        found.append(shortfalls(policy, tables, count))
    greedy, shortfall = stopwise.train(Bandit(), goal="reward", method="greedy", progress=False), "Successes short"
    rows = [
        {"Policy": "Greedy", shortfall: with_error(shortfalls(greedy, tables, count // 2), 2)},
        {"Policy": "The default method", shortfall: over_episodes(found, 4), "Training (s)": over_seeds(times, 0)},
    ]
    result = stopwise.evaluate(policy, truth={"rate_0": TRUTH[0], "rate_1": TRUTH[1]}, episodes=count, progress=False)
    method = (
        f"`python benchmarks/bandit.py`, seeds {listed(arguments.seeds)}, on {count:,} episodes and half as many for "
        f"greedy.\nThe optimum is {tables[0].max():.6f} successes. At true rates of {listed(TRUTH)}, the optimal "
        f"policy earns {action_values(60, TRUTH, tables)[0].mean():.4f},\nand that of seed {seed} earns "
        f"{result['rewards']:.2f} ± {result['rewards_se']:.2f}."
    )
    record("bandit", rows, method)


if __name__ == "__main__":
    main()
