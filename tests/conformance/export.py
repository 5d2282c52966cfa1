"""Exported rules and their operating characteristics, on random small problems.

The referee lists every study by walking the exported JSON, and asks `Policy.decide` at each step of each. It then sums
the operating characteristics over those studies by itself, in NumPy.
"""

import argparse
import contextlib
import io
import json
import re
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from torch.distributions import Bernoulli, Binomial, Categorical

import stopwise
from stopwise.cli.export import run

METHODS = "greedy", "exact", "random", "exact"
TIMINGS = (1, 0), (1, 0), (2, 0), (1, 1), (3, 0), (2, 1)  # the batch and the delay
MOST_STUDIES = 300
PRINTED = 6e-5  # A page gives a chance to 0.01%.


class Hypotheses(stopwise.Problem):
    """One of a few hypotheses is true. `chances` [hypothesis][arm] is that of each of an experiment's `trials`."""

    def __init__(self, chances, trials, payoff_table, most_uses):
        self.chances, self.table = torch.tensor(chances), torch.tensor(payoff_table)
        self.trials, self.most_uses = trials, most_uses
        self.prior = {"case": Categorical(torch.ones(len(chances)))}
        self.designs = {"arm": stopwise.Choice(range(len(chances[0])))}
        self.initial_state = {"uses": 0.0}

    def likelihood(self, theta, design, state):
        chance = self.chances.to(theta["case"])[theta["case"].long(), design["arm"].long()]
        return {"count": Bernoulli(chance) if self.trials == 1 else Binomial(self.trials, chance)}

    def advance(self, state, design):
        return {"uses": state["uses"] + (design["arm"] == 0)}

    def allowed(self, design, state):
        return (design["arm"] != 0) | (state["uses"] < self.most_uses)

    def payoffs(self, theta):
        return {f"action {at}": row.to(theta["case"])[theta["case"].long()] for at, row in enumerate(self.table)}


def exported(policy, suffix, *truths, episodes=None):
    """The text of the file that `stopwise export` writes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        saved, file = Path(folder, "policy"), Path(folder, f"rule{suffix}")
        policy.save(saved)
        run(argparse.Namespace(policy=saved, file=file, truth=list(truths), episodes=episodes, seed=0))
        return file.read_text(encoding="utf-8-sig")


def walked(rule):
    """Every node that can be reached, with the designs started and the readings seen on each way to it."""
    ways = [(rule["start"], [], [])]
    while ways:
        number, designs, readings = ways.pop()
        node = rule["nodes"][number]
        yield node, designs, readings
        started = designs + node.get("designs", [node["design"]] if "design" in node else [])
        assert "next" not in node or started[len(readings)] == node["design"]
        ways += [(target, started, [*readings, float(key)]) for key, target in node.get("next", {}).items()]


def walk_faults(policy, rule, actions, alone=False):
    """Where the rule's designs, stops and actions are not those of `policy.decide`. Designs must be numbers.

    Each history is decided `alone`, as in a campaign, or else with the others of its length, which is quicker.
    """
    batch, delay, groups = rule["batch"], rule["delay"], defaultdict(list)
    for number, way in enumerate(walked(rule)):
        groups[len(way[1]), len(way[2]), number * alone].append(way)
    faults = []
    for (started, seen, _), ways in groups.items():
        is_look = seen == max(0, started - delay) // batch * batch
        if not (is_look or started == seen):
            continue
        designs = np.array([[list(each.values()) for each in way[1]] for way in ways], float)
        designs = designs.reshape(len(ways), started, len(policy.problem.designs))
        decision = policy.decide(designs, np.array([way[2] for way in ways]).reshape(len(ways), seen, 1))
        for row, (node, *history) in enumerate(ways):
            own = node.get("designs", [node["design"]] if "design" in node else [])
            if "action" in node and actions and node["action"] != actions[int(decision.action[row])]:
                faults.append(f"After {history}, the rule takes another action than the policy.")
            # Once a study has stopped, what the policy would say of its remaining readings does not count.
            if own or node.get("stop") or (is_look and batch == 1 and not delay):
                if bool(decision.stop[row]) == bool(own):
                    faults.append(f"After {history}, only one of the rule and the policy stops.")
                elif own and not np.allclose(list(own[0].values()), decision.design[row], rtol=1e-5):
                    faults.append(f"After {history}, the rule runs {own[0]}, and the policy {decision.design[row]}.")
    return faults


def summed(rule, chances, trials, truth):
    """Each action's chance, the mean size, and the bias of the posterior mean of `case`."""
    shares, size, bias = defaultdict(float), 0.0, 0.0
    for node, designs, readings in walked(rule):
        if "action" in node:
            likelihoods = stats.binom.pmf(readings, trials, chances[:, [each["arm"] for each in designs]]).prod(1)
            shares[node["action"]] += likelihoods[truth]
            size += likelihoods[truth] * len(readings)
            bias += likelihoods[truth] * (likelihoods @ np.arange(len(chances)) / likelihoods.sum() - truth)
    return shares, size, bias


def tables_of(page):
    """Each table of a page, as rows of texts."""
    return [
        [
            re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL)
            for row in re.findall(r"<tr>(.*?)</tr>", table, re.DOTALL)
        ]
        for table in re.findall(r"<table.*?</table>", page, re.DOTALL)
    ]


def check(seed: int, index: int) -> list[str]:
    rng = np.random.default_rng([seed, index, 25])
    cases, arms, trials = int(rng.integers(2, 5)), int(rng.integers(1, 4)), int(rng.choice([1, 1, 2, 3]))
    chances = rng.uniform(0.1, 0.9, (cases, arms)).round(2)
    payoffs = (np.eye(cases) + rng.uniform(0, 0.3, (cases, cases))).round(2)
    horizon = int(np.log(MOST_STUDIES) / np.log(trials + 1))
    problem = Hypotheses(chances.tolist(), trials, payoffs.tolist(), int(rng.integers(2, horizon + 3)))
    (batch, delay), method = TIMINGS[rng.integers(len(TIMINGS))], METHODS[rng.integers(len(METHODS))]
    options = {"belief": {"particles": 256} if rng.random() < 0.25 else "auto", "batch": batch, "delay": delay}
    options |= {"cost": -float(rng.choice([1e-4, 3e-3, 1e-2])), "method": method, "horizon": horizon}
    truth, actions = int(rng.integers(cases)), [f"action {at}" for at in range(cases)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stopwise.StopwiseWarning)
            policy = stopwise.train(problem, goal="decision", progress=False, **options)
            rule, page = json.loads(exported(policy, ".json")), exported(policy, ".html", f"case={truth}")
    except stopwise.StopwiseError:
        return []
    faults = walk_faults(policy, rule, actions) and walk_faults(policy, rule, actions, alone=True)  # Ties round apart.
    shares, size, bias = summed(rule, chances, trials, truth)
    *_, (_, printed_shares), (_, printed_size), (_, printed_estimate) = tables_of(page)
    comparisons = [
        *(
            (name, float(text.rstrip("%")) / 100, shares[name], PRINTED)
            for name, text in zip(actions, printed_shares[1:], strict=True)
        ),
        ("the mean size", float(printed_size[1]), size, 1e-3),
        ("the bias", float(printed_estimate[2]), bias, 1e-3 if options["belief"] == "auto" else 0.1),
    ]
    return faults + [
        f"The page gives {printed} for {name}, where the sum is {right:.6g}."
        for name, printed, right, tolerance in comparisons
        if abs(printed - right) > tolerance
    ]
