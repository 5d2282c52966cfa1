"""Replay real ultrasonic readings as campaigns: python examples/chwirut.py Chwirut1.dat

The data are D. Chwirut's, published as Chwirut1 in NIST's Statistical Reference Datasets. They are not shipped here.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

import stopwise

# --8<-- [start:model]
NOISE = 3.3617  # NIST's certified residual sd
MOST_READINGS, COST = 20, -0.12


class Ultrasonic(stopwise.Problem):
    prior = {"b1": Uniform(0.0, 0.5), "b2": Uniform(0.002, 0.012), "b3": Uniform(0.004, 0.02)}

    def __init__(self, distances: Sequence[float]) -> None:
        self.designs = {"distance": stopwise.Choice(distances)}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        distance = design["distance"]
        return {"response": Normal(torch.exp(-theta["b1"] * distance) / (theta["b2"] + theta["b3"] * distance), NOISE)}


# --8<-- [end:model]


def read(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distances, the responses, and NIST's certified value and sd of each parameter, [3, 2]."""
    text = path.read_text(errors="replace")
    certified = re.findall(r"^\s*b\d =\s+\S+\s+\S+\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE)
    rows = re.findall(r"^\s*([\d.]+E0)\s+([\d.]+E0)\s*$", text, re.MULTILINE)
    if len(certified) != 3 or not rows:
        raise ValueError(f"{path} is not NIST's Chwirut1.dat: it lacks the certified values or the readings")
    responses, distances = np.array(rows, dtype=float).T
    return distances, responses, np.array(certified, dtype=float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the path of Chwirut1.dat")
    parser.add_argument("--replays", type=int, default=60, help="each with the readings in another order")
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    options = parser.parse_args()
    try:
        distances, responses, certified = read(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    choices = np.unique(distances)
    problem = Ultrasonic(choices.tolist())
    policy = stopwise.train(problem, horizon=MOST_READINGS, cost=COST, iterations=options.iterations)

    def answer(wanted: float, order: np.ndarray, used: list[int]) -> int:
        """An unused reading at the wanted distance or, once those have run out, at the nearest that has one."""
        return min((row for row in order if row not in used), key=lambda row: abs(distances[row] - wanted))

    def score(used: list[int]) -> list[float]:
        belief = stopwise.posterior(problem, distances[used, None], responses[used, None])
        errors = np.abs([float(mean) for mean in belief.mean.values()] - certified[:, 0]) / certified[:, 1]
        return [len(used), float(belief.information), *errors]

    scores: dict[str, list[list[float]]] = {"policy": [], "random picks": []}
    for seed in range(options.replays):
        random = np.random.default_rng(seed)
        order, advised, picked = random.permutation(len(distances)), [], []
        while not (decision := policy.decide(distances[advised, None], responses[advised, None])).stop:
            advised.append(answer(float(decision.design[0]), order, advised))
            picked.append(answer(random.choice(choices), order, picked))
        scores["policy"].append(score(advised))
        scores["random picks"].append(score(picked))

    print(f"Means over {options.replays} replays, with standard errors. Errors are absolute, in NIST's certified sds.")
    print(
        f"{'':<14}" + "".join(f"{name:>16}" for name in ("readings", "information", "b1 error", "b2 error", "b3 error"))
    )
    for name, rows in scores.items():
        means, errors = np.mean(rows, 0), np.std(rows, 0, ddof=1) / np.sqrt(len(rows))
        print(f"{name:<14}" + "".join(f"{mean:9.2f} ± {error:.2f}" for mean, error in zip(means, errors, strict=True)))
    print("All readings:", stopwise.posterior(problem, distances[:, None], responses[:, None]))


if __name__ == "__main__":
    main()
