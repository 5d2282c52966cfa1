"""`stopwise next`."""

import argparse
import json
import sys

import numpy as np

from stopwise.beliefs.posterior import likeliest
from stopwise.beliefs.summaries import modes_in_words
from stopwise.campaign.advice import Advice, advise
from stopwise.campaign.rows import sheet_for
from stopwise.cli.summary import table
from stopwise.policies.policy import controller_of, load_policy
from stopwise.problems.spaces import Choice, DesignSpace, Interval

_WHOLE_FROM = 1000  # amounts from here up are shown without decimals


def run(options: argparse.Namespace) -> None:
    controller = controller_of(load_policy(options.policy))
    model, path = controller.setting.model, options.measurements
    advice = advise(controller, path, sheet_for(model, path))
    for warning in advice.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(
        json.dumps(advice.as_dict() | {"header": model.header}, indent=2)
        if options.json
        else _text(advice, model.designs)
    )
    if not advice.stage and not options.json:
        state = "has no rows yet" if options.measurements.exists() else "does not exist yet"
        print(
            f"\n{options.measurements} {state}. Record each experiment as a row under this "
            f"header:\n{','.join(model.header)}"
        )
    if options.plot:
        from stopwise.campaign.plot import plot_posterior  # Matplotlib is slow to import

        plot_posterior(advice.posterior, advice.stage, options.plot)


def _exact_enough(value: float, axis: Interval | Choice) -> str:
    """With the digits that tell a choice from the others, or that place a value within its interval."""
    if isinstance(axis, Choice):
        return f"{value:.15g}"
    return f"{value:.{max(6, int(np.log10(abs(value) / (axis.high - axis.low) + 1)) + 5)}g}"


def _parameter_rows(advice: Advice) -> list[tuple[str, str]]:
    rows = []
    for name, entry in advice.as_dict()["posterior"].items():
        columns = [np.ravel(values) for values in (entry["mean"], entry["sd"], *entry["interval"])]
        for index, (mean, sd, low, high) in enumerate(zip(*columns, strict=True)):
            label = f"{name}[{index}]" if np.ndim(entry["mean"]) else name
            digits = int(np.clip(np.log10(abs(mean) / sd + 1) + 3, 4, 15)) if sd > 0 else 4  # enough to show the sd
            text = f"mean {mean:.{digits}g}, sd {sd:.3g}, 90% interval {low:.{digits}g} to {high:.{digits}g}"
            if chances := advice.posterior.probabilities.get(name):
                text = likeliest({value: float(chance.flatten()[index]) for value, chance in chances.items()})
            elif modes := advice.posterior.separate_modes.get(label):
                text = f"separate modes at {modes_in_words(modes)}"
            rows.append((label, text + " (an angle)" * (name in advice.posterior.periods)))
    return rows


def _amount(value: float, sign: str = "") -> str:
    return f"{value:{sign},.0f}" if abs(value) >= _WHOLE_FROM else f"{value:{sign}.4g}"


def _account(advice: Advice) -> list[tuple[str, str]]:
    if advice.goal == "information":
        return [
            ("information so far", f"{advice.information:.3f} nats"),
            ("cost so far", f"{advice.cost:.3f} nats"),
            ("expected gain from going on", f"{advice.expected_gain:+.3f} nats, net of cost"),
        ]
    rows = []
    if advice.action is not None:
        rows += [("best action now", advice.action), ("chance that it is wrong", f"{advice.chance_wrong:.1%}")]
    if advice.expected_payoff is not None:
        rows.append(("expected payoff", _amount(advice.expected_payoff)))
    for name, each in (advice.targets or {}).items():
        verdict = "met" if each["sd"] <= each["target"] else "not met"
        rows.append((f"sd of {name}", f"{each['sd']:.4g}, target {each['target']:.4g}: {verdict}"))
    rows.append(("cost so far", _amount(advice.cost)))
    if not advice.targets:
        rows.append(("expected gain from going on", f"{_amount(advice.expected_gain, '+')}, net of cost"))
    return rows


def _text(advice: Advice, space: DesignSpace) -> str:
    design = ", ".join(
        f"{name} = {_exact_enough(value, space.axes[name])}" for name, value in (advice.design or {}).items()
    )
    choice = f" Choose {advice.action}." if advice.action else ""
    title = f"Posterior after {advice.stage} experiment{'s' * (advice.stage != 1)}" if advice.stage else "Prior"
    return "\n".join(
        [
            title,
            table(_parameter_rows(advice)),
            "",
            table(_account(advice)),
            "",
            f"STOP: {advice.reason}.{choice}" if advice.stop else f"NEXT: {design or 'one more experiment'}",
        ]
    )
