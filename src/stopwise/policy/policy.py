"""A trained policy: from a history to a decision."""

import os
import reprlib
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseWarning, listed, require_path
from stopwise._utils.mixins import Component, Deferred
from stopwise._utils.notebooks import html_output, html_table
from stopwise._utils.torch_runtime import own_default
from stopwise.beliefs.base import blocks
from stopwise.goals.decision import DecisionValue
from stopwise.model.arrays import as_table, next_conditions, with_pending
from stopwise.model.costs import CostLike
from stopwise.model.history import History
from stopwise.model.problem import Problem
from stopwise.policy import probe
from stopwise.policy.controller import Controller, Verdict
from stopwise.policy.designers import Designer
from stopwise.policy.saving import describe, load, save
from stopwise.policy.stopping import Stopping
from stopwise.process.fantasies import MOST_FANTASIES
from stopwise.process.risk import sample_width

_BLOCK_NUMBERS = 2**22  # in the belief states of the histories that are decided together
# The method that makes each kind of designer, where their names differ.
_METHODS = {
    "actor_critic": "paper",
    "exact_table": "exact",
    "hybrid_actor": "sac",
    "lagrangian_critic": "tuned",
    "searching_critic": "tuned",
}


@dataclass(frozen=True)
class Decision(Deferred):
    """What to do next, for a batch [...] of histories.

    Attributes:
        stop: whether to stop, [...]. At the horizon it is always True.
        design: the next design, [..., d]; with `stop`, the one to run if you go on regardless. From the horizon on
            it is the design with the best one-step gain.
        expected_gain: the value of continuing less that of stopping, in the goal's unit, [...].
            From the horizon on it is 0. A one-step gain is refined when it is first read.
        action: under the goal "decision", the place in `payoffs` of the action that is best now, [...]; otherwise None.
            It is provisional while readings are pending.
    """

    stop: Tensor
    design: Tensor
    expected_gain: Tensor
    action: Tensor | None = None


