"""A problem in the form that the rest of the package uses: plain tensors, batched over episodes."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise.model.caller import NUDGE, Caller, first_outcomes, needs_double, possible_readings, random_states, try_out
from stopwise.model.declarations import check_densities, check_outcomes, locate, read_categories
from stopwise.model.history import Earlier, History
from stopwise.model.outcomes.censoring import censored_log_density
from stopwise.model.outcomes.densities import declared_support, is_discrete, log_density, sample
from stopwise.model.priors.priors import draw_coordinates
from stopwise.model.problem import Problem, Values
from stopwise.model.spaces import Options

_LEAST_LOG_DENSITY = -1e30  # finite log densities are clamped here, so that they stay finite in single precision
_REMEMBERED_READINGS = 128  # how many log likelihoods of single readings are kept
_LARGEST_KEY = 2**13  # the most coordinates at which one is kept

_ONE_BY_ONE_UP_TO = 32  # a history with more stages has its likelihood evaluated for many stages at once
_BLOCK_NUMBERS = 2**17  # the most numbers in one such call


class Model(Caller):
    """A problem whose outcomes are known, so that it can simulate readings, score them, and extend a history.

    It works in single precision, unless the problem's numbers need double or its code accepts nothing else.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.dtype, outcomes = first_outcomes(self)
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
        check_densities(problem, outcomes, try_out(self, NUDGE))
        self._placeholders = possible_readings(outcomes)
        if needs_double(self.parameters, self.designs, outcomes, random_states(self)):
            self.dtype = self.precise().dtype

    @property
    def header(self) -> list[str]:
        """The columns of a measurement file."""
        return self.designs.names + self.conditions.names + self.outcome_names

    @property
    def options(self) -> dict[str, Options]:
        """The options of each column that has a finite list of them."""
        choices = self.designs.choices | self.conditions.priors.choices
        return {name: each.options for name, each in choices.items()} | self.categories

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

    def after(self, earlier: Earlier | None) -> "Model":
        """A copy of the model whose campaigns start from the posterior of these earlier measurements."""
        other = copy.copy(self)
        other.earlier = earlier
        return other

    def truths(self, count: int) -> Tensor:
        """Coordinates [count, D] of true parameters, drawn with the global generator from the campaign's prior."""
        if self.earlier:
            return self.earlier.draws[torch.randint(len(self.earlier.draws), (count,))]
        return draw_coordinates(self.parameters, self.priors, count)

    def precise(self) -> "Model":
        """This model in double precision, if the problem's code accepts that."""
        other = self.in_precision(torch.float64)
        try:
            try_out(other)
        except StopwiseError:
            return self
        return other

    def in_double(self, designs: Tensor, earlier: Tensor) -> Tensor:
        """Designs [B, d] as the doubles that they were rounded from, if those are known.

        These are the choices, the bounds, the initial state and the `earlier` designs [B, k, d]. So "the same place
        again" is exactly the same.
        """
        if self.designs.count < math.inf:
            return self.designs.clip(designs.double())
        bounds = earlier.new_tensor([[axis.low, axis.high] for axis in self.designs.axes.values()]).view(-1, 2).T
        initial, exact = earlier.new_tensor(list(self.problem.initial_state.values())), designs.double()
        count, _, size = earlier.shape
        known = [exact[:, None], initial[None, :, None].expand(count, -1, size), earlier, bounds.expand(count, -1, -1)]
        table = torch.cat(known, 1)
        last_match = ((table.to(designs) == designs[:, None]) * torch.arange(table.shape[1])[:, None]).amax(1)
        return self.designs.clip(table.gather(1, last_match[:, None])[:, 0])

    def values(self, coordinates: Tensor) -> dict[str, Tensor]:
        return self.parameters.values(coordinates, self.dtype)

    def observe(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """Simulate one reading for each of B episodes with the global generator, [B, n]."""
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
        self, outcomes: Mapping[str, Distribution], observations: Tensor, censoring: Tensor | None = None
    ) -> Tensor:
        """The joint log density of readings [..., n] that broadcast with the outcomes' distributions."""
        values = self.readings(observations)
        if censoring is None:
            first, *others = (log_density(outcomes[name], value) for name, value in values.items())
        else:
            first, *others = (
                censored_log_density(name, outcomes[name], values[name], each, self._placeholders[name])
                for name, each in self.readings(censoring).items()
            )
        density = sum(others, first)
        if density.dtype == torch.float64 and any(each.is_stretched for each in self.parameters.parameters):
            # A vague prior gives readings so far apart that their densities would overflow a belief's precision.
            return density.where(density.isinf(), density.clamp(min=_LEAST_LOG_DENSITY))
        return density

    def log_likelihood(self, theta: Values, history: History, stage: int, rank: int = 1) -> Tensor:
        """ln p(y | θ, ξ) of one stage's readings, [B, ...], for theta with `rank` dimensions after the episodes'."""
        index = (slice(None), stage) + (None,) * rank
        outcomes = self.predict(theta, history.designs[index], history.physical[index], stage)
        censoring = history.censoring[stage][(slice(None),) + (None,) * rank] if stage in history.censoring else None
        density = self.log_density(outcomes, history.observations[index], censoring)
        return torch.zeros_like(density) if stage in history.ignored else density

    def remember(self, physical: Tensor, observations: Tensor, stage: int) -> Tensor:
        """The physical states [B, s] after readings [B, n]. A variable that depends on a missing reading is NaN."""
        outcome = self.readings(observations)
        outcome |= {name: options.seen(outcome[name]) for name, options in self.categories.items()}
        return self._changed(physical, "remember", outcome, stage)

    def conditions_of(self, history: History) -> Tensor:
        """The conditions of each experiment, [B, k + 1, c]. The last are placeholders until `given` sets them."""
        return history.physical[..., len(self.state_names) :]

    def given(self, history: History, conditions: Tensor) -> History:
        """The history with the next experiment's conditions [B, c]."""
        if not self.conditions.size:
            return history
        physical = history.physical.clone()
        physical[:, -1, len(self.state_names) :] = conditions
        return replace(history, physical=physical)

    def extend(
        self, history: History, designs: Tensor, observations: Tensor, censoring: Tensor | None = None
    ) -> History:
        """The history after one more experiment. If that stage is ignored, `remember` gets a missing reading."""
        physical = self.advance(history.physical[:, -1], designs, history.stage)
        if self.remembers:
            known = torch.full_like(observations, math.nan) if history.stage in history.ignored else observations
            after = self.remember(physical, known, history.stage)
            physical = physical.where(after.isnan() & known.isnan().any(1, keepdim=True), after)
        return history.extended(designs, observations, physical, censoring)

    def continued(self, history: History, source: History, ignored: frozenset[int]) -> History:
        """The history extended by the next experiment of `source`, with the readings of `ignored` stages left out."""
        stage, conditions = history.stage, self.conditions_of(source)
        if not self.remembers:
            return replace(source.until(stage + 1), ignored=ignored)
        before = replace(self.given(history, conditions[:, stage]), ignored=ignored)
        after = self.extend(
            before, source.designs[:, stage], source.observations[:, stage], source.censoring.get(stage)
        )
        return self.given(after, conditions[:, stage + 1])

    def ignoring(self, history: History, ignored: frozenset[int]) -> History:
        """The history with exactly these stages' readings left out of the likelihood and of `remember`."""
        if not self.remembers:
            return replace(history, ignored=ignored)
        rebuilt = replace(history.until(0), ignored=ignored)
        for _ in range(history.stage):
            rebuilt = self.continued(rebuilt, history, ignored)
        return rebuilt

    def unremembered(self, history: History, stages: Iterable[int]) -> list[str]:
        """The state variables that `remember` cannot work out without these stages' readings."""
        stale: set[str] = set()
        for stage in stages if self.remembers else ():
            moved = self.advance(history.physical[:, stage], history.designs[:, stage], stage)
            missing = torch.full_like(history.observations[:, stage], math.nan)
            unknown = self.remember(moved, missing, stage).isnan().any(0)
            stale |= {name for name, each in zip(self.physical_names, unknown, strict=True) if each}
        return sorted(stale)

    def replay(
        self, designs: Tensor, observations: Tensor, conditions: Tensor | None = None, censoring: Tensor | None = None
    ) -> History:
        """The history of designs [B, k, d] and observations [B, k, n], with their conditions and censoring if any."""
        history = self.start(len(designs), designs.device)
        for stage in range(designs.shape[1]):
            history = history if conditions is None else self.given(history, conditions[:, stage])
            latest = designs[:, stage].to(self.dtype), observations[:, stage].to(self.dtype)
            history = self.extend(history, *latest, None if censoring is None else censoring[:, stage])
        return history


