"""The default method's networks and policy: a critic of the gain from continuing, which a search maximises."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from stopwise._compat.estimators import OLD_ESTIMATORS
from stopwise.acquisition.function import AcquisitionFunction, Candidates, Score, evaluate_design
from stopwise.acquisition.presets import DEPLOYMENT_SEARCH, SCREENING_ACCURACY, Effort
from stopwise.acquisition.repeats import REPEATS, has_moments, repeated_gains
from stopwise.acquisition.search import is_exhaustive, search
from stopwise.goals.decision import Decision, has_final_rule
from stopwise.methods.tuned.rewards import RewardBaseline, RewardOutlook
from stopwise.model.rewards import has_rewards
from stopwise.policy.designers import Designer, Greedy, Proposal
from stopwise.policy.networks import BeliefSummary, Network, Standardise, one_hot_stage
from stopwise.process.state import DecisionProblem, State

_SUGGESTIONS = 3  # the actor gives several designs, since the best one jumps as the posterior changes
_WIDTH = 64  # of the layers that run once for each candidate
_LEAST_GAIN = 1e-15  # so small that only a free experiment is worth running for it

# Ranking and selection.
_FEWEST_ALTERNATIVES = 4  # actions. One of them may be a known default, with no design or parameter of its own
_FEWEST_IF_DISCRETE = 8  # actions. With fewer and discrete outcomes, a critic that sees each parameter does better
_MOST_ALTERNATIVES = 256  # designs
_BEST_ALTERNATIVES = 6  # whose myopic scores describe the state
_SMALL_GAIN = 0.003  # the share of the value scale below which the inputs no longer tell gains apart

# The gradient before an activation, from the gradient after it, its input and its output.
_BACKWARD: dict[type[nn.Module], Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    nn.ReLU: lambda gradient, before, after: torch.ops.aten.threshold_backward(gradient, after, 0),
    nn.SiLU: lambda gradient, before, after: torch.ops.aten.silu_backward(gradient, before),
    nn.Tanh: lambda gradient, before, after: torch.ops.aten.tanh_backward(gradient, after),
}


class Chooser(Enum):
    """Who chooses the designs and the stops. The values are those that a saved policy holds."""

    CRITIC = 0.0
    GREEDY_DESIGNS = 10.0  # the critic still chooses when to stop
    GREEDY = 100.0


class Lookahead(NamedTuple):
    """How far a policy relies on its critic."""

    chooser: Chooser
    greedy_weight: float = 0.0  # the extra weight of the myopic score, when the critic chooses a design


class Critic(nn.Module):
    """The remainder: what continuing with a design is worth beyond its cost and its estimated one-step gain."""

    def __init__(self, network: Network, inputs: int, candidate_inputs: int) -> None:
        super().__init__()
        self.state = network.layers(inputs, _WIDTH + 1)
        self.candidate = nn.Linear(candidate_inputs, _WIDTH, bias=False)
        self.joint = nn.Sequential(
            network.activation(), nn.Linear(_WIDTH, _WIDTH), network.activation(), nn.Linear(_WIDTH, 1)
        )
        for parameter in self.joint[-1].parameters():  # so that the untrained policy is the greedy one
            nn.init.zeros_(parameter)

    def forward(self, embedded: Tensor, candidates: Tensor) -> Tensor:
        """Remainders [B, C], from `self.state`'s output [B, ...] and the candidates' inputs [B, C, ...]."""
        return embedded[:, :1] + self.joint(self.candidate(candidates).add_(embedded[:, None, 1:]))[..., 0]


class Inputs(NamedTuple):
    """What the networks see of B states."""

    state: Tensor  # [B, F]
    repeats: Tensor | None = None  # among many alternatives: the gain of repeating each design, [B, designs, K]
    rewards: RewardOutlook | None = None


class SearchingCritic(Designer):
    """Continuing with design ξ in state s gains cost(ξ) + one-step gain(s, ξ) + value scale(s) × remainder(s, ξ).

    Only the remainder is learned. The policy searches for the design that gains most, starting also from the
    actor's suggestions. With rewards, a baseline for those of the later stages is added too: see `RewardBaseline`.

    Args:
        one_step_gain: whether to estimate that term. If not, the remainder has to include it.
        estimate: the version of the estimator that the critic was trained on.
        stage_bins: the number of inputs that tell the stage, if fewer than the stages.
        alternatives: whether the critic treats the designs as interchangeable alternatives. It then sees neither which
            design nor which parameter it is looking at, so what it learns about one holds for all. It sees the gain of
            several repeats instead, and the myopic score of a design is KG*: its best net gain for each repeat.
    """

    searches = True
    level: Tensor  # each stage's baseline, the constant part of the remainder
    myopia: Tensor  # the `lookahead`, as one number

    def __init__(
        self,
        decision_problem: DecisionProblem,
        network: Network,
        one_step_gain: bool = True,
        estimate: int = 4,
        stage_bins: int | None = None,
        alternatives: bool = False,
    ) -> None:
        super().__init__(decision_problem)
        self.network, self.one_step_gain = network, one_step_gain
        self.sees_pending = not decision_problem.timing.is_immediate
        self.stage_bins, self.alternatives = stage_bins, alternatives
        self.estimate, self.estimator = estimate, OLD_ESTIMATORS.get(estimate)
        self.dimensions = decision_problem.model.designs.size
        self.rewards = RewardBaseline(decision_problem) if has_rewards(decision_problem.model) else None
        start, middle = State(decision_problem, 1, seed=0), self.from_unit(torch.zeros(1, self.dimensions))
        example = evaluate_design(start, middle, SCREENING_ACCURACY if one_step_gain else None)
        inputs = self.encode(start)
        state_size, design_size = inputs.state.shape[1], self.features(start, inputs, example).shape[-1]
        self.scale_state, self.scale_candidate = Standardise(state_size), Standardise(design_size)
        self.actor = network.layers(state_size, _SUGGESTIONS * self.dimensions)
        self.critic = Critic(network, state_size, design_size)
        self.register_buffer("level", torch.zeros(decision_problem.horizon))
        self.register_buffer("myopia", torch.zeros(()))

    @property
    def lookahead(self) -> Lookahead:
        stored = float(self.myopia)
        chooser = next(each for each in reversed(Chooser) if each.value <= stored)
        return Lookahead(chooser, stored - chooser.value)

    @lookahead.setter
    def lookahead(self, lookahead: Lookahead) -> None:
        self.myopia.fill_(lookahead.chooser.value + lookahead.greedy_weight)

    @property
    def has_actor(self) -> bool:
        """Whether the search has any use for suggestions."""
        return not (self.alternatives or is_exhaustive(self.decision_problem.model.designs))

    @property
    def is_greedy(self) -> bool:
        is_plain = self.decision_problem.objective.gain_is_floor and not self.sees_pending
        return is_plain and self.lookahead.chooser is Chooser.GREEDY

    def _is_greedy_in(self, state: State) -> bool:
        """With nothing to follow, greedy is best."""
        return state.stage == state.horizon - 1 and state.objective.gain_is_floor and self.one_step_gain

    def gains(self, state: State, designs: Tensor) -> Tensor:
        if not self.sees_pending or self.lookahead.chooser is not Chooser.CRITIC or self._is_greedy_in(state):
            return super().gains(state, designs)
        score = self._score(state, self.encode(state), self.lookahead.greedy_weight)
        accuracy = DEPLOYMENT_SEARCH.accuracy if self.one_step_gain else None
        return AcquisitionFunction(state, state.rows, accuracy, score, self.estimator)(designs).score

    def propose(self, state: State) -> Proposal:
        if self._is_greedy_in(state):
            return Greedy(self.decision_problem).propose(state)
        inputs, (chooser, greedy_weight) = self.encode(state), self.lookahead
        if chooser is not Chooser.CRITIC:
            return self._with_greedy_design(state, inputs, chooser)
        best = self.consider(state, inputs, DEPLOYMENT_SEARCH, greedy_weight).best()
        gain = best.score - greedy_weight * self.myopic_score(state, inputs, best)
        return Proposal(best.design[:, 0], self.floored(gain, best.cost)[:, 0])

    def floored(self, gain: Tensor, cost: Tensor) -> Tensor:
        """A policy can always stop after one more experiment, so going on loses at most its cost, with any reward.

        Under a final rule the payoff may fall too, so there is no such floor.
        """
        return gain if has_final_rule(self.decision_problem.objective) else torch.maximum(gain, cost + _LEAST_GAIN)

    def credited(self, one_step: Tensor) -> Tensor:
        """The part of a one-step gain that is not left to the remainder.

        A loss under a final rule is often won back later. A remainder that had to cancel it would advise going on
        whenever it overshot.
        """
        return one_step.clamp(min=0) if has_final_rule(self.decision_problem.objective) else one_step

    def _with_greedy_design(self, state: State, inputs: Inputs, chooser: Chooser) -> Proposal:
        """Greedy's design, with the critic's gain from continuing where that is the higher."""
        greedy, score = Greedy(self.decision_problem).propose(state), self._score(state, inputs, 0.0)
        accuracy = DEPLOYMENT_SEARCH.accuracy if self.one_step_gain else None
        gain = evaluate_design(state, greedy.design, accuracy, score, self.estimator).score[:, 0]
        if state.objective.gain_is_floor:
            gain = torch.maximum(gain, greedy.gain)
        if chooser is Chooser.GREEDY:
            gain = gain.where(greedy.gain > 0, greedy.gain)
        return Proposal(greedy.design, gain)

    def consider(self, state: State, inputs: Inputs, effort: Effort, greedy_weight: float = 0.0) -> Candidates:
        """Search for designs, scored by the gain from continuing plus `greedy_weight` times their myopic score."""
        effort = effort if self.one_step_gain else replace(effort, accuracy=None, pool=0)
        suggestions = self.from_unit(self.suggest(inputs.state).clamp(-1, 1)) if self.has_actor else None
        return search(state, effort, None, self._score(state, inputs, greedy_weight), suggestions, self.estimator)

    def _score(self, state: State, inputs: Inputs, greedy_weight: float) -> Score:
        embedded, baseline = self.embed(inputs.state), self.level[state.stage]
        value_scales = self.value_scale(state, inputs)

        def score(candidates: Candidates, rows: Tensor) -> Tensor:
            value_scale, features = value_scales[rows], self.features(state, inputs, candidates, rows)
            net = self.credited(candidates.gain) + candidates.cost
            gain = self.gain(embedded[rows], features, net, value_scale) + value_scale[:, None] * baseline
            if inputs.rewards:
                gain = gain + inputs.rewards.baseline[rows, None]
            return gain + greedy_weight * self.myopic_score(state, inputs, candidates, rows)

        return score

    def value_scale(self, state: State, inputs: Inputs) -> Tensor:
        """The order of the remainder, [B]."""
        return state.terminal.value_scale + (inputs.rewards.value_scale if inputs.rewards else 0)

    def myopic_score(
        self, state: State, inputs: Inputs, candidates: Candidates, rows: Tensor | slice = slice(None)
    ) -> Tensor:
        """What the candidates are worth without the critic, [B, C]."""
        if inputs.repeats is None:
            return candidates.net
        return _per_repeat(_of_designs(state, inputs.repeats[rows], candidates.design)) + candidates.cost

    def encode(self, state: State) -> Inputs:
        inputs = self._with_pending(state)
        if not self.rewards:
            return inputs
        outlook = self.rewards.outlook(state)
        return Inputs(torch.cat([inputs.state, outlook.features], 1), rewards=outlook)

    def _with_pending(self, state: State) -> Inputs:
        """A critic that sees pending experiments reads the state as it is, and as it is expected to be after them."""
        now = later = self._encoded(state)
        if not self.sees_pending:
            return now
        if state.pending:
            fantasies = state.fantasies()
            imagined, repeats, _ = self._encoded(fantasies.states)
            later = Inputs(fantasies.mean(imagined), None if repeats is None else fantasies.mean(repeats))
        # The stage's own columns come first, and need no repeating.
        return Inputs(torch.cat([now.state, later.state[:, self.stage_bins or state.horizon :]], 1), later.repeats)

    def _encoded(self, state: State) -> Inputs:
        if self.alternatives:
            return _among_alternatives(state, self.stage_bins)
        if self.stage_bins and isinstance(self.network, BeliefSummary):
            return Inputs(self.network.encode(state, self.stage_bins))
        return Inputs(self.network.encode(state))

    def suggest(self, encoded: Tensor) -> Tensor:
        """The actor's designs, [B, suggestions, d]. They may overshoot the bounds, and the search clips them."""
        return self.actor(self.scale_state(encoded)).unflatten(1, (_SUGGESTIONS, self.dimensions))

    def embed(self, encoded: Tensor) -> Tensor:
        """The part of the critic that all of a state's candidates share."""
        return self.critic.state(self.scale_state(encoded))

    def features(
        self, state: State, inputs: Inputs, candidates: Candidates, rows: Tensor | slice = slice(None)
    ) -> Tensor:
        """The critic's inputs [B, C, ...]: the unit design, the physical state after it, the hints and the gain.

        Among alternatives, the gains of repeats take the place of the first two.
        """
        model, estimates = state.model, [candidates.hints, candidates.gain[..., None]]
        if inputs.repeats is not None:
            repeats = _of_designs(state, inputs.repeats[rows], candidates.design)
            return torch.cat([_compressed(repeats, state.terminal.value_scale[rows, None, None]), *estimates], -1)
        if self.rewards and inputs.rewards:
            estimates.append(self.rewards.design_features(inputs.rewards, candidates, rows))
        after = model.advance(state.physical[rows, None], candidates.design, state.stage).float()
        if state.constraints.exist:
            after = after.masked_fill(state.constraints.blocked[rows, None, None], 0)
        return torch.cat([model.designs.to_unit(candidates.design), after, *estimates], -1)

    def gain(self, embedded: Tensor, features: Tensor, net: Tensor, value_scale: Tensor) -> Tensor:
        """The gain from continuing with each candidate, less the stage's baseline, [B, C]."""
        return net + value_scale[:, None] * self.critic(embedded, self.scale_candidate(features))


