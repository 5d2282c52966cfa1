"""The default method: fitted value iteration on the gain from continuing, with a search for the design."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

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
from stopwise.goals.base import FREE, STOP
from stopwise.methods.base import Method, Plan
from stopwise.methods.learner import Learner, set_rate
from stopwise.methods.tuned.designer import GREEDY_DESIGNS, GREEDY_STOPS, SearchingCritic, at_least_cost, regress_critic
from stopwise.policy.stopping import Stopping, stops, stops_in
from stopwise.process.episodes import Episodes, Proposal, simulate, stopping_stage
from stopwise.process.state import DecisionProblem, State

_GAIN, _COST = -2, -1  # a candidate is kept as the critic's features, which end in its gain, and then its cost
_TINY = 1e-20
_TRACE, _TRACE_ON_PLATEAUS = 0.5, 0.8  # across a plateau, short returns would pile the critic's errors up
_ITERATIONS, _DIMINISHING_ITERATIONS = 12, 7  # for each dimension; fewer will do where greedy is nearly right
_EXTRA_ITERATIONS, _MOST_ITERATIONS = 6, 80
_PROBE_ITERATIONS = 5  # of a short training, which shows whether a long one is needed
_PLATEAU_ITERATIONS = 6  # for each dimension, since expected gains leave little noise to average out
_FEWEST_DIMENSIONS = 4  # that this budget allows for


@dataclass(frozen=True)
class Tuned(Method):
    """The settings; `conf/method/tuned.yaml` explains the supported ones."""

    longest_horizon = 500

    learning_rate: float = 5e-3
    critic_steps: int | None = None
    batch_size: int = 512
    one_step_gain: bool = True
    validation: bool = True
    # Only the ablation switches the rest, so they are no config keys.
    memory: int = 20  # iterations whose episodes the critic trains on
    exploration: float = 0.4  # the share of designs drawn from among the candidates, at first
    trace: float | None = None  # λ: how much of later stages' errors enters a target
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
        """More iterations for more dimensions; fewer episodes when each is long."""
        each = _DIMINISHING_ITERATIONS if decision_problem.objective.returns_diminish else _ITERATIONS
        iterations = each * _dimensions(decision_problem) + _EXTRA_ITERATIONS
        if decision_problem.objective.has_plateaus:
            iterations = _PLATEAU_ITERATIONS * max(_dimensions(decision_problem), _FEWEST_DIMENSIONS)
        return min(iterations, _MOST_ITERATIONS), max(256, min(1024, 4096 // decision_problem.horizon))

    def learner(self, plan: Plan) -> Learner:
        return TunedLearner(plan, self)


def _dimensions(decision_problem: DecisionProblem) -> int:
    model = decision_problem.model
    return model.parameters.size + model.designs.size + len(model.physical_names)


def _may_end_early(plan: Plan, method: Tuned) -> bool:
    """Where one experiment can prepare another, good plans take long to find, and a probe would miss them."""
    simple = plan.decision_problem.objective.returns_diminish
    unforced = plan.curriculum.stop_probability(plan.schedule, 0, plan.iterations) == 1
    return plan.may_end_early and simple and unforced and method.validation and method.one_step_gain


class TunedLearner(Learner):
    designer: SearchingCritic

    def __init__(self, plan: Plan, method: Tuned) -> None:
        super().__init__(plan, SearchingCritic(plan.decision_problem, plan.network, method.one_step_gain))
        self.method, self.effort = method, training_effort(plan.decision_problem)
        usual_trace = _TRACE_ON_PLATEAUS if plan.decision_problem.objective.has_plateaus else _TRACE
        self.trace = usual_trace if method.trace is None else method.trace
        self.updaters = self._optimizers()
        self.probe = _PROBE_ITERATIONS if _may_end_early(plan, method) else 0

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        parts = self.designer.critic, self.designer.actor
        return [torch.optim.Adam(part.parameters(), self.method.learning_rate, fused=True) for part in parts]

    @property
    def progress(self) -> float:
        """From 0 towards 1 over the probe, and again over the rest."""
        first, end = (0, self.probe) if self.iteration < self.probe else (self.probe, self.iterations)
        return (self.iteration - first) / (end - first)

    @property
    def exploration(self) -> float:
        """The share of designs drawn from all the candidates. It falls by half, and long episodes get less."""
        if self.iteration == 0:  # these episodes set the inputs' scales
            return max(0.5, self.method.exploration)
        share = self.method.exploration * min(1.0, 6 / self.plan.decision_problem.horizon)
        return share * (1 - 0.5 * self.progress)

    def explore(self, state: State) -> Proposal:
        encoded = self.designer.network.encode(state)
        table = self.designer.consider(state, encoded, self.effort)
        gains = table.score
        gain, best = gains.max(1)
        # Softmax draws at temperatures from 0.01 to 1 usual gain: close rivals of the best design need the most data.
        temperature = 0.01 ** torch.rand_like(gain) * (torch.rand_like(gain) < self.exploration)
        if state.stage == 0 and self.method.exploration:
            # The first design shapes all that follows, and a rival looks poor until its sequels have been learned
            # too. So every episode explores it, at a temperature that falls slowly.
            temperature = 0.3 * 0.01**self.progress * 5 ** torch.rand_like(gain)
        gumbel = -torch.empty_like(gains).exponential_().clamp_(min=1e-9).log()
        value_scale = state.terminal.value_scale.masked_fill(state.constraints.blocked, 0)
        temperature = temperature * value_scale * self.plan.decision_problem.objective.pace
        chosen = (gains + temperature[:, None] * gumbel).argmax(1)
        pair = table.columns(torch.stack([chosen, best], 1))
        candidates = torch.cat([self.designer.features(state, pair), pair.cost[..., None]], -1)
        mean, covariance = state.posteriors.mean, state.posteriors.covariance
        moments = torch.cat([mean, mean.square() + covariance.diagonal(dim1=1, dim2=2)], 1)
        notes = {"state": encoded, "candidates": candidates, "moments": moments, "headroom": value_scale}
        return Proposal(pair.design[:, 0], at_least_cost(gain, pair.cost[:, 1]), notes)

    def iterate(self) -> dict[str, float]:
        for updater in self.updaters:
            set_rate(updater, self.method.learning_rate * (1 + math.cos(math.pi * self.progress)) / 2)
        episodes = self.simulate(self.explore)
        if self.iteration == 0:
            self.designer.scale_state.fit(episodes.notes["state"])
            self.designer.scale_candidate.fit(episodes.notes["candidates"][..., :_COST])
        self.replay = [*self.replay, self.remember(episodes)][-self.method.memory :]
        steps = self.method.critic_steps or min(20 * _dimensions(self.plan.decision_problem), 200)
        losses = {"critic_loss": self.fit_critic(steps), "actor_loss": self.fit_actor(episodes, max(1, steps // 5))}
        if self.method.validation and self.iteration + 1 in (self.probe, self.iterations):
            self.validate()
        metrics = self.summarise(episodes, stopping_stage(self.obeyed(stops_in(episodes, self.plan.stopping))))
        return metrics | {"exploration": self.exploration} | losses

    def batches(self, rows: int, steps: int) -> Tensor:
        return torch.randint(rows, (steps, self.method.batch_size), device=self.device)

    def fit_critic(self, steps: int) -> float:
        designer = self.designer
        data = {name: torch.cat([part[name] for part in self.replay]) for name in self.replay[0]}
        chosen, value_scale = data["candidates"].flatten(0, 1)[:, 0], data["headroom"].flatten()
        remainders = (self.targets(data).flatten() - chosen[:, _GAIN] - chosen[:, _COST]) * _weights(value_scale)
        inputs = designer.scale_state(data["state"].flatten(0, 1)), designer.scale_candidate(chosen[:, :_COST])
        batches = self.batches(len(chosen), steps)
        return float(regress_critic(designer.critic, self.updaters[0], *inputs, remainders, value_scale, batches))

    def fit_actor(self, episodes: Episodes, steps: int) -> float:
        states = episodes.notes["state"].flatten(0, 1)
        _, optimizer = self.critic_and_actor_optimizers()
        best = episodes.notes["candidates"].flatten(0, 1)[:, 1:, : self.designer.dimensions]
        for batch in self.batches(len(states), steps):
            distance = (self.designer.suggest(states[batch]) - best[batch]).abs().sum(-1)
            # The nearest suggestion is pulled to the best design; a slight pull keeps the others in use.
            loss = self.descend(optimizer, distance.amin(1).mean() + 0.02 * distance.mean())
        return float(loss)

    def validate(self) -> None:
        """Settle the myopia. After the probe, also end the training unless looking ahead has paid."""
        contest = PolicySelection(
            self.designer, self.plan.stopping, lambda propose: self.simulate(propose, "validation")
        )
        if self.iteration + 1 == self.iterations:
            self.designer.myopia.fill_(contest.winner())
        elif contest.greedy_suffices():
            self.designer.myopia.fill_(GREEDY_STOPS)
            self.iterations = self.probe
        else:
            self.designer.myopia.zero_()

    def gain(self, states: Tensor, candidates: Tensor, value_scale: Tensor) -> Tensor:
        embedded = self.designer.embed(states)
        return self.designer.gain(embedded, candidates[..., :_COST], candidates[..., _COST], value_scale)

    def remember(self, episodes: Episodes) -> dict[str, Tensor]:
        """What the targets need, [M, N, ...] each.

        The controls have mean zero whatever the state and design, because the posterior is a martingale. They are
        the goal's own, and the changes in the parameters' first two moments.
        """
        notes, step_reward = dict(episodes.notes), episodes.step_reward
        moments = torch.nn.functional.pad(notes.pop("moments").diff(dim=1), (0, 0, 0, 1))
        controls = torch.cat([episodes.controls, moments], -1)
        if episodes.objective.has_plateaus and self.method.one_step_gain:  # where luck is far larger than the gains
            chosen = notes["candidates"][:, :, 0]
            step_reward = chosen[..., _GAIN] + chosen[..., _COST]
        before = {"reward": episodes.reward[:, :-1], "duty": episodes.forced[:, :-1]}
        return notes | before | {"step_reward": step_reward, "controls": controls}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"estimate": self.designer.estimate}

    def restore(self, snapshot: dict[str, Any]) -> None:
        # A critic goes on with the estimate of the gain that it began with. Older checkpoints do not name theirs.
        if (estimate := snapshot.get("estimate", 2)) != self.designer.estimate:
            self.designer = SearchingCritic(
                self.plan.decision_problem, self.plan.network, self.method.one_step_gain, estimate
            )
            self.updaters = self._optimizers()
        super().restore(snapshot)
        for part in self.replay:  # format 1 knew only information, which has a headroom of 1 and no duties
            part.setdefault("headroom", torch.ones_like(part["reward"]))
            part.setdefault("duty", torch.full_like(part["reward"], FREE))

    @torch.no_grad()
    def targets(self, data: dict[str, Tensor]) -> Tensor:
        """The gain from continuing with each chosen design, less the stage's level, [M, N]. It refits the levels."""
        level, value_scale, weights = self.designer.level, data["headroom"], _weights(data["headroom"])
        parts = zip(
            *(data[name].flatten(0, 1).split(4096) for name in ("state", "candidates", "headroom")), strict=True
        )
        gains = torch.cat([self.gain(*part) for part in parts])
        chosen, best = (gains.view(*value_scale.shape, 2) + (value_scale * level)[..., None]).unbind(-1)

        # The curriculum blends forced continuation into the stopping rule, in the targets rather than in the data.
        stages, forced = torch.arange(best.shape[1], device=self.device).expand_as(best), data["duty"]
        floored = at_least_cost(best, data["candidates"][:, :, 1, _COST])
        stopping = stops(
            self.plan.stopping, self.plan.decision_problem.objective, floored, data["reward"], stages, forced
        )
        going_on = (1 - self.stop_probability * stopping) * (forced > STOP)
        errors = data["step_reward"] + torch.nn.functional.pad((going_on * best)[:, 1:], (0, 1)) - chosen
        if self.method.control_variates:
            errors = errors - _explained(errors, data["controls"], weights)
        targets = chosen - value_scale * level

        # Each stage's mean error goes to its level, last stage first: values cross a long horizon in one iteration.
        onward = errors.new_zeros(len(errors))
        for stage in reversed(range(len(level))):
            room, pull = value_scale[:, stage], weights[:, stage] * value_scale[:, stage]
            shift = (pull * (errors[:, stage] + onward)).mean() / (pull * room).mean().clamp(min=_TINY)
            level[stage] += shift
            error = errors[:, stage] + onward - shift * room
            targets[:, stage] += error
            onward = going_on[:, stage] * (shift * room + self.trace * error)
        return targets


