"""The default method: fitted Q-iteration (Ernst et al., 2005) on the gain from continuing.

Each iteration has five parts, which `TunedLearner` gives in this order:

1. Simulate episodes, with Boltzmann exploration among the designs that the search found.
2. Add them to a replay buffer.
3. Compute λ-returns (Sutton, 1988) for the whole buffer, with control variates taken out.
4. Regress the critic on those, and pull the actor's suggestions towards the best designs.
5. At the end, select between the critic's policy and greedier ones, on fresh episodes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from stopwise._compat.policies import upgraded_tuned
from stopwise._utils.errors import require_count, require_number, require_option
from stopwise.acquisition.function import AcquisitionFunction
from stopwise.acquisition.presets import (
    DEPLOYMENT_SEARCH,
    FINALIST_ACCURACY,
    GREEDY_ACCURACY,
    PILOT_SEARCH,
    TRAINING_SEARCH,
    Effort,
)
from stopwise.acquisition.search import search
from stopwise.goals.base import STOP
from stopwise.methods.base import Method, Plan
from stopwise.methods.learner import Learner, set_rate
from stopwise.methods.tuned.designer import Chooser, Lookahead, SearchingCritic, at_least_cost, regress_critic
from stopwise.policy.stopping import Stopping, stops, stops_in
from stopwise.process.episodes import Action, Episodes, join, simulate, stopping_stage
from stopwise.process.state import DecisionProblem, State

# The default budget. A dimension is a parameter, a design variable or a physical variable.
_ITERATIONS_PER_DIMENSION = 12
_DIMINISHING_ITERATIONS_PER_DIMENSION = 7  # under diminishing returns, where greedy is nearly right
_PLATEAU_ITERATIONS_PER_DIMENSION = 6  # for a decision, whose expected gains leave little noise to average out
_FEWEST_PLATEAU_DIMENSIONS = 4
_EXTRA_ITERATIONS, _MOST_ITERATIONS = 6, 80
_PROBE_ITERATIONS = 5  # of a short training, which shows whether a long one is needed
_STEPS_PER_ITERATION, _FEWEST_EPISODES, _MOST_EPISODES = 4096, 256, 1024
_CRITIC_STEPS_PER_DIMENSION, _MOST_CRITIC_STEPS = 20, 200
_CRITIC_STEPS_PER_ACTOR_STEP = 5

# Exploration. Temperatures are multiples of a typical experiment's gain.
_FIRST_EXPLORATION = 0.5  # at least, in the first iteration, whose episodes set the scales of the networks' inputs
_FULLY_EXPLORED_STAGES = 6  # longer episodes explore a smaller share of their designs
_COLDEST = 0.01
_OPENING_TEMPERATURE, _OPENING_SPREAD = 0.3, 5.0  # of the first design: the lowest at the start, and highest over that

# Targets and regression.
_TRACE, _TRACE_ON_PLATEAUS = 0.5, 0.8  # λ. Across a plateau, short returns would pile up the critic's errors
_RIDGE = 1e-4  # of the regression on the control variates
_TINY = 1e-20
_ROWS_AT_ONCE = 4096
_SHARED_PULL = 0.02  # on all the actor's suggestions, which keeps those that are never nearest in use

# The choice of a search for training, and policy selection.
_PILOT_EPISODES = 16
_TOLERATED_LOSS = 0.08  # the share of the one-step gain that the cheaper search may miss
_SIGNIFICANT, _BEYOND_DOUBT = 1.5, 3.0  # standard errors
_NOTICEABLE = 0.001  # a share of greedy's utility
_PLANNING = Lookahead(Chooser.CRITIC)
_LEANING = Lookahead(Chooser.CRITIC, greedy_weight=1.0)
_GREEDY_DESIGNS = Lookahead(Chooser.GREEDY_DESIGNS)
_GREEDY = Lookahead(Chooser.GREEDY)


@dataclass(frozen=True)
class Tuned(Method):
    """The settings. `conf/method/tuned.yaml` explains the supported ones."""

    longest_horizon = 500

    learning_rate: float = 5e-3
    critic_steps: int | None = None
    batch_size: int = 512
    one_step_gain: bool = True
    validation: bool = True
    # Only the ablation switches the rest, so they are no config keys.
    memory: int = 20  # iterations in the replay buffer
    exploration: float = 0.4  # the share of designs that are drawn at random, at first
    trace: float | None = None  # λ
    control_variates: bool = True

    def __post_init__(self) -> None:
        require_number("method.learning_rate", self.learning_rate, 0)
        require_number("method.exploration", self.exploration, 0, 1)
        require_number("method.trace", self.trace or 0, 0, 1)
        if self.critic_steps is not None:
            require_count("method.critic_steps", self.critic_steps, 1)
        for key in ("batch_size", "memory"):
            require_count(f"method.{key}", getattr(self, key), 1)
        for key in ("one_step_gain", "control_variates", "validation"):
            require_option(f"method.{key}", getattr(self, key), [True, False])

    def budget(self, decision_problem: DecisionProblem) -> tuple[int, int]:
        """More iterations for more dimensions, and fewer episodes when each is long."""
        objective, dimensions = decision_problem.objective, _dimensions(decision_problem)
        if objective.has_plateaus:
            iterations = _PLATEAU_ITERATIONS_PER_DIMENSION * max(dimensions, _FEWEST_PLATEAU_DIMENSIONS)
        elif objective.returns_diminish:
            iterations = _DIMINISHING_ITERATIONS_PER_DIMENSION * dimensions + _EXTRA_ITERATIONS
        else:
            iterations = _ITERATIONS_PER_DIMENSION * dimensions + _EXTRA_ITERATIONS
        episodes = max(_FEWEST_EPISODES, min(_MOST_EPISODES, _STEPS_PER_ITERATION // decision_problem.horizon))
        return min(iterations, _MOST_ITERATIONS), episodes

    def learner(self, plan: Plan) -> Learner:
        return TunedLearner(plan, self)


def _dimensions(decision_problem: DecisionProblem) -> int:
    model = decision_problem.model
    return model.parameters.size + model.designs.size + len(model.physical_names)


class _Choice(NamedTuple):
    """What exploration saw in B states. Each has a pair of designs: the one that was run, and the critic's best."""

    state: Tensor  # the network's encoding, [B, F]
    value_scale: Tensor  # [B]
    features: Tensor  # what the critic reads of each design, [B, 2, C]
    gain: Tensor  # expected from that one experiment, [B, 2]
    cost: Tensor  # [B, 2]
    moments: Tensor  # the first two of the posterior, [B, 2D]


