"""`stopwise evaluate`."""

import argparse
import json
from typing import Any

from stopwise._utils.errors import StopwiseError
from stopwise._utils.statistics import entry
from stopwise.evaluation.held_out import EvaluationSettings, evaluate
from stopwise.evaluation.summary import estimate, rounded, summary
from stopwise.policy.policy import Policy, controller_of, load_policy
from stopwise.policy.saving import describe


def _task_of(policy: Policy) -> dict[str, object]:
    decision_problem = controller_of(policy).decision_problem
    parts = {
        "problem": policy.problem,
        "goal": decision_problem.goal,
        "cost": decision_problem.cost,
        "belief": decision_problem.belief,
    }
    return {"horizon": policy.horizon} | {name: describe(part) for name, part in parts.items()}


def _truth(pairs: list[str]) -> dict[str, Any]:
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


def run(options: argparse.Namespace) -> None:
    trial, truth = EvaluationSettings(options.episodes, options.seed, options.contrastive), _truth(options.truth)
    policy, other = load_policy(options.policy), options.against and load_policy(options.against)
    if other and (differing := [name for name, part in _task_of(policy).items() if part != _task_of(other)[name]]):
        raise StopwiseError(
            f"--against {options.against} has another {' and '.join(differing)}, so the two cannot share episodes: "
            "train both with the same problem, goal, cost, horizon and belief."
        )
    evaluation = evaluate(policy, trial, truth, progress=not options.json)
    result, more = evaluation.result, []
    if other:
        unbounded = EvaluationSettings(options.episodes, options.seed, 0)
        rival = evaluate(other, unbounded, truth, with_greedy=False, progress=not options.json).utility
        result |= entry("against_utility", rival) | entry("gain_over_against", evaluation.utility - rival)
        theirs, gain = rounded(result, result["against_utility"]), estimate(result, "gain_over_against", "+")
        more = [("against", f"{options.against} earns {theirs}; this one gains {gain} (paired)")]
    print(json.dumps(result, indent=2) if options.json else summary(result, str(options.policy), more))