def has_many_alternatives(decision_problem: DecisionProblem) -> bool:
    """Whether this is ranking and selection: many actions, and a short list of designs that can each be repeated."""
    model, objective = decision_problem.model, decision_problem.objective
    fewest = _FEWEST_IF_DISCRETE if model.discrete_outcomes else _FEWEST_ALTERNATIVES
    if not isinstance(objective, Decision) or len(objective.actions) < fewest or model.state_names:
        return False
    if objective.rule:  # KG* assumes that each action's payoff is a fixed function of the parameters.
        return False
    if has_rewards(model):  # It also knows nothing of what the repeats would earn.
        return False
    start = State(decision_problem, 1, seed=0)
    is_list = _FEWEST_ALTERNATIVES - 1 <= model.designs.count <= _MOST_ALTERNATIVES and not start.constraints.exist
    return is_list and model.parameters.size >= _FEWEST_ALTERNATIVES - 1 and has_moments(start)


def _among_alternatives(state: State, stage_bins: int | None) -> Inputs:
    """A description of the state that stays the same when the alternatives are relabelled."""
    designs = state.model.designs.every(state.model.dtype).to(state.spent.device)
    repeats, value_scale = repeated_gains(state, designs), state.terminal.value_scale[:, None]
    cost = state.decision_problem.price(designs.expand(len(state), -1, -1), state.physical[:, None], state.stage)
    scores = (_per_repeat(repeats) + cost).topk(min(_BEST_ALTERNATIVES, len(designs))).values
    worth = (repeats + cost[..., None] * repeats.new_tensor(REPEATS)).amax(-1).clamp(min=0)  # of each one by itself
    amounts = torch.cat([scores, worth.amax(1, keepdim=True), worth.sum(1, keepdim=True)], 1)
    stage = torch.full_like(value_scale, state.stage / state.horizon)
    parts = one_hot_stage(state, stage_bins), stage, state.physical.float(), state.terminal.features
    return Inputs(torch.cat([*parts, _compressed(amounts, value_scale)], 1), repeats)


