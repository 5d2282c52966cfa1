"""The default method's policy under error rates: a critic of the Lagrangian's gain from continuing.

The multipliers reach the critic only as each rate's stake, which is its multiplier times its truth's likelihood ratio.
A change of a multiplier thus looks like a change in the evidence, and what the critic has learned stays true.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from stopwise._utils.randomness import even_points
from stopwise.goals.decision import DecisionValue
from stopwise.goals.rates import RatedDecision
from stopwise.model.constraints import DesignConstraints
from stopwise.model.rewards import has_rewards
from stopwise.model.safety import has_risk_limit
from stopwise.model.spaces import DesignSpace
from stopwise.policy.designers import Designer, Proposal
from stopwise.policy.networks import BeliefSummary, Network, Standardise
from stopwise.policy.protocol import as_planned
from stopwise.process.rewards import Moments, PosteriorRewards
from stopwise.process.risk import RiskSample
from stopwise.process.state import DecisionProblem, State

_WIDTH = 48  # of the critic's hidden layers. Calibration calls it millions of times
_RANK = 12  # of the interaction between a state and a design
_STAGE_BINS = 16
_MOST_LISTED, _ALONG_ONE_AXIS, _SPREAD = 256, 65, 192  # candidates: a whole finite space, one axis, or several axes
_MOST_ONE_HOT = 16  # A choice with more options is described only by its unit coordinate.
_REWARD_DRAWS = 64
_LARGEST_LOG_RATIO = 30.0  # Stronger evidence looks the same to the critic.
_LEAST_SHARE = 1e-6  # So does a smaller share of the stakes.
_CLOSE_CALL = 0.02  # Below this share of the value scale, the critic's inputs are linear in an action's shortfall.
_DIFFERENCE = 0.1  # The step in a log multiplier over which the gain's slope is taken.


class Evidence(NamedTuple):
    """All that the final action depends on in B states."""

    log_ratios: Tensor  # of each truth's likelihood to the prior's, [B, T]
    shortfalls: Tensor  # how much less each action is expected to pay than the best, [B, A]
    best: Tensor  # the best expected payoff, [B]
    information_value: Tensor  # what perfect information would add to that, [B]

    @classmethod
    def of(cls, state: State) -> "Evidence":
        objective, terminal = state.objective, state.terminal
        assert isinstance(objective, RatedDecision) and isinstance(terminal, DecisionValue)
        log_ratios = objective.log_ratios(state.posteriors, state.history).float()
        best = terminal.means.amax(1)
        return cls(log_ratios, best[:, None] - terminal.means, best, terminal.value_scale)

    def rows(self, rows: Tensor) -> "Evidence":
        return Evidence(*(part[rows] for part in self))

    @property
    def ratios(self) -> Tensor:
        return self.log_ratios.clamp(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO).exp()


class Appraisal(NamedTuple):
    """What the critic makes of B states. Values are in the objective's unit."""

    inputs: Tensor  # all but the multipliers' part, [B, F]
    evidence: Evidence
    immediate: Tensor  # each candidate's cost and expected reward, [B, C]
    gains: Tensor  # from continuing with each candidate, and -∞ for a forbidden one, [B, C]
    value_scale: Tensor  # the most that continuing could bring, [B]
    constraints: DesignConstraints


