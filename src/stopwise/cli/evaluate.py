"""`stopwise evaluate`: a saved policy's results on held-out episodes."""

import argparse
import json
from typing import Any

from stopwise._utils.errors import StopwiseError
from stopwise._utils.statistics import entry
from stopwise.evaluation.held_out import EvaluationSettings, evaluate
from stopwise.evaluation.summary import estimate, rounded, summary
from stopwise.policy.policy import Policy, controller_of, load_policy
from stopwise.policy.saving import describe
from stopwise.process.episodes import episodes_together


def run(options: argparse.Namespace) -> None:
    settings, truth = EvaluationSettings(options.episodes, options.seed, options.contrastive), _truth(options.truth)
    policy, other = load_policy(options.policy), options.against and load_policy(options.against)
    if other and (differing := [name for name, part in _task_of(policy).items() if part != _task_of(other)[name]]):
        raise StopwiseError(
            f"--against {options.against} has another {' and '.join(differing)}, so the two cannot share episodes: "
            "train both with the same problem, goal, cost, horizon and belief."
        )
    evaluation = evaluate(policy, settings, truth, progress=not options.json)
    result, more = evaluation.result, []
    if other:
        without_bounds = EvaluationSettings(result["evaluation_episodes"], options.seed, 0)
        other_utility = evaluate(other, without_bounds, truth, with_greedy=False, progress=not options.json).utility
        result |= entry("against_utility", other_utility) | entry(
            "gain_over_against", evaluation.utility - other_utility
        )
        theirs, gain = rounded(result, result["against_utility"]), estimate(result, "gain_over_against", "+")
        more = [("against", f"{options.against} earns {theirs}; this one gains {gain} (paired)")]
    print(json.dumps(result, indent=2) if options.json else summary(result, str(options.policy), more))


def _task_of(policy: Policy) -> dict[str, object]:
    """What two policies must have in common to be compared on the same episodes."""
    decision_problem = controller_of(policy).decision_problem
    parts = {
        "problem": policy.problem,
        "goal": decision_problem.goal,
        "cost": decision_problem.cost,
    }
    # The belief matters only through the size of the blocks in which the episodes are drawn.
    sizes = {"horizon": policy.horizon, "belief": episodes_together(decision_problem)}
    return sizes | {name: describe(part) for name, part in parts.items()}


def _truth(pairs: list[str]) -> dict[str, Any]:
    """Parse the values of `--truth`."""
    truth: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = map(str.strip, pair.partition("="))
        if name in truth:
            raise StopwiseError(f"--truth gives {name} twice: keep one value.")
        try:
            truth[name] = json.loads(text) if text.startswith("[") else float(text)
        except ValueError:
            raise StopwiseError(
                f"--truth {pair} cannot be read: write NAME=NUMBER, or 'NAME=[1,2]' for a vector."
            ) from None
    return truth
