"""The real readings of chwirut.py, against even and random distances: python examples/chwirut_study.py --data PATH

The data are D. Chwirut's, published as Chwirut1 in NIST's Statistical Reference Datasets. They are not shipped here.
"""

import os
from pathlib import Path

import comparison
import numpy as np
from chwirut import COST, MOST_READINGS, NOISE, Ultrasonic, read
from comparison import STOPWISE, Campaigns, Grid, Report, Rule
from matplotlib.figure import Figure

import stopwise

# --8<-- [start:settings]
SETTINGS = {"horizon": MOST_READINGS, "cost": COST, "method": "greedy"}
# --8<-- [end:settings]

EPISODES = 60
NODES = 48  # along each axis
PICKING_SEED = comparison.SEED + 1
VARIABLE = "CHWIRUT_DATA"


def response(distance: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    b1, b2, b3 = parameters
    return np.exp(-b1 * distance) / (b2 + b3 * distance)


def estimator() -> Grid:
    midpoints = (np.arange(NODES) + 0.5) / NODES
    bounds = [(float(each.low), float(each.high)) for each in Ultrasonic.prior.values()]
    nodes = comparison.product(*(low + (high - low) * midpoints for low, high in bounds))
    return Grid(nodes, np.zeros(nodes.shape[1]), lambda at, seen: -(((seen - response(at, nodes)) / NOISE) ** 2) / 2)


def replay(rule: Rule, distances: np.ndarray, responses: np.ndarray, count: int) -> Campaigns:
    """Answer with an unused reading at the wanted distance or, once those have run out, at the nearest that has one."""
    choices, stock = np.unique(distances, return_counts=True)
    random = np.random.default_rng(comparison.SEED)
    shuffled = [{at: random.permutation(responses[distances == at]) for at in choices} for _ in range(count)]

    def within_stock(designs: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stop, wanted = rule(designs, readings)
        is_left = (designs[..., None] == choices).sum(1) < stock
        return stop, choices[np.where(is_left, np.abs(choices - wanted[:, None]), np.inf).argmin(1)]

    def respond(rows: np.ndarray, designs: np.ndarray) -> np.ndarray:
        return np.array(
            [shuffled[row][at[-1]][(at[:-1] == at[-1]).sum()] for row, at in zip(rows, designs, strict=True)]
        )

    return comparison.simulate(within_stock, respond, count)


def at_random(choices: np.ndarray, size: int) -> Rule:
    random = np.random.default_rng(PICKING_SEED)
    return lambda designs, _: (np.full(len(designs), designs.shape[1] == size), random.choice(choices, len(designs)))


def whole_file(problem: Ultrasonic, distances: np.ndarray, responses: np.ndarray, certified: np.ndarray) -> str:
    posterior = stopwise.posterior(problem, distances[:, None], responses[:, None])
    fits = {
        "`stopwise.posterior`": [(float(posterior.mean[name]), float(posterior.sd[name])) for name in problem.prior],
        "NIST's certified least squares": certified,
    }
    rows = {
        label: {name: f"{mean:.4g} ± {sd:#.2g}" for name, (mean, sd) in zip(problem.prior, fit, strict=True)}
        for label, fit in fits.items()
    }
    return comparison.table(rows, "Estimate ± sd")


def draw(distances: np.ndarray, responses: np.ndarray, certified: np.ndarray, own: Campaigns) -> Figure:
    figure, left, right = comparison.two_panels()
    choices = np.unique(distances)
    left.scatter(distances, responses, s=8, color="silver", label="All readings")
    left.plot(choices, response(choices, certified[:, 0]), color="grey", linewidth=0.8, label="NIST's certified fit")
    left.scatter(own.designs[0], own.readings[0], s=20, label="The policy's first replay")
    left.set(title="Chwirut's readings", xlabel="Metal distance", ylabel="Ultrasonic response")
    comparison.legend(left)
    right.vlines(choices, 0, (own.designs[..., None] == choices).sum(1).mean(0), comparison.COLOURS[0], linewidth=3)
    right.set(title="Where the policy measures", xlabel="Metal distance", ylabel="Readings in a replay", ylim=(0, None))
    return figure


def study(data: Path | None = None, episodes: int = EPISODES) -> Report:
    if not (path := data or os.environ.get(VARIABLE)):
        raise comparison.MissingData(f"NIST's Chwirut1.dat is not shipped. Set {VARIABLE} to its path.")
    distances, responses, certified = read(Path(path))
    choices = np.unique(distances)
    problem = Ultrasonic(choices.tolist())
    policy, seconds = comparison.train(problem, **SETTINGS)
    own, grid = replay(comparison.following(policy), distances, responses, episodes), estimator()
    baselines = {
        "Evenly spaced": comparison.fixed(np.linspace(choices[0], choices[-1], own.matched_size)),
        "Random picks": at_random(choices, own.matched_size),
    }
    campaigns = {STOPWISE: own} | {
        name: replay(rule, distances, responses, episodes) for name, rule in baselines.items()
    }
    rows = {}
    for name, each in campaigns.items():
        errors = np.abs(grid.means(*each) - certified[:, :1]) / certified[:, 1:]
        rows[name] = {"Readings": each.sizes, "Information, nats": grid.information(*each)}
        rows[name] |= {f"{parameter} error": error for parameter, error in zip(problem.prior, errors, strict=True)}
    paragraphs = [
        comparison.table(rows),
        comparison.caption(f"{episodes:,} replays", "greedy", seconds),
        "All the readings together give these estimates:",
        whole_file(problem, distances, responses, certified),
    ]
    return Report(paragraphs, draw(distances, responses, certified, own))


if __name__ == "__main__":
    data_flag = {"type": Path, "help": f"the path of Chwirut1.dat; by default, ${VARIABLE}"}
    comparison.run(study, __doc__, data=data_flag, episodes=comparison.EPISODES_FLAG)
