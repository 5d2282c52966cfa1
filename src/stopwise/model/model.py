"""A problem as the rest of the package uses it: on plain tensors, batched over episodes."""

import contextlib
import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from stopwise.errors import StopwiseError, describe_failure
from stopwise.model.declarations import check_declarations, check_outcomes, locate
from stopwise.model.densities import log_density, unvalidated
from stopwise.model.parameters import ParameterSpace, base_support
from stopwise.precision import callers_default
from stopwise.problems.base import Problem, State, Values
from stopwise.problems.spaces import DesignSpace
from stopwise.randomness import seeded


@dataclass(frozen=True)
class History:
    """The k experiments so far in each of B episodes."""

    designs: Tensor  # [B, k, d]
    observations: Tensor  # [B, k, n]
    physical: Tensor  # [B, k + 1, s], before each experiment and after the last
    ignored: frozenset[int] = frozenset()  # stages whose readings say nothing about the parameters

    @property
    def stage(self) -> int:
        return self.designs.shape[1]

    def __len__(self) -> int:
        return len(self.designs)

    def rows(self, index: slice | Tensor) -> "History":
        return History(self.designs[index], self.observations[index], self.physical[index], self.ignored)

    def until(self, stage: int) -> "History":
        return History(
            self.designs[:, :stage], self.observations[:, :stage], self.physical[:, : stage + 1], self.ignored
        )


