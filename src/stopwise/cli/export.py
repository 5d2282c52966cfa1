"""`stopwise export`: a saved policy's whole rule, for a program, a spreadsheet or a protocol."""

import argparse
import logging
import sys
from typing import Any

from tqdm import tqdm

from stopwise._utils.errors import StopwiseError, listed
from stopwise._utils.storage import write_bytes
from stopwise._utils.torch_runtime import own_default
from stopwise.cli.evaluate import read_truths
from stopwise.evaluation.held_out import EvaluationSettings, evaluate_truths
from stopwise.evaluation.sums import Sums
from stopwise.export import files
from stopwise.export.rule import rule_of
from stopwise.goals.rates import RatedDecision
from stopwise.model.truths import read_truth
from stopwise.policy.boundaries import stopping_boundaries
from stopwise.policy.graph import decision_graph
from stopwise.policy.policy import Policy, controller_of, load_policy
from stopwise.process.lattice import NotListable

_KINDS = ".json", ".csv", ".html"
_QUIET_SECONDS = 2.0  # before progress is shown


@own_default()
def run(options: argparse.Namespace) -> None:
    path, truths = options.file, read_truths(options.truth)
    if (kind := path.suffix.lower()) not in _KINDS:
        raise StopwiseError(f"{path} must end in {listed(_KINDS, ' or ')}, which says what to write.")
    if kind != ".html" and (truths or options.episodes is not None):
        raise StopwiseError("--truth and --episodes set the operating characteristics, which only an .html page has.")
    if path.is_dir():
        raise StopwiseError(f"{path} is a folder: give the name of a file.")
    policy, settings = load_policy(options.policy), EvaluationSettings(options.episodes, options.seed, 0)
    if path.resolve() == (options.policy / "policy.json").resolve():
        raise StopwiseError(f"{path} is the policy itself: give another name.")
    decision_problem = controller_of(policy).decision_problem
    settings.sizes(decision_problem)  # Wrong settings and truths are refused before the rule takes its time.
    for truth in truths:
        read_truth(decision_problem.model, truth)

    model = decision_problem.model
    export = _graph if len(model.discrete_outcomes) == len(model.outcome_shapes) else _boundaries
    try:
        content, size = export(policy, kind, settings, truths)
    except NotListable as error:
        raise StopwiseError(
            f"This policy cannot be written as a table, since {error}. That needs discrete outcomes, or one Gaussian "
            "statistic. `stopwise next` gives its decisions one at a time."
        ) from None
    write_bytes(path, content)
    print(f"Wrote {path}: {size}.")
    for warning in decision_problem.goal.unheld_warnings() if isinstance(decision_problem.goal, RatedDecision) else ():
        logging.getLogger("stopwise").warning("Warning: %s", warning)


def _graph(policy: Policy, kind: str, settings: EvaluationSettings, truths: list[dict[str, Any]]) -> tuple[bytes, str]:
    """The file's content for discrete outcomes, and the rule's size in words."""
    controller = controller_of(policy)
    with _counter("nodes") as counter:
        graph = decision_graph(controller, counter.update)
    rule = rule_of(controller.decision_problem, graph)
    size = f"a rule of {len(rule.nodes):,} node{'s' * (len(rule.nodes) != 1)}"
    if kind != ".html":
        return (files.rule_as_json if kind == ".json" else files.rule_as_csv)(rule), size

    from stopwise.export.page import page, rule_sections, usual_truths  # Matplotlib is slow to import.

    sections, truths = rule_sections(rule), truths or usual_truths(controller.decision_problem)
    results = evaluate_truths(policy, settings, truths, brief=True, progress=True, sums=Sums(controller, graph))
    return page(controller.decision_problem, sections, results), size


def _boundaries(
    policy: Policy, kind: str, settings: EvaluationSettings, truths: list[dict[str, Any]]
) -> tuple[bytes, str]:
    """The same for one Gaussian statistic."""
    controller = controller_of(policy)
    with _counter("looks") as counter:
        decision_problem, boundaries = controller.decision_problem, stopping_boundaries(controller, counter.update)
    looks = sum(look.readings > 0 for look in boundaries.looks)
    size = f"the boundaries at {looks:,} look{'s' * (looks != 1)}"
    if kind != ".html":
        write = files.boundaries_as_json if kind == ".json" else files.boundaries_as_csv
        return write(decision_problem, boundaries), size

    from stopwise.export.page import boundary_sections, page, usual_truths

    results = evaluate_truths(policy, settings, truths or usual_truths(decision_problem), brief=True, progress=True)
    return page(decision_problem, boundary_sections(decision_problem, boundaries), results), size


def _counter(unit: str) -> tqdm:
    layout = f"listing    {{n:,}} {unit} so far, {{elapsed}}"
    return tqdm(bar_format=layout, delay=_QUIET_SECONDS, mininterval=0.5, leave=False, file=sys.stderr)
