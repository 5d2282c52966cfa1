"""`stopwise next`: the next experiment of a real campaign, or STOP."""

import argparse
import json
import sys

from stopwise._utils.errors import StopwiseError
from stopwise.campaign.advice import (
    Advice,
    decision_line,
    design_notes,
    parameter_rows,
    plate_rows,
    posterior_title,
    status_rows,
)
from stopwise.campaign.adviser import Adviser
from stopwise.campaign.forecast import forecast
from stopwise.campaign.rows import file_for, layout_for
from stopwise.evaluation.summary import table
from stopwise.model.spaces import DesignSpace
from stopwise.policy.policy import controller_of, load_policy


def run(options: argparse.Namespace) -> None:
    controller = controller_of(load_policy(options.policy))
    model, path = controller.decision_problem.model, options.measurements
    given = {name: value for name, _, value in (each.partition("=") for each in options.given)}
    layout = layout_for(model, options.columns, options.where, options.replace)
    snapshot = Adviser(controller).snapshot(path, file_for(model, path, layout).read(), given, options.count)
    advice = snapshot.advice()
    for warning in advice.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    remaining = forecast(snapshot) if options.forecast else None
    if options.json:
        extra = {"forecast": vars(remaining)} if remaining else {}
        print(json.dumps(advice.as_dict() | {"header": model.header} | extra, indent=2))
    else:
        more = [("experiments to come", str(remaining))] if remaining else []
        more += [
            (name, "averaged over, since --given lacks it") for name in model.conditions.names if name not in given
        ]
        print(_text(advice, model.designs, more, model.first_stage))
        for note in design_notes(advice, options.count, controller.decision_problem):
            print(note)
    if not (advice.stage or options.json or (model.earlier and path.name == model.earlier.file_name)):
        state = "has no rows yet" if options.measurements.exists() else "does not exist yet"
        print(
            f"\n{options.measurements} {state}. Record each experiment as a row under this "
            f"header:\n{','.join(layout.new_header(model.header))}"
        )
    if options.plot:
        from stopwise.plots.style import save_figure

        figure = advice.posterior.plot()
        try:
            save_figure(figure, options.plot)
        except (OSError, ValueError) as error:
            raise StopwiseError(f"--plot {options.plot} cannot be written: {error}") from error


def _text(advice: Advice, space: DesignSpace, more: list[tuple[str, str]], earlier: int) -> str:
    plate = plate_rows(advice, space)
    parts = (
        posterior_title(advice, earlier),
        table(parameter_rows(advice)),
        "",
        table(status_rows(advice) + more),
        "",
        decision_line(advice, space),
        *([table(plate)] if plate else []),
    )
    return "\n".join(parts)
