"""The default method: fitted Q-iteration (Ernst et al., 2005) on the gain from continuing.

The critic learns the remainder: what continuing gains beyond the next experiment's own gain and cost.
Each iteration has five parts, which `TunedLearner` gives in this order:

1. Simulate episodes until shortly after they stop, with Boltzmann exploration among the designs that a search found.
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
from stopwise.acquisition.function import AcquisitionFunction, Candidates, evaluate_design
from stopwise.acquisition.presets import (
    DEPLOYMENT_SEARCH,
    FINALIST_ACCURACY,
    GREEDY_ACCURACY,
    PILOT_SEARCH,
    TARGET_ACCURACY,
    TRAINING_SEARCH,
    Effort,
)
from stopwise.acquisition.search import is_exhaustive, is_tabulated, search
from stopwise.goals.base import STOP
from stopwise.goals.rates import RatedDecision
from stopwise.methods.base import Method, Plan
from stopwise.methods.learner import Learner, set_rate
from stopwise.methods.rates.learner import RatesLearner, budget_under_rates
from stopwise.methods.tuned import budget
from stopwise.methods.tuned.designer import (
    Chooser,
    Lookahead,
    SearchingCritic,
    has_many_alternatives,
    regress_critic,
)
from stopwise.methods.tuned.rewards import Martingales
from stopwise.policy.networks import BeliefSummary
from stopwise.policy.stopping import Stopping, stops, stops_in, stops_now
from stopwise.process.episodes import Action, Episodes, GoesOn, episodes_together, join, simulate, stopping_stage
from stopwise.process.state import DecisionProblem, State

_TRIAL_ITERATIONS = 5  # of a trial run, which shows whether a long one is needed
_CRITIC_STEPS_PER_ACTOR_STEP = 5

# How far episodes are simulated. The critic learns to stop from what going on would have brought.
_OVERRUN = 0.7  # the probability that an episode runs one more experiment where the policy would stop
_FULL_SHARE_DECAY = 0.5  # in each iteration, of the share of episodes that run to the horizon, which starts at 1
_LEAST_FULL_SHARE, _FULL_EVERY = 1 / 16, 4  # once it is down to this share, only every so many iterations have any
_MOST_OWN_STAGES, _STAGE_BINS = 32, 16  # over a longer horizon, neighbouring stages share an input

# Exploration. Temperatures are multiples of a typical experiment's gain.
_FIRST_EXPLORATION = 0.5  # at least, in the first iteration, whose episodes set the scales of the networks' inputs
_FULLY_EXPLORED_STAGES = 6  # longer episodes explore a smaller share of their designs
_COLDEST, _COLDEST_WITH_REWARDS = 0.01, 0.04
_OPENING_TEMPERATURE, _OPENING_SPREAD = 0.3, 5.0  # of the first design: the lowest at the start, and highest over that

# Targets and regression.
_TRACE, _TRACE_ON_PLATEAUS = 0.5, 0.8  # λ. Across a plateau, short returns would pile up the critic's errors
_RIDGE = 1e-4  # of the regression on the control variates
_ROWS_PER_CONTROL = 4  # a stage with fewer rows for each control variate does without them
_BASELINE_PRIOR_ROWS = 16  # a baseline moves only halfway to the mean of this many rows
_TINY = 1e-20
_ROWS_AT_ONCE = 4096
_SHARED_PULL = 0.02  # on all the actor's suggestions, which keeps those that are never nearest in use

# The choice of a search for training, and policy selection.
_PILOT_EPISODES = 16
_SELECTION_WORK = 6  # about as many iterations take as long as policy selection
_TOLERATED_LOSS = 0.08  # the share of the one-step gain that the cheaper search may miss
_SIGNIFICANT, _HIGHLY_SIGNIFICANT = 1.5, 3.0  # standard errors
_NOTICEABLE = 0.001  # a share of greedy's utility
_PLANNING = Lookahead(Chooser.CRITIC)
_LEANING = Lookahead(Chooser.CRITIC, greedy_weight=1.0)
_GREEDY_DESIGNS = Lookahead(Chooser.GREEDY_DESIGNS)
_GREEDY = Lookahead(Chooser.GREEDY)
# Among many alternatives, the largest of the critic's estimates is often just its largest error, so the
# KG* index (see `SearchingCritic`) has a say.
_AMONG_ALTERNATIVES = Lookahead(Chooser.CRITIC, greedy_weight=2.0)

_CRITIC_OPTIONS = "estimate", "stage_bins", "alternatives"  # which a checkpoint holds


@dataclass(frozen=True)
class Tuned(Method):
    """The settings. `conf/method/tuned.yaml` explains the supported ones."""

    longest_horizon = 500
    holds_rates = True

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
        if isinstance(decision_problem.goal, RatedDecision):
            return budget_under_rates(decision_problem)
        is_shared = self.shares_across_alternatives(decision_problem)
        iterations = budget.iterations(decision_problem, self.one_step_gain, is_shared)
        return iterations, budget.episodes(decision_problem, self.one_step_gain)

    def shares_across_alternatives(self, decision_problem: DecisionProblem) -> bool:
        return self.one_step_gain and has_many_alternatives(decision_problem)

    def learner(self, plan: Plan) -> Learner:
        if isinstance(plan.decision_problem.goal, RatedDecision):
            return RatesLearner(plan, self.learning_rate, self.critic_steps, self.batch_size)
        return TunedLearner(plan, self)


class _Choice(NamedTuple):
    """What exploration saw in B states. Each has a pair of designs: the one that was run, and the critic's best."""

    state: Tensor  # the network's encoding, [B, F]
    value_scale: Tensor  # [B]
    features: Tensor  # what the critic reads of each design, [B, 2, C]
    gain: Tensor  # expected from that one experiment, [B, 2]
    cost: Tensor  # [B, 2]
    moments: Tensor  # the first two of the posterior, [B, 2D]
    baseline: Tensor | None  # for the rewards of the later stages, if the problem has any, [B]
    martingales: Martingales | None
    expected: Tensor | None  # a finer estimate of the gain of the design that was run, if training uses one, [B]


