"""What the options of listed states earn: the problem's hooks, the cost and the goal, as posterior means."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from stopwise.goals.base import CONTINUE, FREE, STOP, Goal
from stopwise.goals.decision import Decision
from stopwise.goals.estimands import Moments
from stopwise.goals.information import Information
from stopwise.goals.precision import Precision, PrecisionValue
from stopwise.goals.rates import RatedDecision
from stopwise.goals.reward import Reward
from stopwise.goals.variance import Variance, VarianceValue
from stopwise.methods.exact.induction import Earnings, Stage, expected
from stopwise.methods.exact.posteriors import Array, Function, Layer, Posteriors
from stopwise.model.costs import exact_price
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Values
from stopwise.model.rewards import has_rewards, rewards_at
from stopwise.model.safety import has_risk_limit, max_risk, unsafe_at
from stopwise.process.lattice import NotListable
from stopwise.process.state import DecisionProblem

_LEAST_VARIANCE = 1e-14  # as a share of the prior's
# A campaign checks each design's risk again, on a sample. That must not overrule a rule that holds rates, so that
# stays under the limit by the lesser of a probability and a share of the limit.
_RISK_MARGIN, _RISK_MARGIN_SHARE = 0.003, 0.05
_ROUNDING = 1e-12  # in a risk


def check_goal(decision_problem: DecisionProblem) -> None:
    """Refuse a goal whose value cannot be taken from the listed posteriors."""
    objective = decision_problem.objective
    kind = type(objective)
    is_of_means = kind.terminal_value is Goal.terminal_value and kind.stopping_value is Goal.stopping_value
    if not (is_of_means or kind in (Decision, RatedDecision, Information, Precision, Reward, Variance)):
        raise NotListable(f"the goal {objective.name} has a terminal value of its own, not `functions` and `utility`")
    if objective.may_force and not decision_problem.timing.is_immediate:
        raise NotListable(f"with {decision_problem.timing}, the goal {objective.name} forces stops by a guess")
    if isinstance(objective, RatedDecision) and objective.model.inherits:
        for rate in filter(objective.left_out, objective.rates):
            raise NotListable(f"the rate '{rate}' leaves parameters to a prior that comes from samples or earlier rows")


def earned_by(decision_problem: DecisionProblem, model: Model, theta: Values, physical: Tensor, stage: int) -> Tensor:
    """The cost and the reward [c, D, M] of every design in physical states [c, s], at parameters [1, M, ...]."""
    designs, physical = (
        model.designs.every(model.dtype).expand(len(physical), -1, -1),
        physical.to(model.dtype)[:, None],
    )
    earned = exact_price(decision_problem.cost, model, designs, physical, stage)[..., None]
    if has_rewards(model):
        theta = {name: value[None] for name, value in theta.items()}
        earned = earned + rewards_at(model, theta, designs[:, :, None], physical[:, :, None], stage)
    return earned / decision_problem.objective.unit


def payoffs_in(objective: Decision, model: Model, history: History) -> Function:
    """The actions' payoffs after the histories, in the objective's unit."""

    def payoffs(theta: Values, contexts: Tensor) -> Tensor:
        state = model.state(history.physical[contexts, -1, None].to(model.dtype), history.stage)
        given = [model.priors.seen(theta, model.dtype), *[state] * ("payoffs" in model.hooks)]
        found, shape = model.call(model.problem, "payoffs", *given), (len(contexts), _point_count(theta))
        values = [torch.as_tensor(found[name], dtype=torch.float64).expand(shape) for name in objective.actions]
        return (torch.stack(values, 1) - objective.origin) / objective.unit

    return payoffs


def _in_one_context(layer: Layer) -> Layer:
    return Layer(layer.posteriors, np.zeros_like(layer.context), layer.history.rows(slice(1)))


def _point_count(theta: Values) -> int:
    return next(iter(theta.values())).shape[1]


class Valuer:
    """Works out the `Earnings` of each stage. `size` is the fixed number of experiments, if there is one."""

    def __init__(self, decision_problem: DecisionProblem, posteriors: Posteriors, size: int | None) -> None:
        self._decision_problem, self._objective = decision_problem, decision_problem.objective
        self._posteriors, self._model, self._size = posteriors, posteriors.model, size

    def __call__(self, stage: Stage) -> Earnings:
        by_action, forced = self._stopping(stage.final)
        by_option, number = np.zeros((1 + len(stage.starts), len(stage.layer.context))), stage.layer.history.stage
        if len(stage.starts):
            allowed = (stage.starts >= 0) & self._safe(stage.layer)
            if self._size is not None:
                forced = np.array(CONTINUE if number < self._size else STOP)
            elif stage.remaining:  # The final states are other ones.
                forced = np.array(FREE)
            by_option[1:] = np.where(allowed & (forced != STOP), self._starting(stage), -np.inf)
            by_option[0, allowed.any(0) & (forced == CONTINUE)] = -np.inf
        if not (np.isfinite(by_action).all() and (by_option < np.inf).all()):
            raise NotListable(f"a payoff, reward or cost is not finite somewhere at stage {number}")
        return Earnings(by_option, by_action, self._ratios(stage.final))

    def _starting(self, stage: Stage) -> Array:
        """The expected cost and reward of each design, [D, S]. They read the state that pending readings will leave."""
        if not (stage.remaining and self._model.remembers):
            return self._earned(stage.layer)
        return np.stack([expected(stage.remaining, each) for each in self._earned(stage.final)])

    def _earned(self, layer: Layer) -> Array:
        physical, stage = layer.history.physical[:, -1], layer.history.stage

        def earned(theta: Values, contexts: Tensor) -> Tensor:
            return earned_by(self._decision_problem, self._model, theta, physical[contexts], stage)

        if has_rewards(self._model):
            return self._posteriors.means(earned, layer)
        return earned({}, torch.arange(len(physical)))[..., 0].numpy().T[:, layer.context]

    def _safe(self, layer: Layer) -> np.ndarray | bool:
        """Whether each design's risk is within the limit, [D, S]."""
        model, stage = self._model, layer.history.stage
        if not has_risk_limit(model):
            return True
        designs, physical = model.designs.every(model.dtype), layer.history.physical[:, -1].to(model.dtype)

        def unsafe(theta: Values, contexts: Tensor) -> Tensor:
            theta = {name: value[None] for name, value in theta.items()}
            return unsafe_at(model, theta, designs[None, :, None], physical[contexts, None, None], stage).double()

        limit = max_risk(model)
        is_sampled = not all(each.discrete for each in model.parameters.parameters)
        if isinstance(self._objective, RatedDecision) and is_sampled and limit < 1:
            limit -= min(_RISK_MARGIN, _RISK_MARGIN_SHARE * limit)
        return self._posteriors.means(unsafe, layer) <= limit + _ROUNDING

    def _stopping(self, layer: Layer) -> tuple[Array, np.ndarray]:
        """What each action earns [A, S], and where the goal forces a choice."""
        objective, free = self._objective, np.array(FREE)
        if isinstance(objective, Decision):
            layer = layer if "payoffs" in self._model.hooks else _in_one_context(layer)
            return self._posteriors.means(payoffs_in(objective, self._model, layer.history), layer), free
        if isinstance(objective, Information):
            return self._posteriors.information(layer)[None], free
        if isinstance(objective, Reward):
            return np.zeros((1, len(layer.context))), free
        if not isinstance(objective, Precision | Variance):
            means = self._means(lambda theta: torch.stack(objective.functions(theta), 1).double(), layer)
            return objective.utility(means).numpy()[None], free
        estimands = objective.estimands

        def powers(theta: Values) -> Tensor:
            columns = estimands.tabulate(self._model.parameters.coordinates(theta).double())
            return torch.cat([columns, columns.square()], 1)

        means, squares = self._means(powers, layer).chunk(2, 1)
        moments = Moments(means, ((squares - means.square()) @ estimands.members).clamp(min=_LEAST_VARIANCE))
        if isinstance(objective, Variance):
            return VarianceValue(objective, moments, None).value.numpy()[None], free
        terminal = PrecisionValue(objective, moments, None, layer.history.stage)
        return terminal.value.numpy()[None], terminal.forced.numpy()

    def _means(self, function: Callable[[Values], Tensor], layer: Layer) -> Tensor:
        """The posterior means [S, K] of values [1, K, M] that ignore the context."""
        return torch.from_numpy(self._posteriors.means(lambda theta, _: function(theta), _in_one_context(layer))).T

    def _ratios(self, layer: Layer) -> Array:
        if not isinstance(self._objective, RatedDecision):
            return np.zeros((0, len(layer.context)))
        logs = np.stack([self._posteriors.total(each, layer.posteriors) for each in self._log_ratios])
        return np.exp(logs)[self._objective.truth_of.numpy()]

    @functools.cached_property
    def _log_ratios(self) -> list[list[Array]]:
        """For each truth and each factor, the log likelihood ratio of each posterior."""
        assert isinstance(self._objective, RatedDecision)
        space, found = self._model.parameters, []
        for truth in self._objective.truths:
            by_column = {
                column: coordinate
                for parameter, columns in space.split(torch.arange(space.size))
                if parameter.name in truth
                for column, coordinate in zip(
                    columns.tolist(), parameter.coordinates(truth[parameter.name]).tolist(), strict=True
                )
            }
            found.append([factor.log_ratios(by_column) for factor in self._posteriors.factors])
        return found
