"""`stopwise evaluate`."""

import argparse
import json

from stopwise.cli.summary import estimate, summary
from stopwise.errors import StopwiseError
from stopwise.evaluation.held_out import Evaluation, Trial, entry, evaluate
from stopwise.policies.policy import Policy, controller_of, load_policy
from stopwise.progress import progress_bar
from stopwise.saving.naming import describe


def evaluate_with_progress(policy: Policy, trial: Trial, shown: bool) -> Evaluation:
    with progress_bar("evaluating", 1.0, shown) as bar:
        return evaluate(policy, trial, lambda share: bar.update(min(share, 1.0 - bar.n)))


def _task_of(policy: Policy) -> dict[str, object]:
    setting = controller_of(policy).setting
    parts = {"problem": policy.problem, "cost": setting.cost, "belief": setting.belief}
    return {"horizon": policy.horizon} | {name: describe(part) for name, part in parts.items()}


def run(options: argparse.Namespace) -> None:
    trial = Trial(options.episodes, options.seed, options.contrastive)
    policy, other = load_policy(options.policy), options.against and load_policy(options.against)
    if other and (differing := [name for name, part in _task_of(policy).items() if part != _task_of(other)[name]]):
        raise StopwiseError(
            f"--against {options.against} has another {' and '.join(differing)}, so the two cannot share episodes: "
            "train both with the same problem, cost, horizon and belief."
        )
    evaluation = evaluate_with_progress(policy, trial, not options.json)
    result, more = evaluation.result, []
    if other:
        rival = evaluate_with_progress(other, Trial(options.episodes, options.seed, 0), not options.json).utility
        result |= entry("against_utility", rival) | entry("gain_over_against", evaluation.utility - rival)
        gain = estimate(result, "gain_over_against", "+")
        more = [("against", f"{options.against} earns {result['against_utility']:.4f}; this one gains {gain} (paired)")]
    print(json.dumps(result, indent=2) if options.json else summary(result, str(options.policy), more))