class _Experience(NamedTuple):
    """The R states that some episodes passed through, episode by episode, [R, ...] each.

    The first five fields are those of `_Choice`, but that `gain` is the `credited` one, plus any baseline.
    """

    state: Tensor
    value_scale: Tensor
    features: Tensor
    gain: Tensor
    cost: Tensor
    reward: Tensor  # of stopping here
    forced: Tensor
    step_reward: Tensor
    controls: Tensor
    stage: Tensor
    was_run: Tensor  # whether the experiment was simulated, so that before the horizon the next row follows from it


class TunedLearner(Learner):
    designer: SearchingCritic

    def __init__(self, plan: Plan, method: Tuned) -> None:
        problem, is_summary = plan.decision_problem, isinstance(plan.network, BeliefSummary)
        designer = SearchingCritic(
            problem,
            plan.network,
            method.one_step_gain,
            stage_bins=_STAGE_BINS if is_summary and problem.horizon > _MOST_OWN_STAGES else None,
            alternatives=is_summary and method.shares_across_alternatives(problem),
        )
        designer.lookahead = _usual_lookahead(designer)
        super().__init__(plan, designer)
        self.method, self.objective, self.horizon = method, problem.objective, problem.horizon
        self.effort = _training_effort(problem)
        self.uses_expected_gains = method.one_step_gain and budget.learns_from_expected_gains(problem)
        usual_trace = _TRACE_ON_PLATEAUS if self.objective.has_plateaus and self.objective.has_gains else _TRACE
        self.trace = usual_trace if method.trace is None else method.trace
        self.own_optimizers = self._new_optimizers()
        self.closing_work = _SELECTION_WORK if method.validation else 0
        self.trial_iterations = _TRIAL_ITERATIONS if self._may_end_early() else 0

    def _new_optimizers(self) -> list[torch.optim.Optimizer]:
        parts = self.designer.critic, self.designer.actor
        return [torch.optim.Adam(part.parameters(), self.method.learning_rate, fused=True) for part in parts]

    def _may_end_early(self) -> bool:
        """Where one experiment can prepare another, good plans take long to find, and a trial run would miss them."""
        is_plain = self.stop_probability == 1 and self.method.validation and self.method.one_step_gain
        return self.plan.may_end_early and self.objective.returns_diminish and is_plain

    @property
    def progress(self) -> float:
        """Runs from 0 towards 1 over the trial run, and again over the remaining iterations."""
        trial = self.trial_iterations
        first, end = (0, trial) if self.iteration < trial else (trial, self.iterations)
        return (self.iteration - first) / (end - first)

    def iterate(self) -> dict[str, float]:
        for optimizer in self.own_optimizers:
            set_rate(optimizer, self.method.learning_rate * (1 + math.cos(math.pi * self.progress)) / 2)

        episodes = self.simulate(self.explore, goes_on=self.goes_on)
        latest = self.experience(episodes)
        if self.iteration == 0:
            self.designer.scale_state.fit(latest.state)
            self.designer.scale_candidate.fit(latest.features)
        self.replay = [*self.replay, latest._asdict()][-self.method.memory :]

        steps = self.method.critic_steps or budget.critic_steps(self.plan.decision_problem)
        critic_loss = self.fit_critic(_Experience(**join(self.replay, torch.cat, 0)), steps)
        actor_loss = self.fit_actor(latest, max(1, steps // _CRITIC_STEPS_PER_ACTOR_STEP))

        if self.method.validation and self.iteration + 1 in (self.trial_iterations, self.iterations):
            self.select_policy()
        metrics = self.summarise(episodes, stopping_stage(self.obeyed(stops_in(episodes, self.plan.stopping))))
        return metrics | {"exploration": self.exploration, "critic_loss": critic_loss, "actor_loss": actor_loss}

    @property
    def exploration(self) -> float:
        """The share of designs that are drawn at random. It falls by half over the training."""
        if self.designer.rewards and self.method.exploration:
            return 1.0  # Every choice weighs earning against learning, and a rival that is seldom run is misjudged.
        if self.iteration == 0:
            return max(_FIRST_EXPLORATION, self.method.exploration)
        share = self.method.exploration * min(1.0, _FULLY_EXPLORED_STAGES / self.horizon)
        return share * (1 - self.progress / 2)

    def explore(self, state: State) -> Action[_Choice]:
        """Boltzmann exploration among the search's candidates, by the Gumbel-max trick."""
        designer, greedy_weight = self.designer, _usual_lookahead(self.designer).greedy_weight
        inputs = designer.encode(state)
        candidates = designer.consider(state, inputs, self.effort, greedy_weight)
        score, best = candidates.score.max(1)

        # Temperatures are log-uniform, so that the close rivals of the best design get the most data.
        coldest = _COLDEST_WITH_REWARDS if designer.rewards else _COLDEST
        temperature = coldest ** torch.rand_like(score) * (torch.rand_like(score) < self.exploration)
        if state.stage == 0 and self.method.exploration and not designer.rewards:
            # The first design shapes all that follows, and a rival looks poor until its sequels have been learned
            # too. So every episode explores it, at a temperature that falls slowly.
            temperature = _OPENING_TEMPERATURE * _COLDEST**self.progress * _OPENING_SPREAD ** torch.rand_like(score)
        gumbel = -torch.empty_like(candidates.score).exponential_().clamp_(min=1e-9).log()
        value_scale = designer.value_scale(state, inputs).masked_fill(state.constraints.blocked, 0)
        temperature = temperature * value_scale * (1.0 if designer.rewards else self.objective.typical_gain_share)
        drawn = (candidates.score + temperature[:, None] * gumbel).argmax(1)

        pair = candidates.columns(torch.stack([drawn, best], 1))
        mean, variance = state.posteriors.mean, state.posteriors.covariance.diagonal(dim1=1, dim2=2)
        moments = torch.cat([mean, mean.square() + variance], 1)
        seen = inputs.state, value_scale, designer.features(state, inputs, pair), pair.gain, pair.cost, moments
        outlook, expected = inputs.rewards, self._expected_gain(state, pair) if self.uses_expected_gains else None
        choice = _Choice(*seen, outlook and outlook.baseline, outlook and outlook.martingales, expected)
        gain = score - greedy_weight * designer.myopic_score(state, inputs, pair)[:, 1]
        return Action(pair.design[:, 0], designer.floored(gain, pair.cost[:, 1]), choice)

    def _expected_gain(self, state: State, pair: Candidates) -> Tensor:
        """The search's own estimate is rough, and too high for having won. That of the first stage is fine already."""
        return (pair if state.is_shared else evaluate_design(state, pair.design[:, 0], TARGET_ACCURACY)).gain[:, 0]

    def goes_on(self, state: State, action: Action, places: Tensor) -> Tensor:
        """Whether to simulate one more experiment: while the policy goes on, and at random for a little longer.

        Some episodes run to the horizon, so that the critic finds gains that only a long run brings.
        """
        full_share = _FULL_SHARE_DECAY**self.iteration
        if full_share < _LEAST_FULL_SHARE:
            full_share = _LEAST_FULL_SHARE * (self.iteration % _FULL_EVERY == 0)
        if self.stop_probability < 1:  # the curriculum's forced continuation is worth what later stages bring
            full_share = 1.0
        overruns = (torch.rand_like(action.gain) < _OVERRUN) & (state.forced > STOP)
        is_full = places < full_share * min(self.plan.episodes, episodes_together(state.decision_problem))
        return ~stops_now(state, self.plan.stopping, action.gain) | overruns | is_full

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
        elif choice.expected is not None:
            # The estimates' mean error at each stage is put back, so that a bias in them cannot move the stops.
            counts = (episodes.stages < episodes.length[:, None]) & (choice.value_scale > 0)
            noise = (episodes.rise - choice.expected).where(counts, 0)
            step_reward = step_reward - noise + noise.sum(0) / counts.sum(0).clamp(min=1)
        choice = choice._replace(gain=self.designer.credited(choice.gain))
        if self.designer.rewards and choice.martingales and choice.baseline is not None:
            change, more_controls = self.designer.rewards.noise(choice.martingales)
            step_reward, controls = step_reward - change, torch.cat([controls, more_controls], -1)
            choice = choice._replace(gain=choice.gain + choice.baseline[..., None])
        stages, length = episodes.stages, episodes.length[:, None]
        fields = *choice[:5], episodes.known_reward, episodes.forced[:, :-1], step_reward, controls
        return _Experience(*(each[stages <= length] for each in (*fields, stages, stages < length)))

    @torch.no_grad()
    def lambda_returns(self, data: _Experience) -> Tensor:
        """The gain from continuing with each design that was run, less its stage's baseline, [R].

        It also refits the baselines, which are each stage's constant part of the remainder.
        """
        designer, baselines, value_scale = self.designer, self.designer.level, data.value_scale
        inputs = data.state, data.features, data.gain + data.cost, value_scale
        parts = zip(*(each.split(_ROWS_AT_ONCE) for each in inputs), strict=True)
        gains = torch.cat([designer.gain(designer.embed(state), *rest) for state, *rest in parts])
        run, best = (gains + (value_scale * baselines[data.stage])[:, None]).unbind(-1)

        # Temporal-difference errors. A curriculum's forced continuation is blended in here, and not in the data.
        floored = designer.floored(best, data.cost[:, 1])
        stopping = stops(self.plan.stopping, self.objective, floored, data.reward, data.stage, data.forced)
        going_on = (1 - self.stop_probability * stopping) * (data.forced > STOP)
        has_sequel = data.stage < self.horizon - 1
        errors = data.step_reward + has_sequel * (going_on * best).roll(-1) - run

        # Backward induction: each stage's mean error goes to its baseline, last stage first.
        # So values cross a long horizon in one iteration. `onward` is what a row adds to the return of the one before.
        returns, onward = gains[:, 0].clone(), errors.new_zeros(len(errors) + 1)
        by_stage = data.stage.argsort(stable=True).split(data.stage.bincount().tolist())
        for stage, visited in reversed(list(enumerate(by_stage))):
            rows = visited[data.was_run[visited]]
            scale, error = value_scale[rows], errors[rows]
            if self.method.control_variates:
                error = error - _explained(error, data.controls[rows], _inverse(scale))
            error = error + has_sequel[rows] * onward[rows + 1]
            shrinkage = len(rows) / (len(rows) + _BASELINE_PRIOR_ROWS)
            shift = shrinkage * error[scale > 0].sum() / scale.sum().clamp(min=_TINY)
            baselines[stage] += shift
            error = error - shift * scale
            returns[rows] += error
            onward[visited] = going_on[visited] * shift * value_scale[visited]
            onward[rows] += going_on[rows] * self.trace * error
        return returns

    def fit_critic(self, data: _Experience, steps: int) -> float:
        """Weighted least squares on the remainders, in multiples of each state's value scale."""
        designer, rows = self.designer, data.was_run.nonzero()[:, 0]
        targets = (self.lambda_returns(data) - data.gain[:, 0] - data.cost[:, 0]) * _inverse(data.value_scale)
        states, designs = designer.scale_state(data.state), designer.scale_candidate(data.features[:, 0])
        optimizer, batches = self.own_optimizers[0], rows[self._batches(len(rows), steps)]
        return float(regress_critic(designer.critic, optimizer, states, designs, targets, data.value_scale, batches))

    def fit_actor(self, data: _Experience, steps: int) -> float:
        """A winner-takes-all loss: the nearest suggestion is pulled towards the best design."""
        if not self.designer.has_actor:
            return 0.0
        _, optimizer = self.critic_and_actor_optimizers()
        best = data.features[:, 1:, : self.designer.dimensions]
        for batch in self._batches(len(best), steps):
            distance = (self.designer.suggest(data.state[batch]) - best[batch]).abs().sum(-1)
            loss = self.descend(optimizer, distance.amin(1).mean() + _SHARED_PULL * distance.mean())
        return float(loss)

    def _batches(self, rows: int, steps: int) -> Tensor:
        return torch.randint(rows, (steps, self.method.batch_size), device=self.device)

    def select_policy(self) -> None:
        """Settle how far the policy looks ahead. A trial run is the end, unless looking ahead has paid."""
        selection = PolicySelection(
            self.designer, self.plan.stopping, lambda act, goes_on: self.simulate(act, "validation", goes_on)
        )
        if self.iteration + 1 == self.iterations:
            self.designer.lookahead = selection.winner()
        elif selection.greedy_suffices():
            self.designer.lookahead, self.iterations = _GREEDY, self.trial_iterations
        else:
            self.designer.lookahead = _usual_lookahead(self.designer)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {name: getattr(self.designer, name) for name in _CRITIC_OPTIONS}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """A critic keeps the inputs that it began with."""
        snapshot = upgraded_tuned(snapshot)
        options = {name: snapshot[name] for name in _CRITIC_OPTIONS}
        problem, network = self.plan.decision_problem, self.plan.network
        self.designer = SearchingCritic(problem, network, self.method.one_step_gain, **options)
        self.own_optimizers = self._new_optimizers()
        super().restore(snapshot)


def _usual_lookahead(designer: SearchingCritic) -> Lookahead:
    """The one that training follows, and that is kept unless another beats it.

    KG* assumes Gaussian readings. With discrete ones, it often favours a design that cannot change the choice.
    """
    is_continuous = not designer.decision_problem.model.discrete_outcomes
    return _AMONG_ALTERNATIVES if designer.alternatives and is_continuous else _PLANNING


def _inverse(value_scale: Tensor) -> Tensor:
    """The weights of squared errors. Those are smaller where less is at stake, and do not matter where nothing is."""
    return value_scale.reciprocal().where(value_scale > 0, 0)


def _explained(errors: Tensor, controls: Tensor, weights: Tensor) -> Tensor:
    """The part of the errors [R] that control variates [R, J] account for, by weighted ridge regression."""
    if len(errors) < _ROWS_PER_CONTROL * controls.shape[1]:
        return torch.zeros_like(errors)
    weighted = (controls * weights[:, None]).T
    gram = weighted @ controls + _RIDGE * len(errors) * torch.eye(controls.shape[1], device=errors.device)
    return controls @ torch.linalg.solve(gram, weighted @ (errors - errors.mean()))


def _training_effort(decision_problem: DecisionProblem) -> Effort:
    """The cheapest search, unless a pilot run shows that it misses the good designs."""
    if is_exhaustive(decision_problem.model.designs) or is_tabulated(decision_problem):
        return TRAINING_SEARCH  # It then screens the whole space anyway.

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
        run: Callable[[Callable[[State], Action[Tensor]], GoesOn], Episodes[Tensor]],
    ) -> None:
        self.designer, self.stopping, self.objective = designer, stopping, designer.decision_problem.objective
        self.utilities: dict[Lookahead, Tensor] = {}
        self.usual = _usual_lookahead(designer)
        has_choice = designer.decision_problem.model.designs.count > 1  # If not, the three run the same episodes.
        for lookahead in self.usual, _LEANING, _GREEDY_DESIGNS:
            designer.lookahead = lookahead
            if has_choice or not self.utilities:
                episodes = run(self._act, self._goes_on)
            self.utilities[lookahead] = self._utility(episodes, episodes.gain)
        self.utilities[_GREEDY] = self._utility(episodes, episodes.record)  # the same designs, with greedy's stops

    def _act(self, state: State) -> Action[Tensor]:
        """The designer's action, whose record is its experiment's expected gain net of cost."""
        accuracy = GREEDY_ACCURACY if self.objective.has_plateaus else FINALIST_ACCURACY
        proposal, rows = self.designer.propose(state), state.rows[: 1 if state.is_shared else None]
        net = AcquisitionFunction(state, rows, accuracy)(proposal.design[rows, None]).net[:, 0].expand(len(state))
        gain = torch.maximum(proposal.gain, net) if self.objective.gain_is_floor else proposal.gain
        return Action(proposal.design, gain, net)

    def _goes_on(self, state: State, action: Action[Tensor], places: Tensor) -> Tensor:
        """Greedy's stops are read off the same episodes, so one ends when both rules would stop."""
        return ~(stops_now(state, self.stopping, action.gain) & stops_now(state, self.stopping, action.record))

    def _utility(self, episodes: Episodes[Tensor], gain: Tensor) -> Tensor:
        stage = stopping_stage(stops_in(episodes, self.stopping, gain))
        steps = episodes.record if self.objective.gain_is_floor else episodes.step_reward
        return (steps * (episodes.stages < stage[:, None])).sum(1)

    def _is_ahead(self, first: Lookahead, second: Lookahead, errors: float = _SIGNIFICANT) -> bool:
        lead = self.utilities[first] - self.utilities[second]
        return bool(lead.mean() > errors * lead.std() / math.sqrt(len(lead)))

    def winner(self) -> Lookahead:
        """Under goals with noisy utilities, the policy that usually wins stays unless it is clearly beaten."""
        planner = _LEANING if self._is_ahead(_LEANING, self.usual) else self.usual
        leader = max(_GREEDY, _GREEDY_DESIGNS, planner, key=lambda each: float(self.utilities[each].mean()))
        if self.objective.has_plateaus or self.designer.rewards:
            return leader if self._is_ahead(leader, self.usual, _HIGHLY_SIGNIFICANT) else self.usual
        if not self.objective.gain_is_floor:
            return leader if self._is_ahead(leader, _GREEDY_DESIGNS) else _GREEDY_DESIGNS
        return leader

    def greedy_suffices(self) -> bool:
        """Whether greedy earns something, and no rival earns significantly and noticeably more."""
        greedy = float(self.utilities[_GREEDY].mean())
        rivals = [each for each, utility in self.utilities.items() if utility.mean() > (1 + _NOTICEABLE) * greedy]
        return greedy > 0 and not any(self._is_ahead(each, _GREEDY) for each in rivals)
