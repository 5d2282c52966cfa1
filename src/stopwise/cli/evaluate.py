"""`stopwise evaluate`: a saved policy's results on held-out episodes, or its operating characteristics."""

import argparse
import itertools
import json
from typing import Any

from stopwise._utils.errors import StopwiseError, listed
from stopwise._utils.statistics import entry
from stopwise.evaluation.held_out import EvaluationSettings, evaluate, evaluate_truths
from stopwise.evaluation.summary import characteristics_summary, estimate, rounded, summary
from stopwise.policy.policy import Policy, controller_of, load_policy
from stopwise.policy.saving import describe
from stopwise.process.episodes import episodes_together

_FIGURE_KINDS = ".png", ".pdf", ".svg"


def run(options: argparse.Namespace) -> None:
    settings, truths = (
        EvaluationSettings(options.episodes, options.seed, options.contrastive),
        read_truths(options.truth),
    )
    if options.plot and not truths:
        raise StopwiseError("--plot draws operating characteristics, which need truths: add --truth NAME=A,B,C.")
    if options.plot and options.plot.suffix.lower() not in _FIGURE_KINDS:
        raise StopwiseError(f"--plot {options.plot} must end in {listed(_FIGURE_KINDS, ' or ')}.")
    policy, other = load_policy(options.policy), options.against and load_policy(options.against)
    if other and (differing := [name for name, part in _task_of(policy).items() if part != _task_of(other)[name]]):
        raise StopwiseError(
            f"--against {options.against} has another {' and '.join(differing)}, so the two cannot share episodes: "
            "train both with the same problem, goal, cost, horizon and belief."
        )
    if len(truths) > 1 and not other:
        results = evaluate_truths(policy, settings, truths, brief=not options.json, progress=not options.json)
        text = characteristics_summary(results, str(options.policy))
        text += "" if options.plot else "\nFor a figure, add --plot FILE.png."
    else:
        reports = [_report(options, policy, other, settings, truth) for truth in truths or [{}]]
        results, text = [result for result, _ in reports], "\n\n".join(text for _, text in reports)
    print(json.dumps(results if len(truths) > 1 else results[0], indent=2) if options.json else text)
    if options.plot:
        from stopwise.plots.characteristics import plot_characteristics
        from stopwise.plots.style import save_figure

        save_figure(plot_characteristics(results), options.plot)


def _report(
    options: argparse.Namespace,
    policy: Policy,
    other: Policy | None,
    settings: EvaluationSettings,
    truth: dict[str, Any],
) -> tuple[dict[str, Any], str]:
    """The full result at one truth or over the prior, and its text."""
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
    return result, summary(result, str(options.policy), more)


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


def read_truths(pairs: list[str]) -> list[dict[str, Any]]:
    """Every combination of the values of `--truth`. With none there is no truth."""
    values: dict[str, list[Any]] = {}
    for pair in pairs:
        name, _, text = map(str.strip, pair.partition("="))
        if name in values:
            raise StopwiseError(f"--truth gives {name} twice: for several values, write {name}=A,B,C.")
        try:
            values[name] = json.loads(f"[{text}]") if text.startswith("[") else list(map(_scalar, text.split(",")))
        except ValueError:
            raise StopwiseError(
                f"--truth {pair} cannot be read: write NAME=NUMBER, NAME=A,B,C for several, or 'NAME=[1,2]' for a "
                "vector."
            ) from None
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())] if values else []


def _scalar(text: str) -> float | str:
    """A number, or else the name of an option."""
    try:
        return float(text)
    except ValueError:
        if not text.strip():
            raise
        return text.strip()