def _of_designs(state: State, repeats: Tensor, designs: Tensor) -> Tensor:
    """The entries of `repeats` [B, all designs, K] for the designs [B, C, d], [B, C, K]."""
    space, places = state.model.designs, designs.new_zeros(designs.shape[:2], dtype=torch.long)
    for name, count in zip(space.names, space.choice_counts, strict=True):
        places = places * count + space.places(name, designs)
    return repeats.take_along_dim(places[..., None], 1)


def _per_repeat(repeats: Tensor) -> Tensor:
    """The best gain for each repeat [...], from the gains of all the `REPEATS` [..., K]."""
    return (repeats / repeats.new_tensor(REPEATS)).amax(-1)


def _compressed(gains: Tensor, value_scale: Tensor) -> Tensor:
    """Gains on a scale that is linear near 0, and logarithmic where they are large."""
    return (gains / (_SMALL_GAIN * value_scale)).asinh()


class _Stack:
    """Linear layers and activations, which remember their last pass. Their `grad`s must exist, and are overwritten."""

    def __init__(self, *layers: nn.Module) -> None:
        self.layers = [(each, dict(each.named_parameters())) for each in layers]

    def forward(self, inputs: Tensor) -> Tensor:
        self.values = [inputs]
        for layer, _ in self.layers:
            self.values.append(layer.forward(self.values[-1]))
        return self.values[-1]

    def backward(self, gradient: Tensor) -> Tensor:
        """Returns the gradient of the inputs, except that a linear first layer is not passed back through."""
        for depth, (layer, parameters) in reversed(list(enumerate(self.layers))):
            if not parameters:
                gradient = _BACKWARD[type(layer)](gradient, self.values[depth], self.values[depth + 1])
                continue
            torch.mm(gradient.T, self.values[depth], out=parameters["weight"].grad)
            if "bias" in parameters:
                torch.sum(gradient, 0, out=parameters["bias"].grad)
            if depth:
                gradient = gradient @ parameters["weight"]
        return gradient


