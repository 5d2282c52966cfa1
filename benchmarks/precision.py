"""The experiments that the dose-response example needs to reach a set precision, by how its doses are chosen."""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
import torch
from recording import listed, over_episodes, over_seeds, record

import stopwise
from stopwise.evaluation.scoring import replay_episodes
from stopwise.goals.base import STOP
from stopwise.policy.policy import Policy, controller_of
from stopwise.process.episodes import simulate, stopping_stage

EXAMPLE = Path(__file__).parents[1] / "examples" / "dose_response.py"
HORIZON = 40
STREAM = "evaluation/0"


@torch.no_grad()
def experiments(chooser: Policy, marker: Policy, count: int) -> np.ndarray:
    """How many of the chooser's doses meet the marker's target, or else the horizon. All meet the same subjects."""
    designs, goal = controller_of(chooser), controller_of(marker)
    episodes = simulate(designs.decision_problem, designs.propose, count, STREAM, designs.seed)
    reference = goal.decision_problem.belief.refined(goal.decision_problem.model)
    forced = replay_episodes(goal, reference, episodes, STREAM, lambda count: None).forced
    return stopping_stage(forced[:, :-1] == STOP).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--name", default="log_ed50", help="of the parameter or quantity")
    parser.add_argument("--sd", type=float, default=0.2, help="its target")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--campaigns", type=int, default=1000)
    options = parser.parse_args()
    problem, goal = runpy.run_path(str(EXAMPLE))["DoseResponse"](), stopwise.Precision({options.name: options.sd})

    def train(**choices: object) -> Policy:
        return stopwise.train(problem, horizon=HORIZON, cost=-1, progress=False, **choices)

    marker = train(goal=goal, method="greedy")
    baseline = experiments(train(method="greedy"), marker, options.campaigns)

    def row(label: str, counts: list[np.ndarray]) -> dict[str, str]:
        return {
            "Doses chosen by": label,
            "Experiments": over_episodes(counts, 1),
            "Fewer than the first": over_episodes([baseline - each for each in counts], 2),
            "Reach the horizon": f"{np.mean(np.array(counts) == HORIZON):.1%}",
        }

    counts, times = [], []
    for seed in options.seeds:
        start = time.process_time()
        policy = train(goal=goal, seed=seed)
        times.append(time.process_time() - start)
        counts.append(experiments(policy, marker, options.campaigns))
    rows = [
        row("Greedy on information", [baseline]) | {"Fewer than the first": ""},
        row("Greedy on the precision", [experiments(marker, marker, options.campaigns)]),
        row("The default method on the precision", counts) | {"Training (s)": over_seeds(times, 0)},
    ]
    method = (
        f"`python benchmarks/precision.py`, seeds {listed(options.seeds)}, on {options.campaigns:,} campaigns of at "
        f"most {HORIZON}.\nThe target is an sd of {options.sd} for `{options.name}`. Differences are paired."
    )
    record("precision", rows, method)


if __name__ == "__main__":
    main()