class _Experience(NamedTuple):
    """M episodes in the replay buffer, [M, N, ...] each. The first five fields are those of `_Choice`."""

    state: Tensor
    value_scale: Tensor
    features: Tensor
    gain: Tensor
    cost: Tensor
    reward: Tensor  # of stopping before the experiment
    forced: Tensor
    step_reward: Tensor
    controls: Tensor


class TunedLearner(Learner):
    designer: SearchingCritic

    def __init__(self, plan: Plan, method: Tuned) -> None:
        super().__init__(plan, SearchingCritic(plan.decision_problem, plan.network, method.one_step_gain))
        self.method, self.objective = method, plan.decision_problem.objective
        self.effort = _training_effort(plan.decision_problem)
        usual_trace = _TRACE_ON_PLATEAUS if self.objective.has_plateaus else _TRACE
        self.trace = usual_trace if method.trace is None else method.trace
        self.own_optimizers = self._new_optimizers()
        self.probe_iterations = _PROBE_ITERATIONS if self._may_end_early() else 0

    def _new_optimizers(self) -> list[torch.optim.Optimizer]:
        parts = self.designer.critic, self.designer.actor
        return [torch.optim.Adam(part.parameters(), self.method.learning_rate, fused=True) for part in parts]

    def _may_end_early(self) -> bool:
        """Where one experiment can prepare another, good plans take long to find, and a probe would miss them."""
        is_plain = self.stop_probability == 1 and self.method.validation and self.method.one_step_gain
        return self.plan.may_end_early and self.objective.returns_diminish and is_plain

    @property
    def progress(self) -> float:
        """Runs from 0 towards 1 over the probe, and again over the remaining iterations."""
        probe = self.probe_iterations
        first, end = (0, probe) if self.iteration < probe else (probe, self.iterations)
        return (self.iteration - first) / (end - first)

    def iterate(self) -> dict[str, float]:
        for optimizer in self.own_optimizers:
            set_rate(optimizer, self.method.learning_rate * (1 + math.cos(math.pi * self.progress)) / 2)

        episodes = self.simulate(self.explore)
        if self.iteration == 0:
            self.designer.scale_state.fit(episodes.record.state)
            self.designer.scale_candidate.fit(episodes.record.features)
        self.replay = [*self.replay, self.experience(episodes)._asdict()][-self.method.memory :]

        usual_steps = min(_CRITIC_STEPS_PER_DIMENSION * _dimensions(self.plan.decision_problem), _MOST_CRITIC_STEPS)
        steps = self.method.critic_steps or usual_steps
        critic_loss = self.fit_critic(_Experience(**join(self.replay, torch.cat, 0)), steps)
        actor_loss = self.fit_actor(episodes.record, max(1, steps // _CRITIC_STEPS_PER_ACTOR_STEP))

        if self.method.validation and self.iteration + 1 in (self.probe_iterations, self.iterations):
            self.select_policy()
        metrics = self.summarise(episodes, stopping_stage(self.obeyed(stops_in(episodes, self.plan.stopping))))
        return metrics | {"exploration": self.exploration, "critic_loss": critic_loss, "actor_loss": actor_loss}

    @property
    def exploration(self) -> float:
        """The share of designs that are drawn at random. It falls by half over the training."""
        if self.iteration == 0:
            return max(_FIRST_EXPLORATION, self.method.exploration)
        share = self.method.exploration * min(1.0, _FULLY_EXPLORED_STAGES / self.plan.decision_problem.horizon)
        return share * (1 - self.progress / 2)

    def explore(self, state: State) -> Action[_Choice]:
        """Boltzmann exploration among the search's candidates, by the Gumbel-max trick."""
        encoded = self.designer.network.encode(state)
        candidates = self.designer.consider(state, encoded, self.effort)
        gain, best = candidates.score.max(1)

        # Temperatures are log-uniform, so that the close rivals of the best design get the most data.
        temperature = _COLDEST ** torch.rand_like(gain) * (torch.rand_like(gain) < self.exploration)
        if state.stage == 0 and self.method.exploration:
            # The first design shapes all that follows, and a rival looks poor until its sequels have been learned
            # too. So every episode explores it, at a temperature that falls slowly.
            temperature = _OPENING_TEMPERATURE * _COLDEST**self.progress * _OPENING_SPREAD ** torch.rand_like(gain)
        gumbel = -torch.empty_like(candidates.score).exponential_().clamp_(min=1e-9).log()
        value_scale = state.terminal.value_scale.masked_fill(state.constraints.blocked, 0)
        temperature = temperature * value_scale * self.objective.typical_gain_share
        drawn = (candidates.score + temperature[:, None] * gumbel).argmax(1)

        pair = candidates.columns(torch.stack([drawn, best], 1))
        mean, variance = state.posteriors.mean, state.posteriors.covariance.diagonal(dim1=1, dim2=2)
        moments = torch.cat([mean, mean.square() + variance], 1)
        choice = _Choice(encoded, value_scale, self.designer.features(state, pair), pair.gain, pair.cost, moments)
        return Action(pair.design[:, 0], at_least_cost(gain, pair.cost[:, 1]), choice)

    def experience(self, episodes: Episodes[_Choice]) -> _Experience:
        """What the targets need of some episodes.

        The control variates are the goal's own, and the changes in the posterior's first two moments.
        They have mean zero whatever the state and design, because the posterior is a martingale.
        """
        choice, step_reward = episodes.record, episodes.step_reward
        controls = torch.cat([episodes.controls, pad(choice.moments.diff(dim=1), (0, 0, 0, 1))], -1)
        if self.objective.has_plateaus and self.method.one_step_gain:
            # A decision's realised rewards are far noisier than they are large, so their expectations replace them.
            step_reward = choice.gain[..., 0] + choice.cost[..., 0]
        return _Experience(*choice[:-1], episodes.reward[:, :-1], episodes.forced[:, :-1], step_reward, controls)

    @torch.no_grad()
    def lambda_returns(self, data: _Experience) -> Tensor:
        """The gain from continuing with each design that was run, less its stage's baseline, [M, N].

        It also refits the baselines, which are each stage's constant part of the remainder.
        """
        designer, baselines = self.designer, self.designer.level
        value_scale, weights = data.value_scale, _inverse(data.value_scale)
        inputs = data.state, data.features, data.gain + data.cost, value_scale
        parts = zip(*(each.flatten(0, 1).split(_ROWS_AT_ONCE) for each in inputs), strict=True)
        gains = torch.cat([designer.gain(designer.embed(state), *rest) for state, *rest in parts])
        run, best = (gains.view(*value_scale.shape, 2) + (value_scale * baselines)[..., None]).unbind(-1)

        # Temporal-difference errors. A curriculum's forced continuation is blended in here, and not in the data.
        stages = torch.arange(best.shape[1], device=self.device).expand_as(best)
        floored = at_least_cost(best, data.cost[..., 1])
        stopping = stops(self.plan.stopping, self.objective, floored, data.reward, stages, data.forced)
        going_on = (1 - self.stop_probability * stopping) * (data.forced > STOP)
        errors = data.step_reward + pad((going_on * best)[:, 1:], (0, 1)) - run
        if self.method.control_variates:
            errors = errors - _explained(errors, data.controls, weights)

        # Backward induction: each stage's mean error goes to its baseline, last stage first.
        # So values cross a long horizon in one iteration.
        returns, onward = run - value_scale * baselines, errors.new_zeros(len(errors))
        for stage in reversed(range(len(baselines))):
            scale, pull = value_scale[:, stage], weights[:, stage] * value_scale[:, stage]
            shift = (pull * (errors[:, stage] + onward)).mean() / (pull * scale).mean().clamp(min=_TINY)
            baselines[stage] += shift
            error = errors[:, stage] + onward - shift * scale
            returns[:, stage] += error
            onward = going_on[:, stage] * (shift * scale + self.trace * error)
        return returns

    def fit_critic(self, data: _Experience, steps: int) -> float:
        """Weighted least squares on the remainders, in multiples of each state's value scale."""
        designer, value_scale = self.designer, data.value_scale.flatten()
        remainders = (self.lambda_returns(data) - data.gain[..., 0] - data.cost[..., 0]).flatten()
        states = designer.scale_state(data.state.flatten(0, 1))
        designs = designer.scale_candidate(data.features.flatten(0, 1)[:, 0])
        targets, batches = remainders * _inverse(value_scale), self._batches(len(states), steps)
        optimizer = self.own_optimizers[0]
        return float(regress_critic(designer.critic, optimizer, states, designs, targets, value_scale, batches))

    def fit_actor(self, choice: _Choice, steps: int) -> float:
        """A winner-takes-all loss: the nearest suggestion is pulled towards the best design."""
        _, optimizer = self.critic_and_actor_optimizers()
        states, best = choice.state.flatten(0, 1), choice.features.flatten(0, 1)[:, 1:, : self.designer.dimensions]
        for batch in self._batches(len(states), steps):
            distance = (self.designer.suggest(states[batch]) - best[batch]).abs().sum(-1)
            loss = self.descend(optimizer, distance.amin(1).mean() + _SHARED_PULL * distance.mean())
        return float(loss)

    def _batches(self, rows: int, steps: int) -> Tensor:
        return torch.randint(rows, (steps, self.method.batch_size), device=self.device)

    def select_policy(self) -> None:
        """Settle how far the policy looks ahead. After the probe, end the training unless looking ahead has paid."""
        selection = PolicySelection(self.designer, self.plan.stopping, lambda act: self.simulate(act, "validation"))
        if self.iteration + 1 == self.iterations:
            self.designer.lookahead = selection.winner()
        elif selection.greedy_suffices():
            self.designer.lookahead, self.iterations = _GREEDY, self.probe_iterations
        else:
            self.designer.lookahead = _PLANNING

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"estimate": self.designer.estimate}

    def restore(self, snapshot: dict[str, Any]) -> None:
        snapshot = upgraded_tuned(snapshot)
        if snapshot["estimate"] != self.designer.estimate:  # a critic keeps the estimator that it began with
            problem, network = self.plan.decision_problem, self.plan.network
            self.designer = SearchingCritic(problem, network, self.method.one_step_gain, snapshot["estimate"])
            self.own_optimizers = self._new_optimizers()
        super().restore(snapshot)


def _inverse(value_scale: Tensor) -> Tensor:
    """The weights of squared errors. Those are smaller where less is at stake, and do not matter where nothing is."""
    return value_scale.reciprocal().where(value_scale > 0, 0)


def _explained(errors: Tensor, controls: Tensor, weights: Tensor) -> Tensor:
    """The part of the errors [M, N] that control variates [M, N, J] account for, by regression within each stage."""
    by_stage, centred = controls.transpose(0, 1), (errors - errors.mean(0)).T[..., None]
    weighted = (by_stage * weights.T[..., None]).mT
    gram = weighted @ by_stage + _RIDGE * len(errors) * torch.eye(controls.shape[-1], device=errors.device)
    return (by_stage @ torch.linalg.solve(gram, weighted @ centred))[..., 0].T


def _training_effort(decision_problem: DecisionProblem) -> Effort:
    """The cheapest search, unless a pilot run shows that it misses the good designs."""

    def act(state: State) -> Action[Tensor]:
        wide, cheap = search(state, DEPLOYMENT_SEARCH).best(), search(state, TRAINING_SEARCH).best()
        return Action(wide.design[:, 0], wide.gain[:, 0], (wide.net - cheap.net)[:, 0])

    pilot = simulate(decision_problem, act, _PILOT_EPISODES, "effort", 0)
    return TRAINING_SEARCH if pilot.record.sum() <= _TOLERATED_LOSS * pilot.gain.abs().sum() else PILOT_SEARCH


class PolicySelection:
    """The critic's policy against greedier ones, on fresh episodes with common random numbers.

    Where looking ahead gains next to nothing, the critic's small errors cost more than it brings.
    Where the goal allows, utilities are sums of expected gains, which have the realised ones' mean and less noise.
    """

    def __init__(
        self,
        designer: SearchingCritic,
        stopping: Stopping,
        run: Callable[[Callable[[State], Action[Tensor]]], Episodes[Tensor]],
    ) -> None:
        self.designer, self.stopping, self.objective = designer, stopping, designer.decision_problem.objective
        self.utilities: dict[Lookahead, Tensor] = {}
        for lookahead in _PLANNING, _LEANING, _GREEDY_DESIGNS:
            designer.lookahead = lookahead
            episodes = run(self._act)
            self.utilities[lookahead] = self._utility(episodes, episodes.gain)
        self.utilities[_GREEDY] = self._utility(episodes, episodes.record)  # the same designs, with greedy's stops

    def _act(self, state: State) -> Action[Tensor]:
        """The designer's action, whose record is its experiment's expected gain net of cost."""
        accuracy = GREEDY_ACCURACY if self.objective.has_plateaus else FINALIST_ACCURACY
        proposal, rows = self.designer.propose(state), state.rows[: 1 if state.is_shared else None]
        net = AcquisitionFunction(state, rows, accuracy)(proposal.design[rows, None]).net[:, 0].expand(len(state))
        gain = torch.maximum(proposal.gain, net) if self.objective.gain_is_floor else proposal.gain
        return Action(proposal.design, gain, net)

    def _utility(self, episodes: Episodes[Tensor], gain: Tensor) -> Tensor:
        stage = stopping_stage(stops_in(episodes, self.stopping, gain))
        steps = episodes.record if self.objective.gain_is_floor else episodes.step_reward
        return (steps * (episodes.stages < stage[:, None])).sum(1)

    def _is_ahead(self, first: Lookahead, second: Lookahead, errors: float = _SIGNIFICANT) -> bool:
        lead = self.utilities[first] - self.utilities[second]
        return bool(lead.mean() > errors * lead.std() / math.sqrt(len(lead)))

    def winner(self) -> Lookahead:
        """Under goals with noisy utilities, the policy that usually wins stays unless it is clearly beaten."""
        planner = _LEANING if self._is_ahead(_LEANING, _PLANNING) else _PLANNING
        leader = max(_GREEDY, _GREEDY_DESIGNS, planner, key=lambda each: float(self.utilities[each].mean()))
        if self.objective.has_plateaus:
            return leader if self._is_ahead(leader, _PLANNING, _BEYOND_DOUBT) else _PLANNING
        if not self.objective.gain_is_floor:
            return leader if self._is_ahead(leader, _GREEDY_DESIGNS) else _GREEDY_DESIGNS
        return leader

    def greedy_suffices(self) -> bool:
        """Whether greedy earns something, and no rival earns significantly and noticeably more."""
        greedy = float(self.utilities[_GREEDY].mean())
        rivals = [each for each, utility in self.utilities.items() if utility.mean() > (1 + _NOTICEABLE) * greedy]
        return greedy > 0 and not any(self._is_ahead(each, _GREEDY) for each in rivals)
