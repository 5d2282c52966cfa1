"""A problem as the rest of the package uses it: on plain tensors, batched over episodes."""

import contextlib
import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from stopwise.errors import StopwiseError, describe_failure
from stopwise.model.conditions import Conditions
from stopwise.model.declarations import (
    check_declarations,
    check_densities,
    check_outcomes,
    defines,
    locate,
    read_categories,
)
from stopwise.model.densities import log_density, sample, unvalidated
from stopwise.model.earlier import Earlier
from stopwise.model.gaps import log_density_with_gaps
from stopwise.model.history import History
from stopwise.model.magnitudes import needs_double
from stopwise.model.parameters import ParameterSpace
from stopwise.model.priors import Priors, draw_coordinates
from stopwise.model.rules import Rules
from stopwise.model.supports import declared_support, is_discrete
from stopwise.precision import callers_default
from stopwise.problems.base import Problem, State, Values
from stopwise.problems.options import Options
from stopwise.problems.spaces import DesignSpace
from stopwise.randomness import seeded

_NUDGE = 0.37  # prior sds by which a trial moves the continuous parameters, to see what moves with them
_TRIED = 7
_STATE_TRIALS = 64
_STATE_STAGES = 30


class Model:
    """Calls a problem's methods with tensors of the right shapes, and names the user's code when they fail.

    It works in single precision, unless the problem's numbers need double or its code accepts nothing else.
    """

    def __init__(self, problem: Problem) -> None:
        check_declarations(problem)
        self.problem = problem
        self.priors, self.conditions = Priors(f"{type(problem).__name__}.prior", problem.prior), Conditions(problem)
        self.parameters = read_parameters(problem, self.priors)
        self.designs = DesignSpace(problem.designs)
        self.state_names = list(problem.initial_state)
        self.physical_names = self.state_names + self.conditions.names
        self._allows, self.remembers = defines(problem, "allowed"), defines(problem, "remember")
        self.earlier: Earlier | None = None
        self.outcome_names: list[str] = []
        self.dtype = torch.float32
        try:
            outcomes = self._try_out()
        except StopwiseError as error:
            self.dtype = torch.float64
            try:
                outcomes = self._try_out()
            except StopwiseError:
                raise error from error.__cause__
        check_outcomes(problem, outcomes, self.conditions.names)
        self.categories = read_categories(problem, outcomes)
        self.outcome_shapes = {name: outcome.event_shape for name, outcome in outcomes.items()}
        self.outcome_supports = {name: declared_support(outcome) for name, outcome in outcomes.items()}
        self.discrete_outcomes = [name for name, outcome in outcomes.items() if is_discrete(outcome)]
        self.outcome_columns = {
            name: [f"{name}_{i}" for i in range(math.prod(shape))] if shape else [name]
            for name, shape in self.outcome_shapes.items()
        }
        self.outcome_names = [column for columns in self.outcome_columns.values() for column in columns]
        check_densities(problem, outcomes, self._try_out(nudge=_NUDGE))
        with (
            seeded("try out"),
            unvalidated(),
            contextlib.suppress(RuntimeError, ValueError),
        ):  # `checks` explains such a failure
            self._fillers = {name: sample(each, torch.Size([1, _TRIED]))[0, 0] for name, each in outcomes.items()}
        if needs_double(self.parameters, self.designs, outcomes, self._random_states()):
            self.dtype = self.precise().dtype

    @property
    def header(self) -> list[str]:
        """The columns of a measurement file."""
        return self.designs.names + self.conditions.names + self.outcome_names

    @property
    def options(self) -> dict[str, Options]:
        """Of each column that has a list of them."""
        choices = self.designs.choices | self.conditions.priors.choices
        return {name: each.options for name, each in choices.items()} | self.categories

    @property
    def first_stage(self) -> int:
        """What the problem calls the campaign's stage 0."""
        return self.earlier.history.stage if self.earlier else 0

    @property
    def max_horizon(self) -> int | None:
        return self.problem.max_horizon and self.problem.max_horizon - self.first_stage

    @property
    def inherits(self) -> bool:
        """Whether a campaign starts from anything but the product of the parameters' own priors."""
        return bool(self.earlier or self.priors.joints)

    @property
    def yes_no(self) -> list[str]:
        """The outcomes that are 1 or 0."""
        return [name for name, support in self.outcome_supports.items() if support is constraints.boolean]

    @property
    def one_yes_no(self) -> bool:
        """Whether an experiment gives a single 1 or 0."""
        return self.yes_no == self.outcome_names and len(self.yes_no) == 1

    def _try_out(self, nudge: float = 0.0) -> Mapping[str, Distribution]:
        with seeded("try out"):
            coordinates = self.parameters.sample(_TRIED)[None]
        theta = {
            parameter.name: parameter.value((part + nudge * (not parameter.discrete)).to(self.dtype))
            for parameter, part in self.parameters.split(coordinates)
        }
        start, design = self.start(1), self.designs.from_unit(torch.zeros(1, self.designs.size), self.dtype)
        return self.predict(theta, self.rules(start).obeyed(design)[None], start.physical, 0)

    def _random_states(self) -> Tensor:
        """Physical states [m, s] that random designs lead to, in double precision."""
        twin = self.in_precision(torch.float64)
        states = [twin.start(_STATE_TRIALS).physical[:, 0]]
        with seeded("try out"), contextlib.suppress(StopwiseError):  # the horizon may be shorter
            for stage in range(_STATE_STAGES if self.state_names else 0):
                designs = self.designs.from_unit(2 * torch.rand(_STATE_TRIALS, self.designs.size) - 1, torch.float64)
                states.append(twin.advance(states[-1], designs, stage))
        return torch.cat(states)

    def in_precision(self, dtype: torch.dtype) -> "Model":
        twin = copy.copy(self)
        twin.dtype = dtype
        return twin

    def after(self, earlier: Earlier | None) -> "Model":
        twin = copy.copy(self)
        twin.earlier = earlier
        return twin

    def truths(self, count: int) -> Tensor:
        """Coordinates [count, D] of draws from what is known when a campaign starts, by the global generator."""
        if self.earlier:
            return self.earlier.draws[torch.randint(len(self.earlier.draws), (count,))]
        return draw_coordinates(self.parameters, self.priors, count)

    def precise(self) -> "Model":
        """This model in double precision, if the problem's code accepts that."""
        twin = self.in_precision(torch.float64)
        try:
            twin._try_out()
        except StopwiseError:
            return self
        return twin

    def in_double(self, designs: Tensor, earlier: Tensor) -> Tensor:
        """Designs [B, d] as the doubles that they were rounded from, if those are known.

        These are the choices, the bounds, the initial state and the `earlier` designs [B, k, d]. So "the same place
        again" is exactly the same.
        """
        bounds = earlier.new_tensor([[axis.low, axis.high] for axis in self.designs.axes.values()]).view(-1, 2).T
        initial, exact = earlier.new_tensor(list(self.problem.initial_state.values())), designs.double()
        count, _, size = earlier.shape
        known = [exact[:, None], initial[None, :, None].expand(count, -1, size), earlier, bounds.expand(count, -1, -1)]
        table = torch.cat(known, 1)
        last_match = ((table.to(designs) == designs[:, None]) * torch.arange(table.shape[1])[:, None]).amax(1)
        return self.designs.clip(table.gather(1, last_match[:, None])[:, 0])

    def values(self, coordinates: Tensor) -> dict[str, Tensor]:
        return self.parameters.values(coordinates, self.dtype)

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

    def predict(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Mapping[str, Distribution]:
        """The outcomes' distributions, for designs [..., d] and physical states [..., s] that broadcast with theta."""
        seen = self.priors.seen(theta, self.dtype)
        return self.call(self.problem, "likelihood", seen, self.named(designs), self.state(physical, stage))

    def observe(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """One reading for each of B episodes, by the global generator, [B, n]."""
        return self.draw_readings(self.predict(theta, designs, physical, stage), designs, stage)

    def draw_readings(self, outcomes: Mapping[str, Distribution], designs: Tensor, stage: int) -> Tensor:
        try:
            draws = [sample(each, torch.Size([len(designs)])) for each in outcomes.values()]
        except (RuntimeError, ValueError) as error:
            raise StopwiseError(
                f"{locate(self.problem, 'likelihood')}: its outcomes cannot be sampled at stage {stage}, perhaps for "
                f"a NaN in them: {describe_failure(error)}."
            ) from error
        return torch.cat([draw.reshape(len(designs), -1).to(designs) for draw in draws], -1)

    def readings(self, observations: Tensor) -> dict[str, Tensor]:
        """Observations [..., n] by outcome, each in its own shape."""
        parts = observations.split([len(columns) for columns in self.outcome_columns.values()], -1)
        return {
            name: part.reshape(observations.shape[:-1] + shape)
            for (name, shape), part in zip(self.outcome_shapes.items(), parts, strict=True)
        }

    def log_density(
        self, outcomes: Mapping[str, Distribution], observations: Tensor, gaps: Tensor | None = None
    ) -> Tensor:
        """The joint log density of readings [..., n] that broadcast with the outcomes' distributions."""
        values = self.readings(observations)
        if gaps is None:
            first, *others = (log_density(outcomes[name], value) for name, value in values.items())
        else:
            first, *others = (
                log_density_with_gaps(name, outcomes[name], values[name], each, self._fillers[name])
                for name, each in self.readings(gaps).items()
            )
        return sum(others, first)

    def log_likelihood(self, theta: Values, history: History, stage: int, rank: int = 1) -> Tensor:
        """ln p(y | θ, ξ) of one stage's readings, [B, ...], for theta with `rank` dimensions after the episodes'."""
        index = (slice(None), stage) + (None,) * rank
        outcomes = self.predict(theta, history.designs[index], history.physical[index], stage)
        gaps = history.gaps[stage][(slice(None),) + (None,) * rank] if stage in history.gaps else None
        density = self.log_density(outcomes, history.observations[index], gaps)
        return torch.zeros_like(density) if stage in history.ignored else density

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

    def remember(self, physical: Tensor, observations: Tensor, stage: int) -> Tensor:
        """The physical states [B, s] after readings [B, n]. NaN where one rests on a missing reading."""
        outcome = self.readings(observations)
        outcome |= {name: options.seen(outcome[name]) for name, options in self.categories.items()}
        return self._changed(physical, "remember", outcome, stage)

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

    def conditions_of(self, history: History) -> Tensor:
        """[B, k + 1, c]. The last are only stand-ins, until `given` sets them."""
        return history.physical[..., len(self.state_names) :]

    def given(self, history: History, conditions: Tensor) -> History:
        """The history with the next experiment's conditions [B, c]."""
        if not self.conditions.size:
            return history
        physical = history.physical.clone()
        physical[:, -1, len(self.state_names) :] = conditions
        return replace(history, physical=physical)

    def extend(self, history: History, designs: Tensor, observations: Tensor, gaps: Tensor | None = None) -> History:
        physical = self.advance(history.physical[:, -1], designs, history.stage)
        if self.remembers:
            after = self.remember(physical, observations, history.stage)
            unknown = after.isnan() & observations.isnan().any(1, keepdim=True)
            physical = physical.where(unknown, after)
        return history.extended(designs, observations, physical, gaps)

    def replay(
        self, designs: Tensor, observations: Tensor, conditions: Tensor | None = None, gaps: Tensor | None = None
    ) -> History:
        """The history of designs [B, k, d] and observations [B, k, n], with their conditions and gaps if any."""
        history = self.start(len(designs), designs.device)
        for stage in range(designs.shape[1]):
            history = history if conditions is None else self.given(history, conditions[:, stage])
            latest = designs[:, stage].to(self.dtype), observations[:, stage].to(self.dtype)
            history = self.extend(history, *latest, None if gaps is None else gaps[:, stage])
        return history


def read_parameters(problem: Problem, priors: Priors) -> ParameterSpace:
    if not priors.distributions:
        raise StopwiseError(f"{locate(problem)}: every parameter is fixed, so there is nothing to learn.")
    if fixed := [name for name in problem.interest or () if name in priors.fixed]:
        raise StopwiseError(f"{locate(problem)}: interest names {fixed[0]!r}, which is fixed. Give it a prior.")
    return ParameterSpace(priors.distributions, problem.interest or priors.distributions)