class Policy:
    """Chooses designs and decides when to stop. `stopwise.train` and `stopwise.load_policy` make one.

    Pass it to `stopwise.evaluate` to see how good it is, and to `stopwise.Campaign` to advise a real study.
    """

    def __init__(self, designer: Designer, stopping: Stopping, seed: int) -> None:
        self._controller = Controller(designer.cpu().eval(), stopping, seed)
        self._decision_problem = decision_problem = designer.decision_problem
        self._probe = probe.record(decision_problem)  # the problem as it was trained on

    @property
    def problem(self) -> Problem:
        """The problem that it was trained for."""
        return self._decision_problem.model.problem

    @property
    def horizon(self) -> int:
        """The most experiments that it runs."""
        return self._decision_problem.horizon

    def __repr__(self) -> str:
        return f"<stopwise policy for {type(self.problem).__name__}, horizon {self.horizon}>"

    def _repr_html_(self) -> str:
        return html_output(html_table(f"Policy for {type(self.problem).__name__}", _settings(self._controller)))

    @own_default()
    def decide(self, designs: Any, observations: Any, conditions: Any = None) -> Decision:
        """Decide what to do after a history, or after each of a batch [...] of them. It screens no reading.

        Args:
            designs: those of k experiments, [..., k, d], as a list, an array, a tensor or a data frame. k may be 0.
                Designs at the end that have no row of observations are pending.
            observations: their readings, [..., k, n]. NaN or None marks a missing one.
            conditions: their conditions, [..., k, c], if the problem has any. One more row gives those of the next
                experiment. Without it, the decision is the best on average.

        Returns:
            A `Decision`. In its design, a name comes back as its place in the list. The design is in double precision
            if `designs` was a double-precision tensor or array.
        """
        model, controller = self._decision_problem.model, self._controller
        history, batch, pending = with_pending(model, designs, observations, conditions)
        given = next_conditions(model, conditions, history)
        may_wait = pending or not self._decision_problem.timing.is_immediate
        width = self._decision_problem.belief.width(model) * (MOST_FANTASIES if may_wait else 1)
        batches = blocks(len(history), width + sample_width(model), _BLOCK_NUMBERS)
        verdicts, actions = [], []
        for rows in batches:
            state = controller.state_after(history.rows(rows), pending)
            verdicts.append(controller.decide(state, given=None if given is None else given[rows]))
            if isinstance(state.terminal, DecisionValue):
                actions.append(state.terminal.leader)

        @own_default()
        def gains(name: str) -> dict[str, Tensor]:
            parts = [
                self._refined_gain(history.rows(rows), pending, None if given is None else given[rows], verdict)
                for rows, verdict in zip(batches, verdicts, strict=True)
            ]
            return {name: torch.cat(parts).reshape(batch)}

        stop, design, *_ = map(torch.cat, zip(*verdicts, strict=True))
        if model.designs.size and str(getattr(designs, "dtype", "")).endswith("float64"):
            earlier = as_table(model, "designs", designs, model.designs.names).values
            design = model.in_double(design, earlier.reshape(history.designs.shape))
        known = {"stop": stop.reshape(batch), "design": design.reshape(*batch, model.designs.size)}
        return Decision.deferred(known | {"action": torch.cat(actions).reshape(batch) if actions else None}, gains)

    def _refined_gain(self, history: History, pending: int, given: Tensor | None, verdict: Verdict) -> Tensor:
        if not verdict.is_rough.any():
            return verdict.gain
        state = self._controller.state_after(history, pending)
        if given is not None:
            state.set_conditions(given)
        refined = self._controller.refined_gain(state, verdict)
        if refined.uncertain.any():
            warnings.warn(refined.warning(), StopwiseWarning, stacklevel=5)
        return refined.gain

    @own_default()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a folder, as JSON and safetensors, for `stopwise.load_policy` and the commands.

        Args:
            path: the folder, whose files docs/reference/formats.md describes.
        """
        save(require_path("path", path), self._controller, self._probe)


def _settings(controller: Controller) -> list[tuple[str, str]]:
    """Labelled rows for what a policy was trained for, and how."""
    decision_problem = controller.decision_problem
    model, timing = decision_problem.model, decision_problem.timing
    method = describe(controller.designer)["class"]
    rows = [
        ("parameters", listed(model.parameters.names, ", ")),
        *((f"design {name}", model.designs.in_words(name)) for name in model.designs.names),
        ("conditions", listed(model.conditions.names, ", ")),
        ("outcomes", listed(list(model.outcome_shapes), ", ")),
        ("goal", decision_problem.goal.name),
        *(("rate", str(rate)) for rate in getattr(decision_problem.goal, "rates", ())),
        ("horizon", str(decision_problem.horizon)),
        ("cost", _in_words(decision_problem.cost)),
        ("timing", str(timing)),
        ("earlier rows", str(model.first_stage or "")),
        ("method", _METHODS.get(method, method)),
        ("stopping", _in_words(controller.stopping)),
        ("belief", _in_words(decision_problem.belief, with_arguments=False)),
    ]
    return [(label, text) for label, text in rows if text]


def _in_words(part: Component, with_arguments: bool = True) -> str:
    description = describe(part)
    module, _, name = description["class"].rpartition(":")
    name = name if module else name.replace("_", " ")
    arguments = [reprlib.repr(each) for each in (description["arguments"] or {}).values() if each is not None]
    return f"{name} ({', '.join(arguments)})" if arguments and with_arguments else name


def controller_of(policy: Policy) -> Controller:
    """The policy's parts, which are kept off its public face."""
    return policy._controller


@own_default()
def load_policy(path: str | os.PathLike[str], problem: Problem | None = None, cost: CostLike | None = None) -> Policy:
    """Open a saved policy. It runs no pickle, and imports nothing from the policy's folder.

    A class from a notebook's cell is found once that cell has run. Pass `problem` if its class cannot be found or took
    arguments that JSON cannot hold, and `cost` if that was a plain function. Both must behave as they did in training.

    Args:
        path: the folder that `Policy.save` wrote, or a run's `policy` folder.
        problem: by default, it is built again from its stored class and arguments.
        cost: by default, the stored one.

    Returns:
        The policy, which decides as it did when it was saved.

    Example:
        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> stopwise.train(LinearGaussian(), horizon=3, method="greedy", progress=False).save("policy")
        >>> stopwise.load_policy("policy").horizon
        3
    """
    return Policy(*load(require_path("The policy", path), problem, cost))
