"""All calls into a problem's own code, and the first trial calls that show its outcomes and the precision it needs."""

import contextlib
import copy
import warnings
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise._utils.errors import StopwiseError, StopwiseWarning, describe_failure
from stopwise._utils.randomness import even_points, seeded
from stopwise._utils.torch_runtime import callers_default
from stopwise.model.constraints import DesignConstraints
from stopwise.model.declarations import TRIAL_DRAWS, check_declarations, defines, locate, optional_hooks
from stopwise.model.history import Earlier, History
from stopwise.model.outcomes.densities import sample, unvalidated
from stopwise.model.priors.fits import prior_entries
from stopwise.model.priors.parameters import ParameterSpace
from stopwise.model.priors.priors import Priors, is_distribution
from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Choice, DesignSpace

_CONDITION_MARGIN = 0.01  # the fraction of its range by which a condition may lie outside it and still be usual
_CONDITION_DRAWS = 4096  # draws from which the conditions' quantiles are tabulated

_LARGEST_RATIO = 1e3  # the largest ratio of a quantity to its own spread that single precision resolves well
_LARGEST_SIZE = 1e12  # magnitudes above this, or below its reciprocal, need double precision

NUDGE = 0.37  # prior sds by which a trial moves the continuous parameters, to see what moves with them
_STATE_TRIALS = 64  # random episodes that show how large the physical state gets
_STATE_STAGES = 30  # the length of those episodes


class Caller:
    """Calls a problem's hooks with tensors of the right shapes, and points at the user's code when they fail.

    Attributes:
        hooks: which of "reward", "unsafe" and "payoffs" (with a state) count. A saved policy keeps its own.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.priors, self.conditions = read_priors(problem), _Conditions(problem)
        self.parameters = read_parameters(problem, self.priors, stretch=self.priors.corrects_bounds)
        self.designs = DesignSpace(problem.designs)
        self.state_names = list(problem.initial_state)
        self.physical_names = self.state_names + self.conditions.names
        self._allows, self.remembers = defines(problem, "allowed"), defines(problem, "remember")
        self.hooks = optional_hooks(problem)
        self.earlier: Earlier | None = None
        self.outcome_shapes: dict[str, torch.Size] = {}  # no outcome is known before the first call
        self.outcome_names: list[str] = []
        self.dtype = torch.float32

    @property
    def first_stage(self) -> int:
        """The problem's own number for the campaign's stage 0, which counts any earlier measurements."""
        return self.earlier.history.stage if self.earlier else 0

    def in_precision(self, dtype: torch.dtype) -> Self:
        other = copy.copy(self)
        other.dtype = dtype
        return other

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
                    f"That name is unknown: theta has {self.priors.names}, design has {self.designs.names} "
                    f"and {in_state}."
                )
            elif isinstance(error, StopwiseError) or not isinstance(error, RuntimeError | ValueError | TypeError):
                advice = ""
            raise StopwiseError(
                f"{locate(owner, method)} failed with {describe_failure(error)}. {advice}".strip()
            ) from error

    def named(self, designs: Tensor) -> Values:
        """Designs [..., d] as the dict that hooks get."""
        named = dict(zip(self.designs.names, designs.unbind(-1), strict=True))
        return named | {name: choice.options.seen(named[name]) for name, choice in self.designs.choices.items()}

    def state(self, physical: Tensor, stage: int) -> PhysicalState:
        """Physical states [..., s] as the dict that hooks get."""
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
        return self.at_truth("likelihood", theta, designs, physical, stage)

    def at_truth(self, hook: str, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Any:
        """What `likelihood`, `reward` or `unsafe` returns, for the arguments of `predict`."""
        seen = self.priors.seen(theta, self.dtype)
        return self.call(self.problem, hook, seen, self.named(designs), self.state(physical, stage))

    def advance(self, physical: Tensor, designs: Tensor, stage: int) -> Tensor:
        """The physical states [..., s] after experiments at designs [..., d]."""
        physical = physical.expand(*designs.shape[:-1], -1)
        return self._changed(physical, "advance", self.named(designs), stage) if self.state_names else physical

    @property
    def has_constraints(self) -> bool:
        return self._allows or any(choice.once for choice in self.designs.choices.values())

    def constraints(self, history: History) -> DesignConstraints:
        earlier = self.earlier.history if self.earlier else None
        return DesignConstraints(self.designs, history, self._allowed if self._allows else None, earlier)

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
        """The physical states after `advance` or `remember`, whose second argument is `cause`."""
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

        `method` names the hook that returned them.
        """
        try:
            parts = [torch.as_tensor(values[name], dtype=self.dtype, device=like.device) for name in names]
            return torch.stack([part.expand(like.shape[:-1]) for part in parts], -1)
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            raise StopwiseError(
                f"{locate(self.problem, method)} must give each of {names}, by name, as a number or a tensor in the "
                f"shape of its arguments: {describe_failure(error)}."
            ) from error


