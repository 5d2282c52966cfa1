"""The processor time of each trial of a live campaign, on one thread, beside questplus."""

import argparse
import gc
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from live_models import Discounting, Linear, Lorentzian, Weibull
from recording import record, with_error

import stopwise

Values = dict[str, float]

CAMPAIGNS = 3
TURN = 10  # trials that a tool runs before the next one has its turn
ENDS = 20  # trials near the start and at the end, over which medians are taken
LABELS = {
    Weibull: "Weibull, 41 levels",
    Linear: "Linear, 50 coefficients, 200 recipes",
    Lorentzian: "Lorentzian, 200 settings",
    Discounting: "Discounting, 1,134 questions",
}
TRIALS = {Weibull: 1000, Linear: 200, Lorentzian: 500, Discounting: 42}
TRUTHS = {
    Weibull: {"threshold": -18.3, "slope": 3.2, "lapse": 0.02},
    Linear: {"w": np.random.default_rng(1).normal(size=Linear.size).tolist()},
    Lorentzian: {"centre": 2.6, "height": -1000.0, "base": 50300.0},
    Discounting: {"log10_k": -2.1, "sharpness": 2.0},
}
FIRST_ADVICE = """
import time, torch
torch.set_num_threads(1)
start = time.process_time()
import stopwise
from live_models import {name}
stopwise.Campaign(stopwise.train({name}(), horizon={horizon}, method="greedy")).ask().design
print(time.process_time() - start)
"""


def reading(problem: stopwise.Problem, design: Values) -> Values:
    """The simulated instrument."""
    if isinstance(problem, Linear):
        design = {"recipe": problem.recipes[int(design["recipe"])]}
    theta, design = (
        {name: torch.tensor(each) for name, each in part.items()} for part in (TRUTHS[type(problem)], design)
    )
    return {name: float(outcome.sample()) for name, outcome in problem.likelihood(theta, design, {}).items()}


class Tool:
    """One tool's campaign. A trial records a reading and asks for the next design; the instrument is not timed."""

    def __init__(self, problem: stopwise.Problem, ask: Callable[[], Values], tell: Callable[[Values, Values], None]):
        self.problem, self.ask, self.tell = problem, ask, tell
        self.design = ask()
        self.milliseconds: list[float] = []

    def trial(self) -> None:
        outcome = reading(self.problem, self.design)
        start = time.process_time()
        self.tell(self.design, outcome)
        self.design = self.ask()
        self.milliseconds.append(1000 * (time.process_time() - start))


def ours(problem: stopwise.Problem, trials: int, path: Path | None) -> Tool:
    """The horizon lies just beyond the last trial, so that each one ends with a design."""
    campaign = stopwise.Campaign(stopwise.train(problem, horizon=trials + 1, method="greedy", progress=False), path)
    return Tool(problem, lambda: campaign.ask().design, lambda design, outcome: campaign.tell(**design, **outcome))


def questplus() -> Tool:
    from questplus import QuestPlus

    grid = {"threshold": np.arange(-40.0, 1), "slope": np.linspace(2, 5, 4), "lapse_rate": np.linspace(0, 0.04, 5)}
    peer = QuestPlus(
        stim_domain={"intensity": np.arange(-40.0, 1)},
        param_domain=grid | {"lower_asymptote": 0.5},
        outcome_domain={"response": ["Correct", "Incorrect"]},
        func="weibull",
        stim_scale="dB",
    )

    def tell(design: Values, outcome: Values) -> None:
        response = "Correct" if outcome["correct"] else "Incorrect"
        peer.update(stim={"intensity": design["level"]}, outcome={"response": response})

    return Tool(Weibull(), lambda: {"level": float(peer.next_stim["intensity"])}, tell)


def campaign_times(problem: stopwise.Problem, trials: int, seed: int) -> dict[str, list[float]]:
    """The tools take turns, so that a slow spell of the machine falls on them all.

    questplus always runs its Weibull model. Beside another problem it only shows how fast the machine is.
    """
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as folder:
        tools = {
            "In a file": ours(problem, trials, Path(folder) / "trials.csv"),
            "In memory": ours(problem, trials, None),
            "questplus's Weibull": questplus(),
        }
        gc.freeze()  # or a collection over every library's objects would be charged to whichever tool set it off
        for done in range(0, trials, TURN):
            for tool in tools.values():
                for _ in range(min(TURN, trials - done)):
                    tool.trial()
    return {label: tool.milliseconds for label, tool in tools.items()}


def compare(problem: stopwise.Problem, trials: int) -> dict[str, str]:
    campaigns = [campaign_times(problem, trials, seed) for seed in range(CAMPAIGNS)]
    times = {label: np.array([each[label] for each in campaigns]) for label in campaigns[0]}
    filed = times["In a file"]
    early, late = np.median(filed[:, ENDS // 2 : ENDS // 2 + ENDS]), np.median(filed[:, -ENDS:])
    return {
        "Model": LABELS[type(problem)],
        "Trials": f"{trials:,}",
        **{label: with_error(each.mean(1), 1) for label, each in times.items()},
        "99% under": f"{np.quantile(filed, 0.99):.1f}",
        f"Near trial {ENDS}; at the end": f"{early:.1f}; {late:.1f}",
        "First advice": f"{first_advice(type(problem).__name__, trials):.1f} s",
    }


def first_advice(name: str, horizon: int) -> float:
    command = [sys.executable, "-c", FIRST_ADVICE.format(name=name, horizon=horizon)]
    return statistics.median(float(subprocess.check_output(command, cwd=Path(__file__).parent)) for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[each.__name__ for each in TRIALS], help="just these models")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", stopwise.StopwiseWarning)
    models = [each for each in TRIALS if not options.only or each.__name__ in options.only]
    method = (
        f"`python benchmarks/live.py`: milliseconds for each trial, as means over {CAMPAIGNS} campaigns with their "
        "standard errors.\nThe quantile and the medians are those with a file. The first advice is timed from having "
        "imported torch."
    )
    record("live", [compare(each(), TRIALS[each]) for each in models], method, is_whole=not options.only)


if __name__ == "__main__":
    main()
