"""The advice that a campaign gets, and its wording for the terminal and the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopwise._utils.errors import listed
from stopwise._utils.mixins import Deferred
from stopwise._utils.notebooks import html_heading, html_output, html_table
from stopwise.beliefs.summary import PosteriorSummary, marginal_rows, marginals_table, model_of
from stopwise.model.constraints import DesignConstraints
from stopwise.model.spaces import Choice, DesignSpace, Interval
from stopwise.process.state import DecisionProblem, Timing

_WHOLE_FROM = 1000  # Amounts from here up are shown without decimals.


@dataclass(frozen=True)
class Advice(Deferred):
    """Where a campaign stands, and what to do next.

    Attributes:
        stop: whether to stop.
        reason: why to stop, or else None.
        design: the next design by name, or None on STOP.
        designs: all that are to be started now, of which `design` is the first. It is empty on STOP.
        risk: the design's posterior probability of `unsafe`. It is None on STOP, and if the problem has no such limit.
        risks: that of each of `designs`, or else empty.
        pending: the numbers of the rows whose readings have not all come.
        provisional: whether this is a STOP with readings still to come, which may change the final action.
        expected_gain: what going on is expected to bring, with its rewards and costs, in the goal's unit.
        information: what has been gained so far, in nats.
        cost: what has been spent so far, in the goal's unit.
        rewards: what the experiments so far are expected to have earned, by the posterior. None without a `reward`.
        stage: the number of experiments started so far, pending ones included.
        posterior: as from `stopwise.posterior`.
        warnings: what the diagnostics have found, each naming any rows that it concerns.
        unreliable: whether one of them is that stopwise's own figures may be wrong: the posterior, the belief that
            the policy decided on, or the evidence for STOP.
        goal: the goal's name. The fields below are None under goals that lack them.
        action: the final action that is best now.
        chance_wrong: the posterior probability that another action is in truth better.
        expected_payoff: what stopping now earns, before costs.
        targets: each `sd` and its `target`, by name.
    """

    stop: bool
    reason: str | None
    design: dict[str, float | str] | None
    expected_gain: float
    information: float
    cost: float
    stage: int
    posterior: PosteriorSummary
    warnings: list[str]
    unreliable: bool
    goal: str
    action: str | None
    expected_payoff: float | None
    chance_wrong: float | None
    targets: dict[str, dict[str, float]] | None
    designs: list[dict[str, float | str]]
    pending: list[int]
    provisional: bool
    rewards: float | None
    risk: float | None
    risks: list[float]

    def as_dict(self) -> dict[str, Any]:
        """The advice as plain data, as `stopwise next --json` prints it."""
        intervals = self.posterior.interval(0.9)
        posterior: dict[str, dict[str, Any]] = {
            name: {
                "mean": mean.tolist(),
                "sd": self.posterior.sd[name].tolist(),
                "interval": [end.tolist() for end in intervals[name]],
            }
            for name, mean in self.posterior.mean.items()
        }
        for name, table in self.posterior.probabilities.items():
            posterior[name]["probabilities"] = {str(value): chance.tolist() for value, chance in table.items()}
        modes = {name: [mode._asdict() for mode in each] for name, each in self.posterior.separate_modes.items()}
        return {"format_version": 1} | self.__getstate__() | {"posterior": posterior, "separate_modes": modes}

    def _repr_html_(self) -> str:
        space = model_of(self.posterior).designs
        plate = html_table("", rows) if (rows := plate_rows(self, space)) else ""
        return html_output(
            html_heading(decision_line(self, space)),
            plate,
            html_table("", status_rows(self)),
            marginals_table(self.posterior, posterior_title(self, model_of(self.posterior).first_stage)),
            notes=[f"Warning: {warning}" for warning in self.warnings],
        )


def posterior_title(advice: Advice, earlier: int) -> str:
    """`earlier` is the number of rows from which the policy starts."""
    title = f"Posterior after {advice.stage} experiment{'s' * (advice.stage != 1)}" if advice.stage else "Prior"
    title += f" ({len(advice.pending)} pending)" if advice.pending else ""
    return title + (f", with {earlier} earlier row{'s' * (earlier != 1)}" if earlier else "")


def decision_line(advice: Advice, space: DesignSpace) -> str:
    """The decision in one line, which starts with STOP or NEXT."""
    if advice.stop:
        choice = f" The provisional choice is {advice.action}." if advice.provisional else f" Choose {advice.action}."
        return f"STOP: {advice.reason}." + (choice if advice.action else "")
    if len(advice.designs) > 1:
        return f"NEXT: {len(advice.designs)} experiments together"
    return f"NEXT: {design_in_words(advice.design or {}, space) or 'one more experiment'}"


def design_in_words(design: Mapping[str, float | str], space: DesignSpace) -> str:
    chosen = [(name, value, space.axes[name]) for name, value in design.items()]
    return ", ".join(
        f"{name} = {format_design_value(value, axis)}{_table_row(value, axis)}" for name, value, axis in chosen
    )


def plate_labels(advice: Advice) -> list[str]:
    """A label for each of the advised designs: its place among them, and any risk."""
    risks = [f" (risk {risk:.1%})" for risk in advice.risks] or [""] * len(advice.designs)
    return [f"No. {place}{risk}" for place, risk in enumerate(risks, 1)]


def plate_rows(advice: Advice, space: DesignSpace) -> list[tuple[str, str]]:
    """A labelled row for each advised design, if there are several and they have anything to choose."""
    plate = [design_in_words(design, space) for design in advice.designs]
    return list(zip(plate_labels(advice), plate, strict=True)) if len(plate) > 1 and any(plate) else []


def rows_in_words(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"


def would_wait(advice: Advice, timing: Timing) -> bool:
    """Whether a policy that was trained with batches or a delay would start nothing more until a result has come."""
    return not (advice.stop or timing.is_immediate) and len(advice.pending) >= timing.batch + timing.delay


def design_notes(advice: Advice, count: int | None, decision_problem: DecisionProblem) -> list[str]:
    """Remarks on the advised designs: that they come early, or why they are fewer than the `count` asked for."""
    notes, timing, horizon = [], decision_problem.timing, decision_problem.horizon
    if would_wait(advice, timing):
        notes.append(f"With {timing}, the policy would now wait for results. This is for going on without them.")
    if count is not None and 0 < len(advice.designs) < count:
        is_full = advice.stage + len(advice.designs) >= horizon
        cause = f"the horizon of {horizon} is reached" if is_full else "no further design is allowed"
        notes.append(f"Only {len(advice.designs)} of the {count} can be started: then {cause}.")
    return notes


def status_rows(advice: Advice) -> list[tuple[str, str]]:
    """Labelled rows for what the campaign has gained and spent, and what going on would bring."""
    rows = [("pending", rows_in_words(advice.pending))] if advice.pending else []
    if advice.risks:
        rows.append(("risk of this design" if len(advice.risks) == 1 else "highest risk", f"{max(advice.risks):.2%}"))
    if advice.goal == "information":
        return [
            *rows,
            ("information so far", f"{advice.information:.3f} nats"),
            *([("expected rewards so far", f"{advice.rewards:.3f} nats")] if advice.rewards is not None else []),
            ("cost so far", f"{advice.cost:.3f} nats"),
            ("expected gain from going on", f"{advice.expected_gain:+.3f} nats, net of cost"),
        ]
    if advice.action is not None:
        rows.append(("best action now", advice.action + " (provisional)" * advice.provisional))
    if advice.chance_wrong is not None:
        rows.append(("chance that it is wrong", f"{advice.chance_wrong:.1%}"))
    if advice.expected_payoff is not None:
        rows.append(("expected payoff", _amount(advice.expected_payoff)))
    for name, each in (advice.targets or {}).items():
        state = "met" if each["sd"] <= each["target"] else "not met"
        rows.append((f"sd of {name}", f"{each['sd']:.4g}, target {each['target']:.4g}: {state}"))
    if advice.rewards is not None:
        rows.append(("expected rewards so far", _amount(advice.rewards)))
    rows.append(("cost so far", _amount(advice.cost)))
    if not advice.targets:
        rows.append(("expected gain from going on", f"{_amount(advice.expected_gain, '+')}, net of cost"))
    return rows


def parameter_rows(advice: Advice) -> list[tuple[str, str]]:
    """A labelled row that summarises the posterior of each parameter's element."""
    return [
        (label, "mean {}, sd {}, 90% interval {}".format(*cells) if len(cells) > 1 else cells[0])
        for label, *cells in marginal_rows(advice.posterior)
    ]


