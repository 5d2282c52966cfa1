"""Speed and memory, measured side by side in one run: `make bench`. Use a quiet machine."""

import argparse
import math
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

import stopwise
from stopwise._utils.shipped import build_option
from stopwise.beliefs.grid import Grid
from stopwise.methods.base import Plan
from stopwise.methods.curriculum import Curriculum, Linear
from stopwise.methods.learner import fit, start
from stopwise.methods.paper.designer import ActorCritic
from stopwise.methods.preparation import prepare
from stopwise.methods.tuned import learner as tuned
from stopwise.model.costs import Constant
from stopwise.policy.networks import PaddedHistory
from stopwise.policy.stopping import ByValue
from stopwise.problems.nonlinear import Nonlinear
from stopwise.problems.source_detection import NOISE_SD, SourceDetection
from stopwise.process.episodes import Episodes, simulate


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def simulation(episodes: int = 1000, nodes: int = 50, horizon: int = 4) -> Callable[[], Episodes]:
    """Source episodes under the paper's networks: designs, readings, posteriors, information and stopping values."""
    decision_problem = prepare(SourceDetection(), Constant(-0.5), horizon, Grid(nodes))
    designer = ActorCritic(decision_problem, PaddedHistory([80, 80], "relu"), incremental=False)
    return lambda: simulate(decision_problem, designer.propose, episodes, "bench", 0)


def numpy_information(positions: np.ndarray, readings: np.ndarray) -> float:
    """One episode's posteriors as a plain NumPy loop would compute them, from the same closed form."""
    centres = (np.arange(50) + 0.5) / 50
    source_x, source_y = (axis.reshape(-1, 1) for axis in np.meshgrid(centres, centres, indexing="ij"))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    log_posterior = np.zeros(2500)
    for stage, ((x, y), reading) in enumerate(zip(positions, readings, strict=True)):
        now = 0.05 * (stage + 1)
        half_range = 0.5 * math.log1p(2 * now / 0.05**2)
        variance = 0.05**2 * np.exp(half_range * (nodes + 1))
        drift = 25 * (now**2 - (now - (variance - 0.05**2) / 2) ** 2)
        distance = (x - source_x - drift) ** 2 + (y - source_y - drift) ** 2
        field = np.exp(-distance / (2 * variance)) @ weights * half_range / (2 * math.pi)
        log_posterior -= 0.5 * ((reading - field) / NOISE_SD) ** 2
        log_posterior -= np.logaddexp.reduce(log_posterior)
        information = np.exp(log_posterior) @ (log_posterior + math.log(2500))
    return float(information)


def against_numpy() -> None:
    run = simulation()
    episodes = run()
    ours = statistics.median(seconds(run) for _ in range(40))
    print(f"1,000 four-stage source episodes on 50 x 50: {ours * 1e3:.1f} ms")
    start = time.perf_counter()
    plain = [
        numpy_information(episodes.physical[row, 1:].numpy(), episodes.observations[row, :, 0].numpy())
        for row in range(1000)
    ]
    loop = time.perf_counter() - start
    gap = np.abs(np.array(plain) - episodes.value[:, -1].numpy()).max()
    print(
        f"  per-episode NumPy loop: {loop * 1e3:.0f} ms; speed-up {loop / ours:.0f}; largest difference {gap:.1e} nats"
    )


def against_autograd(iterations: int = 6) -> None:
    """What the default method's own backward pass saves."""

    def by_lightning(critic, updater, states, candidates, targets, weights, batches):
        optimizer = learner.critic_and_actor_optimizers()[0]
        for batch in batches:
            error = critic(critic.state(states[batch]), candidates[batch, None])[:, 0] - targets[batch]
            loss = learner.descend(optimizer, (weights[batch] * error.square()).mean())
        return loss

    decision_problem, network = prepare(SourceDetection(), Constant(-0.5), 4), build_option("network", "summary")
    plan = Plan.budgeted(
        decision_problem, tuned.Tuned(validation=False), network, ByValue(), Curriculum(), Linear(), iterations, None, 0
    )
    times: dict[Callable, list[float]] = {tuned.regress_critic: [], by_lightning: []}
    for steps in [*times] * 3:
        learner = start(plan)
        with mock.patch.object(tuned, "regress_critic", steps):
            times[steps].append(seconds(partial(fit, learner, progress=False)) / iterations)
    own, usual = (statistics.median(each) for each in times.values())
    print(f"One source iteration: {own * 1e3:.0f} ms, and {usual * 1e3:.0f} ms with the critic under autograd")


def scaled(arguments: dict[str, int]) -> tuple[float, float]:
    run = simulation(**arguments)
    return statistics.median(seconds(run) for _ in range(7)), peak_megabytes()


def trained(problem: stopwise.Problem, horizon: int, cost: float) -> tuple[float, float, list[float]]:
    stopwise.train(problem, horizon=1, iterations=1, episodes=8, progress=False)  # so that imports are not timed
    start = time.perf_counter()
    policy = stopwise.train(problem, horizon=horizon, cost=cost, progress=False)
    elapsed = time.perf_counter() - start
    histories = [(np.full((stage, len(problem.designs)), 0.1), np.full((stage, 1), 0.2)) for stage in range(horizon)]
    decisions = [
        statistics.median(seconds(lambda each=each: policy.decide(*each)) for _ in range(50)) for each in histories
    ]
    return elapsed, peak_megabytes(), decisions


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a fresh process, so that the peak memory is that call's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-training", action="store_true")
    options = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    sizes = {
        "base": {},
        "10 x episodes": {"episodes": 10_000},
        "10 x nodes": {"nodes": 158},
        "10 x horizon": {"horizon": 40},
    }
    measured = {label: apart(scaled, arguments) for label, arguments in sizes.items()}
    for label, (elapsed, memory) in measured.items():
        print(f"{label:<14} {elapsed * 1e3:6.0f} ms ({elapsed / measured['base'][0]:4.1f} x), peak {memory:.0f} MB")
    for problem, horizon, cost in (
        [] if options.no_training else [(SourceDetection(), 4, -0.5), (Nonlinear(), 3, -0.5), (Nonlinear(), 6, -0.2)]
    ):
        elapsed, memory, decisions = apart(trained, problem, horizon, cost)
        print(f"training {type(problem).__name__}, N={horizon}: {elapsed:.1f} s, peak {memory:.0f} MB")
        print(f"  policy.decide by stage: {', '.join(f'{each * 1e3:.1f}' for each in decisions)} ms")
    against_numpy()
    against_autograd()


if __name__ == "__main__":
    main()