class _Conditions:
    """The covariates that are recorded with each experiment but not chosen.

    Each experiment draws its own. A problem with none has `size` 0.
    """

    def __init__(self, problem: Problem) -> None:
        self.priors = Priors(f"{type(problem).__name__}.conditions", _declared(problem))
        self.names = list(self.priors.distributions)
        self.size = len(self.names)
        for name in self.priors.fixed:
            raise StopwiseError(
                f"{locate(problem)}: conditions[{name!r}] is a number. Give how it varies, or take it out."
            )
        for name, each in self.priors.distributions.items():
            if each.batch_shape or each.event_shape:
                raise StopwiseError(f"{locate(problem)}: conditions[{name!r}] must be one number; name each entry.")
            if name in ("stage", *problem.designs, *problem.initial_state):
                raise StopwiseError(f"{locate(problem)}: {name!r} is a condition and something else too; rename one.")
        with seeded("conditions"):
            self._ordered = self.draw(_CONDITION_DRAWS).sort(0).values
        self.usual = self._ordered[_CONDITION_DRAWS // 2]

    def draw(self, count: int) -> Tensor:
        """Random conditions from the global generator, [count, c]."""
        draws = {name: sample(each, torch.Size(), count) for name, each in self.priors.distributions.items()}
        for joint in self.priors.joints:
            draws |= joint.sample(count)
        return torch.stack([each.double() for each in draws.values()], 1) if draws else torch.zeros(count, 0).double()

    def spread(self, count: int) -> Tensor:
        """Conditions at evenly spaced quantiles of each one's distribution, [count, c]."""
        return self._ordered.gather(0, (even_points(count, self.size) * _CONDITION_DRAWS).long())

    def unusual(self, values: Mapping[str, Any]) -> list[str]:
        """The names whose values lie outside the range that training is likely to have seen."""
        if not self.names:
            return []
        ranges = zip(self.names, *self._ordered[[0, -1]].tolist(), strict=True)
        margins = _CONDITION_MARGIN * (self._ordered[-1] - self._ordered[0])
        return [
            name
            for (name, low, high), margin in zip(ranges, margins.tolist(), strict=True)
            if values.get(name) is not None and not low - margin <= values[name] <= high + margin
        ]

    def in_words(self, name: str) -> str:
        low, high = self._ordered[[0, -1], self.names.index(name)].tolist()
        return f"about {low:.3g} to {high:.3g}"


def _declared(problem: Problem) -> Mapping[str, Any]:
    table = problem.conditions
    if isinstance(table, Mapping) and (
        not table or any(is_distribution(each) or _is_array(each) for each in table.values())
    ):
        return table
    message = f"{locate(problem)}: `conditions` is not used, since it is no dict of distributions."
    warnings.warn(message, StopwiseWarning, stacklevel=2)  # it may be an attribute that only shares the name
    return {}


def _is_array(given: object) -> bool:
    return bool(getattr(given, "ndim", 0))


def read_priors(problem: Problem) -> Priors:
    """The problem's priors, once its declarations are checked."""
    prior = prior_entries(problem) if isinstance(problem, Problem) else None
    check_declarations(problem, prior)
    return Priors(f"{type(problem).__name__}.prior", prior)


def read_parameters(problem: Problem, priors: Priors, stretch: bool = False) -> ParameterSpace:
    """The space of the problem's free parameters."""
    if not priors.distributions:
        raise StopwiseError(f"{locate(problem)}: every parameter is fixed, so there is nothing to learn.")
    if fixed := [name for name in problem.interest or () if name in priors.fixed]:
        raise StopwiseError(f"{locate(problem)}: interest names {fixed[0]!r}, which is fixed. Give it a prior.")
    return ParameterSpace(priors.distributions, problem.interest or priors.distributions, stretch)


def try_out(caller: Caller, nudge: float = 0.0) -> Mapping[str, Distribution]:
    """The first experiment's outcomes, for a few draws from the prior and the middle design."""
    with seeded("try out"):
        coordinates = caller.parameters.sample(TRIAL_DRAWS)[None]
    theta = {
        parameter.name: parameter.value((part + nudge * (not parameter.discrete)).to(caller.dtype))
        for parameter, part in caller.parameters.split(coordinates)
    }
    start = caller.start(1)
    design = caller.designs.from_unit(torch.zeros(1, caller.designs.size), caller.dtype)
    return caller.predict(theta, caller.constraints(start).enforce(design)[None], start.physical, 0)


def first_outcomes(caller: Caller) -> tuple[torch.dtype, Mapping[str, Distribution]]:
    """The lowest precision that the problem's code accepts, and the outcomes of `try_out` in that precision."""
    try:
        return torch.float32, try_out(caller.in_precision(torch.float32))
    except StopwiseError as error:
        try:
            return torch.float64, try_out(caller.in_precision(torch.float64))
        except StopwiseError:
            raise error from error.__cause__


def possible_readings(outcomes: Mapping[str, Distribution]) -> dict[str, Tensor]:
    """One reading of each outcome of `try_out`, or none if they cannot be sampled, which `checks` explains."""
    with seeded("try out"), unvalidated(), contextlib.suppress(RuntimeError, ValueError):
        return {name: sample(each, torch.Size([1, TRIAL_DRAWS]))[0, 0] for name, each in outcomes.items()}
    return {}


def random_states(caller: Caller) -> Tensor:
    """Physical states [m, s] that random designs lead to, in double precision."""
    other = caller.in_precision(torch.float64)
    states = [other.start(_STATE_TRIALS).physical[:, 0]]
    with seeded("try out"), contextlib.suppress(StopwiseError):  # the horizon may be shorter
        for stage in range(_STATE_STAGES if caller.state_names else 0):
            unit = 2 * torch.rand(_STATE_TRIALS, caller.designs.size) - 1
            states.append(other.advance(states[-1], caller.designs.from_unit(unit, torch.float64), stage))
    return torch.cat(states)


def needs_double(
    parameters: ParameterSpace, designs: DesignSpace, outcomes: Mapping[str, Distribution], states: Tensor
) -> bool:
    """Whether some quantity is too large beside its own spread, too far from 1, or a whole number that would round."""
    ratios = [float((each.centre.abs() / each.scale).max()) for each in parameters.parameters]
    ratios += [abs(axis.low) / (axis.high - axis.low) for axis in designs.axes.values() if axis.high > axis.low]
    ends = parameters.values(torch.stack(parameters.reach()), torch.float64).values()
    sizes = [float(each.abs().max()) for each in ends]
    with seeded("try out"), contextlib.suppress(RuntimeError, ValueError):  # `checks` explains such a failure
        for outcome in outcomes.values():
            draws = torch.stack([sample(outcome, outcome.batch_shape).double() for _ in range(4)])
            ratios.append(float((draws.abs().mean() / draws.std(0).mean()).nan_to_num(0)) / 10)
            sizes.append(float(draws.abs().median()))
    choices = [value for axis in designs.axes.values() if isinstance(axis, Choice) for value in axis.values]
    numbers = torch.cat([states.flatten(), states.new_tensor(choices)])
    rounded = (numbers == numbers.round()) & (numbers.float().double() != numbers)
    extreme = any(size > _LARGEST_SIZE or 0 < size < 1 / _LARGEST_SIZE for size in sizes)
    return max(ratios) > _LARGEST_RATIO or extreme or bool(rounded.any())