@torch.no_grad()
def regress_critic(
    critic: Critic,
    optimizer: torch.optim.Optimizer,
    states: Tensor,
    candidates: Tensor,
    targets: Tensor,
    weights: Tensor,
    batches: Tensor,
) -> Tensor:
    """One step down the weighted squared error for each row of indices in `batches`. Returns the error's mean.

    The backward pass is written out, since a training takes thousands of steps on a network so small that autograd's
    bookkeeping would be much of their time. `benchmarks/speed.py` compares the two.
    """
    state, candidate, joint = _Stack(*critic.state), _Stack(critic.candidate), _Stack(*critic.joint)
    for parameter in critic.parameters():
        parameter.grad = torch.empty_like(parameter)
    total = targets.new_zeros(())
    for batch in batches:
        embedded = state.forward(states.index_select(0, batch))
        mixed = candidate.forward(candidates.index_select(0, batch)) + embedded[:, 1:]
        error = (embedded[:, :1] + joint.forward(mixed))[:, 0] - targets.index_select(0, batch)
        weighted = error * weights.index_select(0, batch)
        total += weighted @ error
        of_output = weighted[:, None] * (2 / len(batch))
        of_mixed = joint.backward(of_output)
        candidate.backward(of_mixed)
        state.backward(torch.cat([of_output, of_mixed], 1))
        optimizer.step()
    return total / batches.numel()