class Model:
    """Calls a problem's methods with tensors of the right shapes, and names the user's code when they fail.

    It works in single precision, unless the problem's numbers need double or its code accepts nothing else.
    """

    def __init__(self, problem: Problem) -> None:
        check_declarations(problem)
        self.problem = problem
        self.parameters = ParameterSpace(problem.prior, problem.interest or problem.prior)
        self.designs = DesignSpace(problem.designs)
        self.physical_names = list(problem.initial_state)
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
        check_outcomes(problem, outcomes)
        self.outcome_shapes = {name: outcome.event_shape for name, outcome in outcomes.items()}
        self.outcome_supports = {name: base_support(outcome) for name, outcome in outcomes.items()}
        self.outcome_columns = {
            name: [f"{name}_{i}" for i in range(math.prod(shape))] if shape else [name]
            for name, shape in self.outcome_shapes.items()
        }
        self.outcome_names = [column for columns in self.outcome_columns.values() for column in columns]
        if self._needs_double(outcomes):
            self.dtype = self.precise().dtype

    @property
    def header(self) -> list[str]:
        """The columns of a measurement file."""
        return self.designs.names + self.outcome_names

    @property
    def yes_no(self) -> list[str]:
        """The outcomes that are 1 or 0."""
        return [name for name, support in self.outcome_supports.items() if support is constraints.boolean]

    def _try_out(self) -> Mapping[str, Distribution]:
        with seeded("try out"):
            theta = self.values(self.parameters.sample(7)[None])
        design = self.designs.from_unit(torch.zeros(1, 1, self.designs.size), self.dtype)
        return self.predict(theta, design, self.start(1).physical, 0)

    def _needs_double(self, outcomes: Mapping[str, Distribution]) -> bool:
        """Whether some quantity is too large beside its own spread, or too far from 1, for single precision."""
        ratios = [float((p.centre.abs() / p.scale).max()) for p in self.parameters.parameters]
        ratios += [
            abs(axis.low) / (axis.high - axis.low) for axis in self.designs.axes.values() if axis.high > axis.low
        ]
        ends = self.parameters.values(torch.stack(self.parameters.reach()), torch.float64).values()
        sizes = [float(each.abs().max()) for each in ends]
        with seeded("try out"), contextlib.suppress(RuntimeError, ValueError):  # `checks` explains such a failure
            for outcome in outcomes.values():
                draws = torch.stack([outcome.sample().double() for _ in range(4)])
                ratios.append(float((draws.abs().mean() / draws.std(0).mean()).nan_to_num(0)) / 10)
                sizes.append(float(draws.abs().median()))
        return max(ratios) > 1e3 or any(size > 1e12 or 0 < size < 1e-12 for size in sizes)

    def precise(self) -> "Model":
        """This model in double precision, if the problem's code accepts that."""
        twin = copy.copy(self)
        twin.dtype = torch.float64
        try:
            twin._try_out()
        except StopwiseError:
            return self
        return twin

    def values(self, coordinates: Tensor) -> dict[str, Tensor]:
        return self.parameters.values(coordinates, self.dtype)

    def call(self, owner: object, method: str, *arguments: Any) -> Any:
        """Run the user's method. `checks` has validated the distributions' arguments once, so torch need not."""
        try:
            with unvalidated(), callers_default():
                return getattr(owner, method)(*arguments)
        except Exception as error:
            advice = "Write an elementwise formula: the tensors in theta, design and state broadcast together."
            if isinstance(error, KeyError):
                advice = (
                    f"That name is unknown: theta has {self.parameters.names}, design has {self.designs.names} "
                    f"and state has {['stage', *self.physical_names]}."
                )
            elif isinstance(error, StopwiseError) or not isinstance(error, RuntimeError | ValueError | TypeError):
                advice = ""
            raise StopwiseError(
                f"{locate(owner, method)} failed with {describe_failure(error)}. {advice}".strip()
            ) from error

    def named(self, designs: Tensor) -> Values:
        return dict(zip(self.designs.names, designs.unbind(-1), strict=True))

    def state(self, physical: Tensor, stage: int) -> State:
        return {"stage": stage, **dict(zip(self.physical_names, physical.unbind(-1), strict=True))}

    def predict(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Mapping[str, Distribution]:
        """The outcomes' distributions, for designs [..., d] and physical states [..., s] that broadcast with theta."""
        return self.call(self.problem, "likelihood", theta, self.named(designs), self.state(physical, stage))

    def observe(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """One reading for each of B episodes, by the global generator, [B, n]."""
        outcomes, batch = self.predict(theta, designs, physical, stage), torch.Size([len(designs)])
        try:
            draws = [(each if each.batch_shape == batch else each.expand(batch)).sample() for each in outcomes.values()]
        except (RuntimeError, ValueError) as error:
            raise StopwiseError(
                f"{locate(self.problem, 'likelihood')}: its outcomes cannot be sampled at stage {stage}, perhaps for "
                f"a NaN in them: {describe_failure(error)}."
            ) from error
        return torch.cat([draw.reshape(len(designs), -1).to(designs) for draw in draws], -1)

    def log_density(self, outcomes: Mapping[str, Distribution], observations: Tensor) -> Tensor:
        """The joint log density of readings [..., n] that broadcast with the outcomes' distributions."""
        total, start = None, 0
        for name, shape in self.outcome_shapes.items():
            value = observations[..., start : start + math.prod(shape)].reshape(observations.shape[:-1] + shape)
            density = log_density(outcomes[name], value)
            total, start = density if total is None else total + density, start + math.prod(shape)
        assert total is not None
        return total

    def log_likelihood(self, theta: Values, history: History, stage: int, rank: int = 1) -> Tensor:
        """ln p(y | θ, ξ) of one stage's readings, [B, ...], for theta with `rank` dimensions after the episodes'."""
        index = (slice(None), stage) + (None,) * rank
        outcomes = self.predict(theta, history.designs[index], history.physical[index], stage)
        density = self.log_density(outcomes, history.observations[index])
        return torch.zeros_like(density) if stage in history.ignored else density

    def advance(self, physical: Tensor, designs: Tensor, stage: int) -> Tensor:
        """The physical states [..., s] after experiments at designs [..., d]."""
        physical = physical.expand(*designs.shape[:-1], -1)
        if not self.physical_names:
            return physical
        state = self.state(physical, stage)
        changed = self.call(self.problem, "advance", state, self.named(designs))
        if not isinstance(changed, Mapping) or not set(changed) - {"stage"} <= set(self.physical_names):
            raise StopwiseError(
                f"{locate(self.problem, 'advance')} must return a dict with names from initial_state, "
                f"{self.physical_names}; it returned {list(changed) if isinstance(changed, Mapping) else changed}."
            )
        return self.columns({**state, **changed}, self.physical_names, designs)

    def columns(self, values: Mapping[str, Any], names: list[str], like: Tensor) -> Tensor:
        """Named numbers or tensors as the last dimension of one tensor, otherwise shaped as `like`."""
        parts = [torch.as_tensor(values[name], dtype=self.dtype, device=like.device) for name in names]
        return torch.stack([part.expand(like.shape[:-1]) for part in parts], -1)

    def start(self, count: int, device: torch.device | None = None) -> History:
        """The empty history of `count` episodes."""
        initial = torch.tensor(list(self.problem.initial_state.values()), dtype=self.dtype, device=device)
        return History(
            initial.new_zeros(count, 0, self.designs.size),
            initial.new_zeros(count, 0, len(self.outcome_names)),
            initial.expand(count, 1, -1),
        )

    def extend(self, history: History, designs: Tensor, observations: Tensor) -> History:
        physical = self.advance(history.physical[:, -1], designs, history.stage)
        return replace(
            history,
            designs=torch.cat([history.designs, designs[:, None]], 1),
            observations=torch.cat([history.observations, observations[:, None]], 1),
            physical=torch.cat([history.physical, physical[:, None]], 1),
        )

    def replay(self, designs: Tensor, observations: Tensor) -> History:
        """The history of designs [B, k, d] and observations [B, k, n]."""
        history = self.start(len(designs), designs.device)
        for design, observation in zip(designs.unbind(1), observations.unbind(1), strict=True):
            history = self.extend(history, design.to(self.dtype), observation.to(self.dtype))
        return history
