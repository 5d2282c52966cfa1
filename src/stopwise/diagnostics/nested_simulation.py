"""The gain of one experiment by nested Monte Carlo, as a check that shares no code with the policies' estimator.

Readings are sampled from the problem's likelihood, and posterior draws are reweighted by it. Plain nested averages
overrate an experiment, because the draw that made a reading also explains it best. So there are two sets of draws. The
*fitting* set says what to do after each reading: which action to take, which estimate to give, or which probabilities
to quote. The *scoring* set makes the readings, and says what that choice earns. No choice beats the best one, so the
result is a lower bound on the gain in expectation, which tightens with more draws.

Random numbers come from the global generator. Shapes name R replicates, C designs, K readings and M draws.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.beliefs.base import blocks, weights_of
from stopwise.goals.base import Goal
from stopwise.goals.decision import Decision
from stopwise.goals.final_rule import FinalRule
from stopwise.goals.information import Information
from stopwise.goals.variance import Variance
from stopwise.model.model import Model
from stopwise.model.outcomes.densities import sample
from stopwise.process.state import State

_POOL = 2048  # posterior draws, from which each replicate takes its own
_POOL_FOR_TAILS = 32768  # on a grid of several parameters, where a few far draws hold all of a decision's gain
_NEARLY_SETTLED = 0.1  # that larger pool is used when the chance of a wrong action is below this
_POOL_GROUPS, _POOL_MEMBERS = 48, 64  # with a nuisance: values of the parameters of interest, and draws at each
_GROUPED_SURPLUS = 2  # draws that are divided among such groups are this many times as many
_SMOOTHING = 0.01  # the share of a quoted probability that is spread evenly, which bounds the log score
_BLOCK_NUMBERS = 2**18


class Budget(NamedTuple):
    """The sample sizes for one replicate at one design."""

    draws: int  # in each of the two sets
    simulated: int  # readings, at least one from each draw
    weighed: int  # the most readings after which a posterior is worked out


class Draws(NamedTuple):
    coordinates: Tensor  # [R, M, D]
    weights: Tensor  # importance weights, with a mean of 1 in expectation, [R, M]
    values: Tensor  # of the functions that the goal is about, [R, M, F], or after each of J readings, [R, J, M, F]


class NestedSimulation(ABC):
    """Estimates the gain of the next experiment of one episode.

    Attributes:
        ceiling: what perfect information would be worth, in the objective's unit.
        scale: the order of the most that a single reading can add to the average.
    """

    ceiling, scale = math.inf, 1.0

    def __init__(self, model: Model, state: State) -> None:
        self.model, self.stage, self.physical = model, state.stage, state.physical.to(model.dtype)

    @abstractmethod
    def draw(self, replicates: int, count: int) -> tuple[Draws, Draws]:
        """The fitting set and the scoring set, of about `count` draws each."""

    @abstractmethod
    def earned(self, fitting: Draws, fitted: Tensor, scoring: Draws, scored: Tensor) -> Tensor:
        """What each reading earns [R, J], from each set's likelihoods [R, J, M], which add up to 1 over the set."""

    def _informed(self, draws: Draws, designs: Tensor, readings: Tensor) -> Draws:
        """The draws with their values after readings [R, C, K, n]. Only a final rule's depend on those."""
        return draws

    def gains(self, designs: Tensor, budget: Budget, replicates: int = 1) -> Tensor:
        """Independent estimates [R, C] for designs [C, d], in the objective's unit."""
        fitting, scoring = self.draw(replicates, budget.draws)
        width = replicates * max(budget.simulated, scoring.weights.shape[1])
        parts = [
            self._gains(designs[some], fitting, scoring, budget) for some in blocks(len(designs), width, _BLOCK_NUMBERS)
        ]
        return torch.cat(parts, 1)

    def _gains(self, designs: Tensor, fitting: Draws, scoring: Draws, budget: Budget) -> Tensor:
        replicates, count = scoring.weights.shape
        scoring_outcomes = self._outcomes(scoring, designs)
        fitting_outcomes = scoring_outcomes if fitting is scoring else self._outcomes(fitting, designs)
        batch, repeats = torch.Size([replicates, len(designs), 1, count]), math.ceil(budget.simulated / count)
        columns = [
            sample(each, batch, repeats).reshape(repeats, *batch[:2], count, -1) for each in scoring_outcomes.values()
        ]
        simulated = torch.cat([each.to(self.model.dtype) for each in columns], -1).movedim(0, 2).flatten(2, 3)
        readings, shares = thinned(simulated, budget.weighed)
        earned = []
        for some in blocks(readings.shape[2], batch.numel(), _BLOCK_NUMBERS):
            scored = self._likelihoods(scoring_outcomes, readings[:, :, some], count)
            fitted = scored if fitting is scoring else self._likelihoods(fitting_outcomes, readings[:, :, some], count)
            fits, scores = (self._informed(each, designs, readings[:, :, some]) for each in (fitting, scoring))
            earned.append(self.earned(fits, fitted, scores, scored).unflatten(1, (len(designs), -1)))
        return (torch.cat(earned, 2) * shares).sum(2)

    def _outcomes(self, draws: Draws, designs: Tensor) -> Mapping[str, Distribution]:
        """The outcomes' distributions, with a batch shape that broadcasts to [R, C, 1, M]."""
        replicates = len(draws.coordinates)
        theta = self.model.values(draws.coordinates[:, None, None])
        designs = designs.to(self.model.dtype).expand(replicates, -1, -1)[:, :, None, None]
        return self.model.predict(theta, designs, self.physical.expand(replicates, 1, 1, 1, -1), self.stage)

    def _likelihoods(self, outcomes: Mapping[str, Distribution], readings: Tensor, count: int) -> Tensor:
        """The likelihoods of readings [R, C, K, n], as shares of their sum over the draws, [R, C K, M]."""
        logs = self.model.log_density(outcomes, readings[:, :, :, None]).expand(*readings.shape[:3], count)
        likelihoods = weights_of((logs - logs.amax(-1, keepdim=True)).float())
        return likelihoods.div_(likelihoods.sum(-1, keepdim=True)).flatten(1, 2)