def nothing_allowed(constraints: DesignConstraints) -> str:
    """The reason for stopping when the constraints leave no design."""
    if used_up := constraints.used_up():
        return f"every {used_up[0]} has been used"
    return "the problem's `allowed` forbids every design" + ("" if constraints.is_finite else " that the search tried")


def format_design_value(value: float | str, axis: Interval | Choice) -> str:
    """The value, with enough digits to tell a choice from the others, or to place it within its interval."""
    if isinstance(value, str):
        return value
    if isinstance(axis, Choice):
        return f"{value:.15g}"
    return f"{value:.{max(6, int(np.log10(abs(value) / (axis.high - axis.low) + 1)) + 5)}g}"


def _table_row(value: float | str, axis: Interval | Choice) -> str:
    """The contents of the row that the value picks, if the axis is a table of options."""
    if not isinstance(axis, Choice) or isinstance(value, str) or not axis.options.is_listed:
        return ""
    rows, columns = axis.options.rows, axis.options.columns or {}
    cells = [f"{name} {column[int(value)]:g}" for name, column in columns.items()]
    return f" ({listed(cells if rows is None else [f'{each:g}' for each in rows[int(value)].flatten()], ', ')})"


def _amount(value: float, sign: str = "") -> str:
    return f"{value:{sign},.0f}" if abs(value) >= _WHOLE_FROM else f"{value:{sign}.4g}"
