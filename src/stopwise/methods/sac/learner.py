"""A hybrid-action soft actor-critic (Haarnoja et al., 2018): the generic baseline that learns stopping as an action."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from stopwise._utils.errors import require_count, require_number
from stopwise.methods.base import Method, Plan
from stopwise.methods.learner import Learner
from stopwise.methods.paper.designer import Inputs
from stopwise.methods.sac.designer import HybridActor
from stopwise.model.outcomes.densities import HALF_LOG_TWO_PI
from stopwise.policy.designers import Proposal
from stopwise.policy.stopping import stops_in
from stopwise.process.episodes import stopping_stage
from stopwise.process.state import DecisionProblem, State

_MEMORY = 50  # iterations in the replay buffer
_TARGET_RATE = 0.02  # of the Polyak averaging of the target critics
_FIRST_TEMPERATURE = 0.2


@dataclass(frozen=True)
class SoftActorCritic(Method):
    """The settings; `conf/method/sac.yaml` explains each."""

    learning_rate: float = 1e-3
    updates: int = 50
    batch_size: int = 500
    temperature: float = 0.005

    may_be_gaussian = False  # it is compared with `paper`, on the same belief
    plans_for_pending = False

    def __post_init__(self) -> None:
        require_number("method.learning_rate", self.learning_rate, 0)
        require_number("method.temperature", self.temperature, 1e-6)
        require_count("method.updates", self.updates, 1)
        require_count("method.batch_size", self.batch_size, 1)

    def budget(self, decision_problem: DecisionProblem) -> tuple[int, int]:
        return 300, 1000

    def learner(self, plan: Plan) -> Learner:
        return SoftLearner(plan, self)


class SoftLearner(Learner):
    """Twin critics of continuing with a design, on incremental rewards, so that stopping is worth exactly 0."""

    designer: HybridActor

    def __init__(self, plan: Plan, method: SoftActorCritic) -> None:
        super().__init__(plan, HybridActor(plan.decision_problem, plan.network))
        self.method = method
        inputs = plan.network.size(plan.decision_problem) + self.designer.dimensions
        self.critics = nn.ModuleList(plan.network.layers(inputs, 1) for _ in range(2))
        self.slow_critics = copy.deepcopy(self.critics).requires_grad_(False)
        parts = self.critics, self.designer
        self.own_optimizers = [torch.optim.Adam(part.parameters(), method.learning_rate, fused=True) for part in parts]

    def draw(self, encoded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log odds of continuing, a reparameterised design, and its log density over that of a uniform one."""
        odds, mean, log_sd = self.designer.heads(encoded)
        noise = torch.randn_like(mean)
        free = mean + log_sd.exp() * noise
        log_slope = 2 * (math.log(2) - free - functional.softplus(-2 * free))
        return odds, free.tanh(), (math.log(2) - HALF_LOG_TWO_PI - 0.5 * noise**2 - log_sd - log_slope).sum(-1)

    def soft_value(self, encoded: Tensor, critics: nn.ModuleList) -> Tensor:
        """The actor's value plus its entropy bonus, with the expectation over the stop action taken exactly."""
        odds, unit, log_density = self.draw(encoded)
        value = torch.minimum(*(critic(torch.cat([encoded, unit], -1))[:, 0] for critic in critics))
        going_on, temperature = odds.sigmoid(), self.designer.temperature
        entropy = functional.softplus(odds) - going_on * odds
        return going_on * (value - temperature * log_density) + temperature * entropy

    def explore(self, state: State) -> Proposal:
        encoded = self.plan.network.encode(state)
        odds, unit, _ = self.draw(encoded)
        return Proposal(self.designer.from_unit(unit), odds + torch.rand_like(odds).logit(1e-6), Inputs(encoded, unit))

    def iterate(self) -> dict[str, float]:
        method, (critic_optimizer, actor_optimizer) = self.method, self.critic_and_actor_optimizers()
        progress = min(1.0, 2 * self.iteration / self.iterations)
        self.designer.temperature.fill_(_FIRST_TEMPERATURE * (method.temperature / _FIRST_TEMPERATURE) ** progress)

        episodes = self.simulate(self.explore)
        stops = self.obeyed(stops_in(episodes, self.plan.stopping))
        stops[:, 0] = False  # as in the paper's method, so that there are always data
        stage, states = stopping_stage(stops), episodes.record.state
        steps = {
            "state": states,
            "unit": episodes.record.unit,
            "reward": episodes.step_reward,
            "next_state": states.roll(-1, 1),
            "unfinished": episodes.stages < states.shape[1] - 1,
        }
        performed = episodes.stages < stage[:, None]
        self.replay = [*self.replay, {name: value[performed] for name, value in steps.items()}][-_MEMORY:]
        data = {name: torch.cat([part[name] for part in self.replay]) for name in steps}

        for rows in torch.randint(len(data["reward"]), (method.updates, method.batch_size), device=self.device):
            batch = {name: value[rows] for name, value in data.items()}
            with torch.no_grad():
                target = batch["reward"] + batch["unfinished"] * self.soft_value(batch["next_state"], self.slow_critics)
            inputs = torch.cat([batch["state"], batch["unit"]], -1)
            errors = torch.stack([critic(inputs)[:, 0] - target for critic in self.critics])
            critic_loss = self.descend(critic_optimizer, errors.square().mean())
            actor_loss = self.descend(actor_optimizer, -self.soft_value(batch["state"], self.critics).mean())
            for slow, fast in zip(self.slow_critics.parameters(), self.critics.parameters(), strict=True):
                slow.lerp_(fast.detach(), _TARGET_RATE)

        losses = {"critic_loss": float(critic_loss), "actor_loss": float(actor_loss)}
        return self.summarise(episodes, stage) | losses | {"exploration": float(self.designer.temperature)}