class _InformationSimulation(NestedSimulation):
    """The information about all parameters. One set serves as both, which gives prior contrastive estimation."""

    def __init__(self, model: Model, state: State) -> None:
        super().__init__(model, state)
        self.pool = _pool(state, _POOL)

    def draw(self, replicates: int, count: int) -> tuple[Draws, Draws]:
        draws = _unweighted(self.pool[_stratified(torch.ones(replicates, len(self.pool)), count)])
        return draws, draws

    def earned(self, fitting: Draws, fitted: Tensor, scoring: Draws, scored: Tensor) -> Tensor:
        ratios = (scored * scored.shape[-1]).clamp_(min=torch.finfo(scored.dtype).tiny)
        return ratios.log_().mul_(scored).sum(-1)


class _InterestSimulation(NestedSimulation):
    """The information about some parameters. The sets share values of those, and each has its own nuisance."""

    def __init__(self, model: Model, state: State) -> None:
        super().__init__(model, state)
        interest = _pool(state, _POOL_GROUPS)[None, :, : model.parameters.interest_size]
        nuisance = state.posteriors.draw_nuisance(interest, _POOL_MEMBERS, state.history, state.rows)[0]
        self.pool = torch.cat([interest[0, :, None].expand(-1, _POOL_MEMBERS, -1), nuisance], -1)

    @staticmethod
    def _members(count: int) -> int:
        """The size of each group, in a set of `count` draws."""
        return min(math.isqrt(count), _POOL_MEMBERS // 2)

    def draw(self, replicates: int, count: int) -> tuple[Draws, Draws]:
        members = self._members(_GROUPED_SURPLUS * count)
        groups = _stratified(
            torch.ones(replicates, _POOL_GROUPS), min(_GROUPED_SURPLUS * count // members, _POOL_GROUPS)
        )
        fitting, scoring = (
            _unweighted(self.pool[groups[:, :, None], _stratified(half, members)[:, None]].flatten(1, 2))
            for half in _halves(replicates, _POOL_MEMBERS)
        )
        return fitting, scoring

    def earned(self, fitting: Draws, fitted: Tensor, scoring: Draws, scored: Tensor) -> Tensor:
        members = self._members(scored.shape[-1])
        quoted, chances = (each.unflatten(-1, (-1, members)).sum(-1) for each in (fitted, scored))
        return (chances * ((1 - _SMOOTHING) * quoted * quoted.shape[-1] + _SMOOTHING).log()).sum(-1)


class _LossSimulation(NestedSimulation):
    """A goal that is served by posterior means, of functions with `values` [P, F] at the `pool` of draws [P, D].

    `losses` [P] are those of stopping now, were each draw the truth. Half the draws are taken in proportion to them,
    since the gain of a nearly settled campaign comes from the few draws at which stopping would be a mistake.
    """

    def __init__(self, model: Model, state: State, pool: Tensor, values: Tensor, losses: Tensor) -> None:
        super().__init__(model, state)
        self.pool, self.values = pool, values.float()
        self.ceiling = self.scale = float(losses.mean())
        self.proposal = ((1 + losses / self.ceiling) / 2).nan_to_num(1).float()

    def draw(self, replicates: int, count: int) -> tuple[Draws, Draws]:
        fitting, scoring = (self._from(half, count) for half in _halves(replicates, len(self.pool)))
        return fitting, scoring

    def _from(self, half: Tensor, count: int) -> Draws:
        proposal = half * self.proposal
        picks = _stratified(proposal, count)
        weights = (proposal.sum(1) / half.sum(1))[:, None] / self.proposal[picks]
        return Draws(self.pool[picks], weights, self.values[picks])

    @staticmethod
    def _after(draws: Draws, likelihoods: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's importance weight [R, J, 1], and the posterior means after it, [R, J, F]."""
        weights = draws.weights[..., None]
        sums = likelihoods @ torch.cat([weights, weights * draws.values], -1)
        return sums[..., :1], sums[..., 1:] / sums[..., :1]


class _DecisionSimulation(_LossSimulation):
    """The values are each action's payoff over that of the action which leads now."""

    def __init__(self, model: Model, state: State, objective: Decision) -> None:
        pool = _pool(state, _POOL)
        advantages = _advantages(objective, pool)
        is_nearly_settled = (advantages.amax(0) > 0).double().mean() < _NEARLY_SETTLED
        if is_nearly_settled and state.decision_problem.belief.noise_free and model.parameters.size > 1:
            # A grid's first and last draws are extreme along two axes at once, which would pass for a heavy tail.
            pool = _pool(state, _POOL_FOR_TAILS)[1:-1]
            advantages = _advantages(objective, pool)
        super().__init__(model, state, pool, advantages.T, advantages.amax(0))

    def earned(self, fitting: Draws, fitted: Tensor, scoring: Draws, scored: Tensor) -> Tensor:
        action = self._after(fitting, fitted)[1].argmax(-1, keepdim=True)
        weight, advantages = self._after(scoring, scored)
        return (weight * advantages.gather(-1, action))[..., 0]


class _RuleSimulation(NestedSimulation):
    """Payoffs that read the final state, so that perfect information sets no ceiling.

    The values are each action's payoff in the state after a reading, over the leading action's in the present one.
    """

    def __init__(self, model: Model, state: State, rule: FinalRule) -> None:
        super().__init__(model, state)
        self.rule, self.unit, self.pool = rule, state.objective.unit, _pool(state, _POOL)
        now = rule.stacked(rule.hook.theta(self.pool[None]), self.physical[None], self.stage)[0]
        self.now = now[now.mean(1).argmax()]

    def draw(self, replicates: int, count: int) -> tuple[Draws, Draws]:
        picks = (_stratified(half, count) for half in _halves(replicates, len(self.pool)))
        fitting, scoring = (_unweighted(self.pool[each])._replace(values=self.now[each, None]) for each in picks)
        return fitting, scoring

    def _informed(self, draws: Draws, designs: Tensor, readings: Tensor) -> Draws:
        moved = self.model.advance(self.physical, designs.to(self.model.dtype), self.stage)
        physical = moved[None, :, None].expand(*readings.shape[:3], -1).flatten(0, 2)
        if self.model.remembers:
            physical = self.model.remember(physical, readings.flatten(0, 2), self.stage)
        physical = physical.unflatten(0, (len(readings), -1, 1))
        later = self.rule.hook.in_states(self.rule.hook.theta(draws.coordinates[:, None]), physical, self.stage + 1)
        values = torch.stack(torch.broadcast_tensors(*later), -1) - draws.values[:, None]
        return draws._replace(values=(values / self.unit).float())

    def earned(self, fitting: Draws, fitted: Tensor, scoring: Draws, scored: Tensor) -> Tensor:
        action = (fitted[..., None] * fitting.values).sum(2).argmax(-1, keepdim=True)
        return (scored[..., None] * scoring.values).sum(2).gather(-1, action)[..., 0]


class _VarianceSimulation(_LossSimulation):
    """The values are the errors of the present estimates, scaled so that their squares add up to the loss."""

    def __init__(self, model: Model, state: State, objective: Variance) -> None:
        pool, estimands = _pool(state, _POOL), objective.estimands
        values = estimands.tabulate(pool[None].double())[0].T * (estimands.members @ objective.shares).sqrt()
        errors = values - values.mean(0)
        super().__init__(model, state, pool, errors, errors.square().sum(1))

    def earned(self, fitting: Draws, fitted: Tensor, scoring: Draws, scored: Tensor) -> Tensor:
        """Moving an estimate by `move`, where the mean has moved by `shift`, saves shift² - (shift - move)²."""
        (_, move), (weight, shift) = self._shift(fitting, fitted), self._shift(scoring, scored)
        return (weight * move * (2 * shift - move)).sum(-1)

    def _shift(self, draws: Draws, likelihoods: Tensor) -> tuple[Tensor, Tensor]:
        """The shift is measured from the set's own mean, whose error would otherwise swamp a weak reading."""
        weight, means = self._after(draws, likelihoods)
        return weight, means - self._after(draws, torch.ones_like(likelihoods[:, :1]))[1]


def can_simulate(objective: Goal) -> bool:
    return isinstance(objective, Information | Decision | Variance)


def nested_simulation(model: Model, state: State) -> NestedSimulation:
    """The simulation for a state with one episode. `model` is the state's own, in any precision."""
    objective = state.objective
    if isinstance(objective, Decision) and objective.rule:
        return _RuleSimulation(model, state, objective.rule)
    if isinstance(objective, Decision):
        return _DecisionSimulation(model, state, objective)
    if isinstance(objective, Variance):
        return _VarianceSimulation(model, state, objective)
    return (_InterestSimulation if model.parameters.has_nuisance else _InformationSimulation)(model, state)


def thinned(readings: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """At most `most` of the readings [..., N, n], with weights [..., K] under which they give unbiased averages.

    Sampling a reading costs far less than weighing it. Equal readings are weighed once, so rare counts and rare
    failures are seen at little cost. If too many distinct ones are left, a systematic sample is taken in their order:
    half of it by frequency, and half evenly over the distinct ones.
    """
    total = readings.shape[-2]
    keys = readings.double() @ torch.arange(1, readings.shape[-1] + 1).double().exp().frac()
    readings = readings.take_along_dim(keys.argsort(-1)[..., None], -2)
    is_new = (readings[..., 1:, :] != readings[..., :-1, :]).any(-1)
    kind = torch.nn.functional.pad(is_new.cumsum(-1), (1, 0))
    kinds = int(kind.max()) + 1
    shares = keys.new_zeros(*keys.shape[:-1], kinds).scatter_add_(-1, kind, torch.full_like(keys, 1 / total))
    picks = torch.arange(kinds).expand_as(shares).contiguous()
    if kinds > most:
        chances = (shares + (shares > 0) / (kind[..., -1:] + 1.0)) / 2
        levels = (torch.arange(most) + torch.rand_like(keys[..., :1])) / most
        picks = torch.searchsorted(chances.cumsum(-1), levels).minimum(kind[..., -1:])
        shares = shares.gather(-1, picks) / (most * chances.gather(-1, picks))
    first = torch.searchsorted(kind, picks).clamp_(max=total - 1)
    return readings.take_along_dim(first[..., None], -2), shares


def _pool(state: State, count: int) -> Tensor:
    """Draws [count, D] from the posterior, in order of their first coordinate."""
    return state.posteriors.draw_corrected(count, state.history, state.rows, afresh=True)[0]


def _advantages(objective: Decision, pool: Tensor) -> Tensor:
    """Each action's payoff at each draw, less that of the action which is best on average, [A, P]."""
    payoffs = objective.tabulate(pool[None].double())[0]
    return payoffs - payoffs[payoffs.mean(1).argmax()]


def _unweighted(coordinates: Tensor) -> Draws:
    return Draws(coordinates, torch.ones_like(coordinates[..., 0]), coordinates[..., :0])


def _halves(replicates: int, size: int) -> tuple[Tensor, Tensor]:
    """Two masks [R, size] that share out each pair of neighbours at random, so both halves stay evenly spread."""
    sides = torch.randint(2, (replicates, size // 2)).float()
    first = torch.stack([sides, 1 - sides], -1).flatten(1)
    return first, 1 - first


def _stratified(masses: Tensor, count: int) -> Tensor:
    """Indices [R, count] in proportion to the masses [R, P]: one at random from each of `count` equal strata."""
    cumulative = masses.cumsum(1)
    levels = (torch.arange(1, count + 1) - torch.rand(len(masses), count)) / count
    return torch.searchsorted(cumulative, (levels * cumulative[:, -1:]).clamp_(min=torch.finfo(levels.dtype).tiny))