def _weights(value_scale: Tensor) -> Tensor:
    """Of squared errors. Those are smaller where less is at stake, and do not matter where nothing is."""
    return value_scale.reciprocal().where(value_scale > 0, 0)


def _explained(errors: Tensor, controls: Tensor, weights: Tensor) -> Tensor:
    """The part of errors [M, N] that zero-mean controls [M, N, m] account for, by regression within each stage."""
    by_stage, centred = controls.transpose(0, 1), (errors - errors.mean(0)).T[..., None]
    weighted = (by_stage * weights.T[..., None]).mT
    gram = weighted @ by_stage + 1e-4 * len(errors) * torch.eye(controls.shape[-1], device=errors.device)
    return (by_stage @ torch.linalg.solve(gram, weighted @ centred))[..., 0].T


# What the default method settles by trial: how hard training searches, and how far the policy looks ahead.


_PILOT_EPISODES = 16
_TOLERATED_LOSS = 0.08  # the share of the one-step gain that a light search may miss; the actor makes up for some
_LEANING = 1.0  # the myopia of a policy that leans towards the greedy design
_CLEARLY, _BEYOND_DOUBT = 1.5, 3.0  # standard errors
_NOTICEABLY = 0.001  # a share of greedy's utility


def training_effort(decision_problem: DecisionProblem) -> Effort:
    """The light search, unless a pilot shows that it misses the good designs."""

    def propose(state: State) -> Proposal:
        wide, light = search(state, DEPLOYMENT_SEARCH).best(), search(state, TRAINING_SEARCH).best()
        return Proposal(wide.design[:, 0], wide.gain[:, 0], {"loss": (wide.net - light.net)[:, 0]})

    pilot = simulate(decision_problem, propose, _PILOT_EPISODES, "effort", 0)
    return TRAINING_SEARCH if pilot.notes["loss"].sum() <= _TOLERATED_LOSS * pilot.gain.abs().sum() else PILOT_SEARCH


