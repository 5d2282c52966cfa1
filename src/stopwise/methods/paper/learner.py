"""Algorithm 1 of Cheng and Huan (arXiv:2509.21734): policy gradient with value-based stopping."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from stopwise._utils.errors import require_count, require_number, require_option
from stopwise.methods.base import Method, Plan
from stopwise.methods.learner import Learner, set_rate
from stopwise.methods.paper.designer import ActorCritic
from stopwise.model.spaces import Interval
from stopwise.policy.designers import Proposal
from stopwise.policy.stopping import stops_in
from stopwise.process.episodes import Episodes, stopping_stage
from stopwise.process.state import DecisionProblem, State

_USUAL_NOISE = 0.2  # the sd of exploration in unit coordinates, where the problem names none


@dataclass(frozen=True)
class Rates:
    actor_optimizer: Callable[..., torch.optim.Optimizer]
    actor: float
    critic: float
    decay: float  # by the iteration
    clip: float | None  # of the gradient's norm


RATES = {
    "scripts": Rates(torch.optim.Adam, actor=0.01, critic=0.01, decay=0.98, clip=1.0),
    "table": Rates(torch.optim.SGD, actor=0.15, critic=0.001, decay=1.0, clip=None),
}


@dataclass(frozen=True)
class Paper(Method):
    """The settings; `conf/method/paper.yaml` explains each."""

    rates: str = "scripts"
    rewards: str = "terminal"
    critic_steps: int = 100
    batch_size: int = 500
    exploration: float | None = None
    exploration_decay: float = 0.99
    force_first: bool = True

    may_be_gaussian = False  # the published results rest on a grid
    plans_for_pending = False

    def __post_init__(self) -> None:
        require_option("method.rates", self.rates, RATES)
        require_option("method.rewards", self.rewards, ["terminal", "incremental"])
        require_option("method.force_first", self.force_first, [True, False])
        require_count("method.critic_steps", self.critic_steps, 1)
        require_count("method.batch_size", self.batch_size, 1)
        require_number("method.exploration", self.exploration or 0, 0)
        require_number("method.exploration_decay", self.exploration_decay, 0, 1)

    def budget(self, decision_problem: DecisionProblem) -> tuple[int, int]:
        return 300, 1000

    def learner(self, plan: Plan) -> Learner:
        return PaperLearner(plan, self)


def policy_objective(
    act: Callable[[Tensor], Tensor],
    continuation_value: Callable[[Tensor, Tensor], Tensor],
    states: Tensor,
    stage: Tensor,
) -> Tensor:
    """(1/M) Σ_m Σ_k 1[k < τ] Q(s_k, μ(s_k)), for states [M, N, F] and τ [M].

    With the states and Q held fixed, its gradient in the actor's weights is the policy gradient.
    """
    performed = states[torch.arange(states.shape[1], device=stage.device) < stage[:, None]]
    return continuation_value(performed, act(performed)).sum() / len(states)


class PaperLearner(Learner):
    designer: ActorCritic

    def __init__(self, plan: Plan, method: Paper) -> None:
        super().__init__(plan, ActorCritic(plan.decision_problem, plan.network, method.rewards == "incremental"))
        self.method, self.rates = method, RATES[method.rates]
        self.own_optimizers = [
            torch.optim.Adam(self.designer.critic.parameters(), self.rates.critic, fused=True),
            self.rates.actor_optimizer(self.designer.actor.parameters(), self.rates.actor),
        ]
        model = plan.decision_problem.model
        scale = model.problem.exploration_scale if method.exploration is None else method.exploration
        self.first_noise = [  # the sd in unit coordinates
            2 * scale / (axis.high - axis.low) if scale is not None and isinstance(axis, Interval) else _USUAL_NOISE
            for axis in model.designs.axes.values()
        ]

    @property
    def exploration(self) -> float:
        """The noise's sd, as a share of its first value."""
        return self.method.exploration_decay**self.iteration

    def explore(self, state: State) -> Proposal:
        proposal = self.designer.propose(state)
        unit = proposal.record.unit
        unit = (unit + self.exploration * unit.new_tensor(self.first_noise) * torch.randn_like(unit)).clamp(-1, 1)
        return replace(proposal, design=self.designer.from_unit(unit), record=proposal.record._replace(unit=unit))

    def iterate(self) -> dict[str, float]:
        """One pass of Algorithm 1's loop, under Lightning's manual optimization."""
        critic_optimizer, actor_optimizer = self.critic_and_actor_optimizers()
        set_rate(critic_optimizer, self.rates.critic * self.rates.decay**self.iteration)
        set_rate(actor_optimizer, self.rates.actor * self.rates.decay**self.iteration)

        # Simulate M episodes, in which each stop is obeyed with the curriculum's probability.
        episodes = self.simulate(self.explore)
        stops = self.obeyed(stops_in(episodes, self.plan.stopping))
        if self.method.force_first:
            stops[:, 0] = False
        stage = stopping_stage(stops)
        metrics = self.summarise(episodes, stage) | {"exploration": self.exploration}
        performed = episodes.stages < stage[:, None]
        if not performed.any():
            return metrics

        # Fit the critic Q to the targets z of the experiments that were performed.
        inputs = self.designer.critic_inputs(*episodes.record)[performed]
        targets = self.targets(episodes)[performed]
        for batch in torch.randint(len(inputs), (self.method.critic_steps, self.method.batch_size), device=self.device):
            critic_loss = mse_loss(self.designer.critic(inputs.index_select(0, batch))[:, 0], targets[batch])
            critic_optimizer.zero_grad()
            self.manual_backward(critic_loss)
            self.clip_gradients(critic_optimizer.optimizer, self.rates.clip, "norm")
            critic_optimizer.step()

        # Move the actor μ one step up the policy gradient, with the critic held fixed.
        self.toggle_optimizer(actor_optimizer)
        states = episodes.record.state
        actor_loss = -policy_objective(self.designer.act, self.designer.continuation_value, states, stage)
        actor_optimizer.zero_grad()
        self.manual_backward(actor_loss)
        self.clip_gradients(actor_optimizer.optimizer, self.rates.clip, "norm")
        actor_optimizer.step()
        self.untoggle_optimizer(actor_optimizer)
        return metrics | {"critic_loss": critic_loss.item(), "actor_loss": actor_loss.item()}

    def targets(self, episodes: Episodes) -> Tensor:
        """z_k = r_k + V_{k+1}, [M, N]. Under the value rule, V is the larger of stopping and continuing."""
        further = episodes.gain.masked_fill(stops_in(episodes, self.plan.stopping), 0)
        further = torch.nn.functional.pad(further[:, 1:], (0, 1))
        return further + (episodes.step_reward if self.designer.incremental else episodes.reward[:, 1:])