def add_log_likelihoods(total: Tensor, model: Model, theta: Values, history: History) -> Tensor:
    """Add the log likelihood of the whole history to `total` [B, ...] in place, for theta of that shape.

    Earlier measurements and the dependence in a joint prior count too. So the sum is the log ratio of the posterior to
    the product of the marginal priors, up to a constant.
    """
    if model.earlier:
        add_log_likelihoods(total, model.after(None), theta, model.earlier.history.to(model.dtype))
    else:
        for joint in model.priors.joints:
            total += joint.log_ratio(theta)
    one_by_one: Iterable[int] = range(history.stage)
    if history.stage > _ONE_BY_ONE_UP_TO:
        with contextlib.suppress(StopwiseError):
            total += _batched_log_likelihood(model, theta, history, total.shape)
            one_by_one = history.censoring
    for stage in one_by_one:
        total += model.log_likelihood(theta, history, stage, total.dim() - 1)
    return total


def _batched_log_likelihood(model: Model, theta: Values, history: History, shape: torch.Size) -> Tensor:
    """The log likelihood of all the stages that have no missing or censored reading, in a few calls.

    The sum is in double precision, so that the grouping of the stages makes no difference.
    """
    parts = history.designs, history.physical[:, :-1], history.observations
    stages, counts = _distinct(torch.cat(parts, 2), history.ignored.union(history.censoring))
    theta = {name: value[:, None] for name, value in theta.items()}
    total = counts.new_zeros(shape)
    together = max(1, _BLOCK_NUMBERS // shape.numel())
    for some, times in zip(stages.split(together), counts.split(together), strict=True):
        index = (slice(None), some) + (None,) * (len(shape) - 1)
        designs, physical, observations = (part[index] for part in parts)
        density = model.log_density(predict_at_any_stage(model, theta, designs, physical), observations)
        total += density.movedim(1, -1).double() @ times
    return total


def _distinct(experiments: Tensor, ignored: frozenset[int]) -> tuple[Tensor, Tensor]:
    """The stages to evaluate, and the weight of each. In a single episode [1, k, m], repeated rows are merged."""
    stages = np.delete(np.arange(experiments.shape[1]), [each for each in ignored if each < experiments.shape[1]])
    counts: np.ndarray = np.ones(len(stages))
    if len(experiments) == 1:
        _, first, counts = np.unique(
            experiments[0].cpu().numpy()[stages], return_index=True, return_counts=True, axis=0
        )
        stages = stages[first]
    return torch.as_tensor(stages), torch.as_tensor(counts, dtype=torch.float64, device=experiments.device)


def predict_at_any_stage(model: Model, theta: Values, designs: Tensor, physical: Tensor) -> Any:
    """Like `model.predict` for no particular stage. It raises an error if the likelihood depends on the stage."""
    stage: Any = _AnyStage()
    outcomes = model.predict(theta, designs, physical, stage)
    if stage.used:
        raise StopwiseError("The likelihood depends on the stage.")
    return outcomes


def predict_without_state(model: Model, theta: Values, designs: Tensor) -> Mapping[str, Distribution]:
    """Like `model.predict` for no particular state. It raises an error if the likelihood reads the state at all."""
    state = _AnyState()
    outcomes = model.call(
        model.problem, "likelihood", model.priors.seen(theta, model.dtype), model.named(designs), state
    )
    if state.used:
        raise StopwiseError("The likelihood depends on the state.")
    return outcomes


class TensorKey:
    """A small tensor as the key of a cache. Keys are equal if the tensors had the same values when they were made."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self._key = tensor, (tensor.shape, tensor.dtype, tensor.device, tensor.cpu().numpy().tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorKey) and self._key == other._key


def latest_log_likelihood(model: Model, coordinates: Tensor, history: History) -> Tensor:
    """That of the history's last reading, at coordinates [B, M, D]. The result [B, M] must not be written to.

    A campaign of yes/no answers repeats a few designs many times, so their values at the same points are remembered.
    """
    stage = history.stage - 1
    may_repeat = len(history) == 1 and model.one_yes_no and model.designs.count < math.inf
    is_plain = not (stage in history.ignored or stage in history.censoring or isinstance(model, JointPriorModel))
    if may_repeat and is_plain and coordinates.numel() <= _LARGEST_KEY:
        keys = map(TensorKey, (coordinates, history.designs[:, stage:], history.observations[:, stage:]))
        if (remembered := _stateless_log_likelihood(model, *keys)) is not None:
            return remembered
    return model.log_likelihood(model.values(coordinates), history, stage)


@functools.lru_cache(maxsize=_REMEMBERED_READINGS)
def _stateless_log_likelihood(
    model: Model, coordinates: TensorKey, designs: TensorKey, readings: TensorKey
) -> Tensor | None:
    """None if the likelihood reads the state, and so may differ from stage to stage."""
    try:
        outcomes = predict_without_state(model, model.values(coordinates.tensor), designs.tensor)
    except StopwiseError:
        return None
    return model.log_density(outcomes, readings.tensor)


class _AnyState(Mapping[str, Any]):
    """A placeholder for the state, which records whether the problem uses it, even if the error is caught."""

    def __init__(self) -> None:
        self.used = False

    def _refuse(self, *_: object) -> NoReturn:
        self.used = True
        raise StopwiseError("The state is needed.")

    __getitem__ = __iter__ = __len__ = __getattr__ = _refuse


class _AnyStage:
    """A placeholder for the stage's number, which records whether the problem uses it."""

    def __init__(self) -> None:
        self.used = False

    def _refuse(self, *_: object) -> NoReturn:
        self.used = True
        raise TypeError("the stage is needed")

    __eq__ = __hash__ = __bool__ = __index__ = __float__ = __str__ = __format__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __array__ = _refuse


class JointPriorModel(Model):
    """A model with independent priors, whose posterior after `history` is the given model's joint prior.

    Its one pseudo-observation has the ratio of the joint prior to the product of the marginals as its likelihood.
    """

    def __init__(self, model: Model) -> None:
        vars(self).update(vars(model), priors=copy.copy(model.priors))
        self._joints, self.priors.joints = model.priors.joints, []
        start = model.start(1)
        designs, readings = (part.new_zeros(1, part.shape[2]) for part in (start.designs, start.observations))
        self.history = start.extended(designs, readings, start.physical[:, 0], None)

    def log_likelihood(self, theta: Values, history: History, stage: int, rank: int = 1) -> Tensor:
        first, *others = (joint.log_ratio(theta) for joint in self._joints)
        return sum(others, first).to(self.dtype)


def random_designs(model: Model, history: History, first: Tensor | None = None) -> tuple[History, Tensor]:
    """The history under fresh conditions, and random feasible designs [B, d], from the global generator.

    The first designs are at the unit coordinates `first`. An episode with no feasible design left goes back to the
    initial state.
    """
    unit = 2 * torch.rand(len(history), model.designs.size) - 1
    if first is not None:
        unit[: len(first)] = first
    history = model.given(history, model.conditions.draw(len(history)))
    if (blocked := model.constraints(history).blocked).any():
        physical = history.physical.clone()
        physical[blocked, -1] = model.start(1).physical[0, 0]
        history = replace(history, physical=physical)
    return history, model.constraints(history).enforce(model.designs.from_unit(unit, model.dtype))


def random_step(model: Model, theta: Values, history: History) -> History:
    """The history after one more experiment at a random design, with a simulated reading."""
    history, designs = random_designs(model, history)
    return model.extend(history, designs, model.observe(theta, designs, history.physical[:, -1], history.stage))
