"""How long a live campaign takes for each trial, beside questplus. Use a quiet machine."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from live_models import Discounting, Lorentzian, Weibull

import stopwise

CAMPAIGNS = 3
NEAR = 10  # trials on each side of the one reported, over which the median is taken
TRUTHS = {
    Weibull: {"threshold": -18.3, "slope": 3.2, "lapse": 0.02},
    Lorentzian: {"centre": 2.6, "height": -1000.0, "base": 50300.0},
    Discounting: {"log10_k": -2.1, "sharpness": 2.0},
}
FIRST_ADVICE = """
import time, torch
start = time.perf_counter()
import stopwise
from live_models import {name}
stopwise.Campaign(stopwise.train({name}(), horizon={horizon}, method="greedy")).ask().design
print(time.perf_counter() - start)
"""


def reading(problem: stopwise.Problem, design: dict[str, float]) -> dict[str, float]:
    theta, design = (
        {name: torch.tensor(each) for name, each in part.items()} for part in (TRUTHS[type(problem)], design)
    )
    return {name: float(outcome.sample()) for name, outcome in problem.likelihood(theta, design, {}).items()}


def timed(problem: stopwise.Problem, ask: Callable, tell: Callable, trials: int, seed: int) -> np.ndarray:
    """Milliseconds for each trial, the instrument's own time left out."""
    torch.manual_seed(seed)
    times = []
    for _ in range(trials):
        start = time.perf_counter()
        design = ask()
        asked = time.perf_counter()
        outcome = reading(problem, design)
        measured = time.perf_counter()
        tell(design, outcome)
        times.append(asked - start + time.perf_counter() - measured)
    return 1000 * np.array(times)


def ours(problem: stopwise.Problem, trials: int, seed: int, path: Path | None) -> np.ndarray:
    campaign = stopwise.Campaign(stopwise.train(problem, horizon=trials, method="greedy"), path)
    return timed(problem, lambda: campaign.ask().design, lambda x, y: campaign.tell(**x, **y), trials, seed)


def questplus(trials: int, seed: int) -> np.ndarray:
    from questplus import QuestPlus

    grid = {"threshold": np.arange(-40.0, 1), "slope": np.linspace(2, 5, 4), "lapse_rate": np.linspace(0, 0.04, 5)}
    peer = QuestPlus(
        stim_domain={"intensity": np.arange(-40.0, 1)},
        param_domain=grid | {"lower_asymptote": 0.5},
        outcome_domain={"response": ["Correct", "Incorrect"]},
        func="weibull",
        stim_scale="dB",
    )

    def tell(design: dict[str, float], outcome: dict[str, float]) -> None:
        response = "Correct" if outcome["correct"] else "Incorrect"
        peer.update(stim={"intensity": design["level"]}, outcome={"response": response})

    return timed(Weibull(), lambda: {"level": float(peer.next_stim["intensity"])}, tell, trials, seed)


def show(label: str, times: np.ndarray) -> None:
    """`times` has a row for each campaign."""
    early, late = np.median(times[:, 20 - NEAR : 20 + NEAR]), np.median(times[:, -2 * NEAR :])
    slowest = f"99% under {np.quantile(times, 0.99):5.1f}, slowest {times.max():5.1f}"
    print(f"{label:<24} trial 20: {early:5.1f} ms, trial {times.shape[1]:>5,}: {late:5.1f}; {slowest}", flush=True)


def compare(problem: stopwise.Problem, trials: int) -> None:
    """The rivals take turns, so that a slow spell of the machine falls on them all."""
    name, times = type(problem).__name__, defaultdict(list)
    for seed in range(CAMPAIGNS):
        if isinstance(problem, Weibull):
            times["questplus"].append(questplus(trials, seed))
        with tempfile.TemporaryDirectory() as folder:
            times["in a file"].append(ours(problem, trials, seed, Path(folder) / "trials.csv"))
        times["in memory"].append(ours(problem, trials, seed, None))
    for label, rows in times.items():
        show(f"{name}, {label}", np.stack(rows))
    print(f"{name}: {first_advice(name, trials):.2f} s from having imported torch to the first advice", flush=True)


def first_advice(name: str, horizon: int) -> float:
    command = [sys.executable, "-c", FIRST_ADVICE.format(name=name, horizon=horizon)]
    return statistics.median(float(subprocess.check_output(command, cwd=Path(__file__).parent)) for _ in range(3))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", stopwise.StopwiseWarning)
    for problem, trials in (Weibull(), 1000), (Lorentzian(), 500), (Discounting(), 42):
        compare(problem, trials)


if __name__ == "__main__":
    main()