class LagrangianCritic(Designer):
    """Continuing with design ξ in state s gains cost(ξ) + reward(s, ξ) + value scale(s) × share(s, ξ).

    The value scale is the least loss among the final actions, which is all that more readings could save. The share is
    learned. The candidates are a fixed table of designs.

    Attributes:
        scale: the order of the utility that is at stake, in the objective's unit.
        best_reward: the order of the most that one experiment can earn, or 0.
        design_multipliers: the log multipliers by which designs are chosen, in the objective's unit, [R]. They are
            those of training, so that calibration changes only the stops and the final actions.
        log_multipliers: those by which the critic values going on, [R].
        shifts: what the last step of calibration adds to those. The stops follow them to first order, [R].
    """

    sees_pending = True
    scale: Tensor
    best_reward: Tensor
    design_multipliers: Tensor
    log_multipliers: Tensor
    shifts: Tensor
    candidates: Tensor
    described: Tensor

    def __init__(self, decision_problem: DecisionProblem, network: Network) -> None:
        super().__init__(decision_problem)
        model, self.network = decision_problem.model, network
        self.register_buffer("candidates", candidate_designs(model.designs, model.dtype))
        for name in "scale", "best_reward":
            self.register_buffer(name, torch.zeros(()))
        for name in "design_multipliers", "log_multipliers", "shifts":
            self.register_buffer(name, torch.zeros(len(self.objective.rates)))

        start = State(decision_problem, 1, seed=0)
        inputs = self.encode(start)
        size = inputs.shape[1] + self.stakes(inputs, Evidence.of(start), self.log_multipliers)[0].shape[1]
        controls = len(self.objective.truths) + 1 + model.parameters.size
        self.scale_inputs, activation = Standardise(inputs.shape[1]), network.activation
        self.trunk = nn.Sequential(nn.Linear(size, _WIDTH), activation(), nn.Linear(_WIDTH, _WIDTH), activation())
        self.level, self.tastes, self.controls = (nn.Linear(_WIDTH, each) for each in (1, _RANK, controls))
        self.register_buffer("described", self.describe(self.candidates))
        self.traits = nn.Sequential(nn.Linear(self.described.shape[1], _WIDTH), activation(), nn.Linear(_WIDTH, _RANK))
        for parameter in *self.tastes.parameters(), *self.controls.parameters():
            nn.init.zeros_(parameter)

    @property
    def objective(self) -> RatedDecision:
        objective = self.decision_problem.objective
        assert isinstance(objective, RatedDecision)
        return objective

    def move_multipliers(self, shifts: Tensor, for_designs: bool) -> None:
        """Add shifts [R] to the log multipliers."""
        self.log_multipliers += shifts
        if for_designs or len(self.candidates) == 1:
            self.design_multipliers.copy_(self.log_multipliers)

    def propose(self, state: State) -> Proposal:
        appraisal = self.appraise(as_planned(state))
        best, gain, _ = self.continuation(appraisal)
        return Proposal(appraisal.constraints.enforce(self.candidates[best]), gain)

    def appraise(self, state: State) -> Appraisal:
        inputs, evidence, immediate = self.encode(state), Evidence.of(state), self.immediate(state)
        hidden, value_scale = self.embed(inputs, evidence, self.design_multipliers)
        shares = self.level(hidden)
        if len(self.candidates) > 1:
            shares = shares + self.tastes(hidden) @ self._centred_traits().T
        gains = immediate + value_scale[:, None] * shares
        constraints = state.model.constraints(state.history)
        if has_risk_limit(state.model):  # Real data get a simulation's risks here, and `Controller` checks finer ones.
            is_rough = not (state.is_shared and constraints.is_finite)
            constraints = constraints.with_risk_limit(RiskSample.of(state.posteriors, state.history, is_rough))
        if constraints.exist:
            permitted = constraints.permit(self.candidates.expand(len(state), -1, -1), state.rows)
            # If the feasible set holds no candidate, the best one is projected onto it later.
            gains = gains.where(permitted | ~permitted.any(1, keepdim=True), -math.inf)
        return Appraisal(
            inputs, evidence, immediate, gains.nan_to_num(-math.inf, None, -math.inf), value_scale, constraints
        )

    def continuation(self, appraisal: Appraisal) -> tuple[Tensor, Tensor, Tensor]:
        """The best candidate [B], the gain from continuing with it [B], and its slopes by the log multipliers [B, R].

        The gain is 0 if no design is allowed.
        """
        inputs, evidence, immediate, gains, _, constraints = appraisal

        def later(log_multipliers: Tensor) -> Tensor:
            hidden, value_scale = self.embed(inputs, evidence, log_multipliers)
            return value_scale * self.share(hidden, best)

        gain, best = gains.max(1)
        now = immediate.gather(1, best[:, None])[:, 0]
        usual = gain - now if self.design_multipliers.equal(self.log_multipliers) else later(self.log_multipliers)
        steps = _DIFFERENCE * torch.eye(len(self.shifts))
        slopes = torch.stack([later(self.log_multipliers + step) - usual for step in steps], 1) / _DIFFERENCE
        is_open = ~constraints.blocked & gain.isfinite()
        return best, (now + usual + slopes @ self.shifts).where(is_open, 0), slopes.where(is_open[:, None], 0)

    def immediate(self, state: State) -> Tensor:
        """Each candidate's cost and expected reward, [B, C]."""
        designs = self.candidates.expand(len(state), -1, -1)
        cost = self.decision_problem.price(designs, state.physical[:, None], state.stage)
        return cost + self.rewards(state).mean if has_rewards(state.model) else cost

    def rewards(self, state: State) -> Moments:
        """The candidates' rewards. Real data get the same draws as a simulation, so that the rates carry over."""
        rewards = PosteriorRewards.of(state.posteriors, state.history, _REWARD_DRAWS, self.objective.unit)
        return rewards(self.candidates.expand(len(state), -1, -1), state.physical, state.stage, state.rows)

    # The critic's inputs and layers.

    def encode(self, state: State) -> Tensor:
        """The inputs that no multiplier changes, [B, F]. The first is the number of experiments that are left."""
        left, timing = state.horizon - state.stage, self.decision_problem.timing
        counts = [left, left**-0.5, (1 + state.stage) ** -0.5]
        if isinstance(self.network, BeliefSummary):
            parts = [self.network.encode(state, min(state.horizon, _STAGE_BINS))]
        else:
            parts = [self.network.encode(state)]
        if not timing.is_immediate:
            counts += [len(state.pending), 1 / timing.room(len(state.pending))]
            pending = self.describe(state.history.designs[:, [each.stage for each in state.pending]])
            parts += [pending.sum(1)] + [pending[:, :1].sum(1)] * (timing.delay > 0)  # all of them, and the oldest
        return torch.cat([state.spent.new_tensor(counts).expand(len(state), -1), *parts], 1)

    def describe(self, designs: Tensor) -> Tensor:
        """The features [..., K] of designs [..., d]."""
        space = self.decision_problem.model.designs
        unit, counts = space.to_unit(designs), {name: len(each.values) for name, each in space.choices.items()}
        options = [one_hot(space.places(name, designs), n) for name, n in counts.items() if n <= _MOST_ONE_HOT]
        return torch.cat([unit.new_ones(*unit.shape[:-1], 1), unit, unit.square(), *options], -1)

    def losses(self, evidence: Evidence, log_multipliers: Tensor) -> Tensor:
        """Each final action's loss in the Lagrangian, against knowing the parameters and making no error, [B, A]."""
        stakes = evidence.ratios[:, self.objective.truth_of] * log_multipliers.exp()
        return evidence.information_value[:, None] + evidence.shortfalls + stakes @ self.objective.errors.float()

    def stakes(self, inputs: Tensor, evidence: Evidence, log_multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs that the multipliers change [B, G], and the value scale [B]."""
        stakes = evidence.ratios[:, self.objective.truth_of] * log_multipliers.exp()
        total = self.scale + stakes.sum(1, keepdim=True)
        losses = self.losses(evidence, log_multipliers)
        least = losses.amin(1, keepdim=True)
        value_scale = least + self.best_reward * inputs[:, :1]
        shares = torch.cat([self.scale.expand_as(total), stakes, value_scale], 1) / total
        behind = ((losses - least) / value_scale).clamp(max=1 / _LEAST_SHARE)
        # The factors bring the logarithms to the order of 1.
        parts = [shares.sqrt(), 1 + 0.3 * (shares + _LEAST_SHARE).log(), 0.5 * behind.log1p()]
        return torch.cat([*parts, (behind / _CLOSE_CALL).tanh()], 1), value_scale[:, 0]

    def embed(self, inputs: Tensor, evidence: Evidence, log_multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The last hidden layer [B, H], and the value scale [B]."""
        stakes, value_scale = self.stakes(inputs, evidence, log_multipliers)
        return self.trunk(self.joined(inputs, stakes)), value_scale

    def joined(self, inputs: Tensor, stakes: Tensor) -> Tensor:
        return torch.cat([self.scale_inputs(inputs), stakes], 1)

    def share(self, hidden: Tensor, chosen: Tensor) -> Tensor:
        """The share of the value scale that continuing with the chosen candidates [B] brings, [B]."""
        level = self.level(hidden)[:, 0]
        if len(self.candidates) == 1:
            return level
        return level + (self.tastes(hidden) * self._centred_traits()[chosen]).sum(1)

    def _centred_traits(self) -> Tensor:
        traits = self.traits(self.described)
        return traits - traits.mean(0)


def candidate_designs(space: DesignSpace, dtype: torch.dtype) -> Tensor:
    """All of a small finite space, and otherwise designs that are spread evenly over it, [C, d]."""
    if space.count <= _MOST_LISTED:
        return space.every(dtype)
    if space.size == 1:
        return space.from_unit(torch.linspace(-1, 1, _ALONG_ONE_AXIS)[:, None], dtype)
    return space.from_unit(torch.cat([space.landmarks(), 2 * even_points(_SPREAD, space.size).float() - 1]), dtype)