class PolicySelection:
    """The critic's policy against ones with more of greedy in them, on fresh, shared episodes.

    Where looking ahead gains next to nothing, the remainder's small errors cost more than it brings. Where they can
    be, utilities are sums of expected gains, which have the same mean as the realised ones and far less noise.
    """

    def __init__(
        self, designer: SearchingCritic, stopping: Stopping, run: Callable[[Callable[[State], Proposal]], Episodes]
    ) -> None:
        self.designer, self.stopping, self.objective = designer, stopping, designer.decision_problem.objective
        self.utilities: dict[float, Tensor] = {}  # by myopia
        for myopia in 0.0, _LEANING, GREEDY_DESIGNS:
            designer.myopia.fill_(myopia)
            episodes = run(self._propose)
            self.utilities[myopia] = self._utility(episodes, episodes.gain)
        self.utilities[GREEDY_STOPS] = self._utility(episodes, episodes.notes["net"])

    def _propose(self, state: State) -> Proposal:
        accuracy = (
            GREEDY_ACCURACY if self.objective.has_plateaus else FINALIST_ACCURACY
        )  # there, only a wide lead counts
        proposal, rows = self.designer.propose(state), state.rows[: 1 if state.is_shared else None]
        net = AcquisitionFunction(state, rows, accuracy)(proposal.design[rows, None]).net[:, 0].expand(len(state))
        gain = torch.maximum(proposal.gain, net) if self.objective.gain_is_floor else proposal.gain
        return Proposal(proposal.design, gain, {"net": net})

    def _utility(self, episodes: Episodes, gain: Tensor) -> Tensor:
        stage = stopping_stage(stops_in(episodes, self.stopping, gain))
        steps = episodes.notes["net"] if self.objective.gain_is_floor else episodes.step_reward
        return (steps * (episodes.stages < stage[:, None])).sum(1)

    def _ahead(self, first: float, second: float, errors: float = _CLEARLY) -> bool:
        lead = self.utilities[first] - self.utilities[second]
        return bool(lead.mean() > errors * lead.std() / math.sqrt(len(lead)))

    def winner(self) -> float:
        """The myopia to keep. Under goals with noisy utilities, the likelier winner stays unless clearly beaten."""
        planner = _LEANING if self._ahead(_LEANING, 0.0) else 0.0
        leader = max(GREEDY_STOPS, GREEDY_DESIGNS, planner, key=lambda myopia: float(self.utilities[myopia].mean()))
        if self.objective.has_plateaus:
            return leader if self._ahead(leader, 0.0, _BEYOND_DOUBT) else 0.0
        if not self.objective.gain_is_floor:
            return leader if self._ahead(leader, GREEDY_DESIGNS) else GREEDY_DESIGNS
        return leader

    def greedy_suffices(self) -> bool:
        """Whether greedy earns something, and no rival earns clearly and noticeably more."""
        greedy = float(self.utilities[GREEDY_STOPS].mean())
        rivals = [myopia for myopia, each in self.utilities.items() if each.mean() > (1 + _NOTICEABLY) * greedy]
        return greedy > 0 and not any(self._ahead(myopia, GREEDY_STOPS) for myopia in rivals)
