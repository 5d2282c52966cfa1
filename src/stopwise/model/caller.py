"""The calls into a problem's own code."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.errors import StopwiseError, describe_failure
from stopwise.model.conditions import Conditions
from stopwise.model.declarations import check_declarations, defines, locate
from stopwise.model.densities import unvalidated
from stopwise.model.earlier import Earlier
from stopwise.model.history import History
from stopwise.model.parameters import ParameterSpace
from stopwise.model.priors import Priors
from stopwise.model.rules import Rules
from stopwise.precision import callers_default
from stopwise.problems.base import Problem, State, Values
from stopwise.problems.spaces import DesignSpace


class Caller:
    """Calls a problem's methods with tensors of the right shapes, and names the user's code when they fail."""

    def __init__(self, problem: Problem) -> None:
        check_declarations(problem)
        self.problem = problem
        self.priors, self.conditions = Priors(f"{type(problem).__name__}.prior", problem.prior), Conditions(problem)
        self.parameters = read_parameters(problem, self.priors, stretch=self.priors.version > 1)
        self.designs = DesignSpace(problem.designs)
        self.state_names = list(problem.initial_state)
        self.physical_names = self.state_names + self.conditions.names
        self._allows, self.remembers = defines(problem, "allowed"), defines(problem, "remember")
        self.earlier: Earlier | None = None
        self.outcome_shapes: dict[str, torch.Size] = {}  # no outcome is known before the first call
        self.outcome_names: list[str] = []
        self.dtype = torch.float32

    @property
    def first_stage(self) -> int:
        """What the problem calls the campaign's stage 0."""
        return self.earlier.history.stage if self.earlier else 0

    def in_precision(self, dtype: torch.dtype) -> Self:
        twin = copy.copy(self)
        twin.dtype = dtype
        return twin

    def call(self, owner: object, method: str, *arguments: Any) -> Any:
        """Run the user's method. `checks` has validated the distributions' arguments once, so torch need not."""
        try:
            with unvalidated(), callers_default():
                return getattr(owner, method)(*arguments)
        except Exception as error:
            advice = "Write an elementwise formula: the tensors in theta, design and state broadcast together."
            in_state = f"state has {['stage', *self.physical_names]}"
            if isinstance(error, KeyError) and method == "remember":
                advice = f"That name is unknown: outcome has {list(self.outcome_shapes)} and {in_state}."
            elif isinstance(error, KeyError):
                advice = (
                    f"That name is unknown: theta has {list(self.problem.prior)}, design has {self.designs.names} "
                    f"and {in_state}."
                )
            elif isinstance(error, StopwiseError) or not isinstance(error, RuntimeError | ValueError | TypeError):
                advice = ""
            raise StopwiseError(
                f"{locate(owner, method)} failed with {describe_failure(error)}. {advice}".strip()
            ) from error

    def named(self, designs: Tensor) -> Values:
        named = dict(zip(self.designs.names, designs.unbind(-1), strict=True))
        return named | {name: choice.options.seen(named[name]) for name, choice in self.designs.choices.items()}

    def state(self, physical: Tensor, stage: int) -> State:
        named = self.conditions.priors.seen(
            dict(zip(self.physical_names, physical.unbind(-1), strict=True)), self.dtype
        )
        return {"stage": stage + self.first_stage if isinstance(stage, int) else stage, **named}

    def start(self, count: int, device: torch.device | None = None) -> History:
        """The empty history of `count` episodes."""
        values = self.earlier.history.physical[0, -1].tolist() if self.earlier else self.problem.initial_state.values()
        state = list(values)[: len(self.state_names)]
        initial = torch.tensor(state + self.conditions.usual.tolist(), dtype=self.dtype, device=device)
        return History(
            initial.new_zeros(count, 0, self.designs.size),
            initial.new_zeros(count, 0, len(self.outcome_names)),
            initial.expand(count, 1, -1),
        )

    def predict(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Mapping[str, Distribution]:
        """The outcomes' distributions, for designs [..., d] and physical states [..., s] that broadcast with theta."""
        seen = self.priors.seen(theta, self.dtype)
        return self.call(self.problem, "likelihood", seen, self.named(designs), self.state(physical, stage))

    def advance(self, physical: Tensor, designs: Tensor, stage: int) -> Tensor:
        """The physical states [..., s] after experiments at designs [..., d]."""
        physical = physical.expand(*designs.shape[:-1], -1)
        return self._changed(physical, "advance", self.named(designs), stage) if self.state_names else physical

    def rules(self, history: History) -> Rules:
        earlier = self.earlier.history if self.earlier else None
        return Rules(self.designs, history, self._allowed if self._allows else None, earlier)

    def _allowed(self, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        answer = self.call(self.problem, "allowed", self.named(designs), self.state(physical, stage))
        try:
            if (allowed := torch.as_tensor(answer, device=designs.device)).dtype != torch.bool:
                raise TypeError(f"it gave {allowed.dtype}")
            return allowed.expand(designs.shape[:-1])
        except (TypeError, ValueError, RuntimeError) as error:
            raise StopwiseError(
                f"{locate(self.problem, 'allowed')} must return True or False for each design. Join comparisons "
                f"with & and |, as in (design['x'] > 0) & (design['x'] < state['left']): {error}"
            ) from error

    def _changed(self, physical: Tensor, hook: str, cause: Values, stage: int) -> Tensor:
        changed = self.call(self.problem, hook, self.state(physical, stage), cause)
        if not isinstance(changed, Mapping) or not set(changed) <= {"stage", *self.physical_names}:
            raise StopwiseError(
                f"{locate(self.problem, hook)} must return a dict with names from initial_state, "
                f"{self.state_names}; it returned {list(changed) if isinstance(changed, Mapping) else changed}."
            )
        before = dict(zip(self.physical_names, physical.unbind(-1), strict=True))
        kept = {name: before[name] for name in self.conditions.names}
        after = self.columns({**before, **changed, **kept}, self.physical_names, physical, hook)
        for name, value in changed.items():
            exact = torch.as_tensor(value)
            if not exact.is_floating_point() and not torch.equal(exact.to(self.dtype).to(exact.dtype), exact):
                raise StopwiseError(
                    f"{locate(self.problem, hook)} gives {name!r} a whole number, {int(exact.abs().max())}, that "
                    "the state cannot hold exactly. Split it over several variables, each under 16 million."
                )
        return after

    def columns(self, values: Mapping[str, Any], names: list[str], like: Tensor, method: str) -> Tensor:
        """Named numbers or tensors as the last dimension of one tensor, otherwise shaped as `like`.

        `method` is the problem's that gave them.
        """
        try:
            parts = [torch.as_tensor(values[name], dtype=self.dtype, device=like.device) for name in names]
            return torch.stack([part.expand(like.shape[:-1]) for part in parts], -1)
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            raise StopwiseError(
                f"{locate(self.problem, method)} must give each of {names}, by name, as a number or a tensor in the "
                f"shape of its arguments: {describe_failure(error)}."
            ) from error


def read_parameters(problem: Problem, priors: Priors, stretch: bool = False) -> ParameterSpace:
    if not priors.distributions:
        raise StopwiseError(f"{locate(problem)}: every parameter is fixed, so there is nothing to learn.")
    if fixed := [name for name in problem.interest or () if name in priors.fixed]:
        raise StopwiseError(f"{locate(problem)}: interest names {fixed[0]!r}, which is fixed. Give it a prior.")
    return ParameterSpace(priors.distributions, problem.interest or priors.distributions, stretch)
