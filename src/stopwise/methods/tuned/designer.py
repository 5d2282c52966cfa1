"""The tuned method's policy: a critic of the gain from continuing, searched over candidate designs."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from stopwise._compat.estimators import OLD_ESTIMATORS
from stopwise.acquisition.function import Candidates, Score, evaluate_design
from stopwise.acquisition.presets import DEPLOYMENT_SEARCH, SCREENING_ACCURACY, Effort
from stopwise.acquisition.search import search
from stopwise.policy.designers import Designer, Greedy
from stopwise.policy.networks import Network, Standardise
from stopwise.process.episodes import Proposal
from stopwise.process.state import DecisionProblem, State

_SUGGESTIONS = 3  # the actor gives several designs, since the best one jumps as the posterior changes
_WIDTH = 64  # of the layers that run once for each candidate
_BARELY = 1e-15  # a gain that only a free experiment can be worth running for
GREEDY_DESIGNS = 10.0  # the myopia from which greedy chooses the designs, and the critic only when to stop
GREEDY_STOPS = 100.0  # and that from which greedy chooses both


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


class SearchingCritic(Designer):
    """Continuing with design ξ gains c(ξ) + one-step gain(ξ) + headroom(s) × remainder(s, ξ).

    Only the remainder is learned.

    With `one_step_gain` off, that estimate is 0 and the remainder is all there is. `estimate` is the version of the
    estimate that it was trained on.
    """

    searches = True
    level: Tensor
    myopia: Tensor

    def __init__(
        self, decision_problem: DecisionProblem, network: Network, one_step_gain: bool = True, estimate: int = 3
    ) -> None:
        super().__init__(decision_problem)
        self.network, self.one_step_gain = network, one_step_gain
        self.estimate, self.estimator = estimate, OLD_ESTIMATORS.get(estimate)
        self.dimensions = decision_problem.model.designs.size
        start, middle = State(decision_problem, 1, seed=0), self.from_unit(torch.zeros(1, self.dimensions))
        inputs = network.size(decision_problem)
        columns = self.features(
            start, evaluate_design(start, middle, SCREENING_ACCURACY if one_step_gain else None)
        ).shape[-1]
        self.scale_state, self.scale_candidate = Standardise(inputs), Standardise(columns)
        self.actor = network.layers(inputs, _SUGGESTIONS * self.dimensions)
        self.critic = Critic(network, inputs, columns)
        self.register_buffer(
            "level", torch.zeros(decision_problem.horizon)
        )  # each stage's constant part of the remainder
        self.register_buffer("myopia", torch.zeros(()))  # extra weight of the one-step net gain in choosing a design

    @property
    def is_greedy(self) -> bool:
        return self.decision_problem.objective.gain_is_floor and float(self.myopia) >= GREEDY_STOPS

    def suggest(self, encoded: Tensor) -> Tensor:
        """The actor's designs, [B, suggestions, d]. They may overshoot the bounds, and the search clips them."""
        return self.actor(self.scale_state(encoded)).unflatten(1, (_SUGGESTIONS, self.dimensions))

    def embed(self, encoded: Tensor) -> Tensor:
        return self.critic.state(self.scale_state(encoded))

    def features(self, state: State, candidates: Candidates, rows: Tensor | slice = slice(None)) -> Tensor:
        """What the critic reads, [B, C, ...]: the unit design, the state after it, the hints and the one-step gain."""
        model = self.decision_problem.model
        after = model.advance(state.physical[rows, None], candidates.design, state.stage).float()
        if state.constraints.exist:
            after = after.masked_fill(state.constraints.blocked[rows, None, None], 0)
        return torch.cat(
            [model.designs.to_unit(candidates.design), after, candidates.hints, candidates.gain[..., None]], -1
        )

    def gain(self, embedded: Tensor, features: Tensor, cost: Tensor, value_scale: Tensor) -> Tensor:
        """The gain from continuing with each candidate, less the stage's level, [B, C]."""
        return cost + features[..., -1] + value_scale[:, None] * self.critic(embedded, self.scale_candidate(features))

    def _scorer(self, state: State, encoded: Tensor, myopia: float) -> Score:
        embedded, level = self.embed(encoded), self.level[state.stage]

        def score(candidates: Candidates, rows: Tensor) -> Tensor:
            value_scale = state.terminal.value_scale[rows]
            gain = self.gain(embedded[rows], self.features(state, candidates, rows), candidates.cost, value_scale)
            return gain + value_scale[:, None] * level + myopia * candidates.net

        return score

    def consider(self, state: State, encoded: Tensor, effort: Effort, myopia: float = 0.0) -> Candidates:
        """Designs scored by the gain from continuing with them, plus `myopia` times their one-step net gain."""
        effort = effort if self.one_step_gain else replace(effort, accuracy=None, pool=0)
        suggestions = self.from_unit(self.suggest(encoded).clamp(-1, 1))
        return search(state, effort, None, self._scorer(state, encoded, myopia), suggestions, self.estimator)

    def propose(self, state: State) -> Proposal:
        last, floor = state.stage == self.decision_problem.horizon - 1, self.decision_problem.objective.gain_is_floor
        if last and floor and self.one_step_gain:  # with nothing to follow, greedy is best
            return Greedy(self.decision_problem).propose(state)
        encoded, myopia = self.network.encode(state), float(self.myopia)
        if myopia >= GREEDY_DESIGNS:
            return self._after_greedy(state, encoded, heed_its_stops=myopia >= GREEDY_STOPS)
        best = self.consider(state, encoded, DEPLOYMENT_SEARCH, myopia).best()
        return Proposal(best.design[:, 0], at_least_cost(best.score - myopia * best.net, best.cost)[:, 0])

    def _after_greedy(self, state: State, encoded: Tensor, heed_its_stops: bool) -> Proposal:
        """Greedy's design, with the critic's value of going on where that is the higher."""
        greedy, score = Greedy(self.decision_problem).propose(state), self._scorer(state, encoded, 0.0)
        accuracy = DEPLOYMENT_SEARCH.accuracy if self.one_step_gain else None
        own = evaluate_design(state, greedy.design, accuracy, score, self.estimator).score[:, 0]
        gain = torch.maximum(own, greedy.gain) if self.decision_problem.objective.gain_is_floor else own
        return Proposal(greedy.design, gain.where(greedy.gain > 0, greedy.gain) if heed_its_stops else gain)


def at_least_cost(gain: Tensor, cost: Tensor) -> Tensor:
    """One more experiment and then stopping is always open, so a free experiment is never worth less than nothing."""
    return torch.maximum(gain, cost + _BARELY)


# The default method's least-squares steps on its critic, with the backward pass written out.
#
# It takes thousands of them, on a network so small that bookkeeping is much of their time. `benchmarks/speed.py` sets
# them beside autograd under Lightning, which every other update uses.


# The gradient before an activation, from the gradient after it, its input and its output.
_BACKWARD: dict[type[nn.Module], Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    nn.ReLU: lambda gradient, before, after: torch.ops.aten.threshold_backward(gradient, after, 0),
    nn.SiLU: lambda gradient, before, after: torch.ops.aten.silu_backward(gradient, before),
    nn.Tanh: lambda gradient, before, after: torch.ops.aten.tanh_backward(gradient, after),
}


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
    updater: torch.optim.Optimizer,
    states: Tensor,
    candidates: Tensor,
    targets: Tensor,
    weights: Tensor,
    batches: Tensor,
) -> Tensor:
    """A step down the weighted squared error for each row of indices in `batches`. Returns its mean over the steps."""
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
        updater.step()
    return total / batches.numel()
