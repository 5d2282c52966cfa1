"""The default method: fitted value iteration on the gain from continuing, with a search for the design."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.episodes import Episodes, stopping_stage
from stopwise.errors import require_count, require_number, require_option
from stopwise.policies.designers import Proposal
from stopwise.policies.searching_critic import SearchingCritic, at_least_cost
from stopwise.situation import Setting, Situation
from stopwise.training.choices import choose_myopia, training_effort
from stopwise.training.learner import Learner, Method, Plan, set_rate

_COST = -1  # a candidate is kept as the critic's features, then its cost


@dataclass(frozen=True)
class Tuned(Method):
    """The settings; `conf/method/tuned.yaml` explains the supported ones."""

    learning_rate: float = 5e-3
    critic_steps: int | None = None
    batch_size: int = 512
    one_step_gain: bool = True
    validation: bool = True
    # The ablation switches the rest. They are no config keys, since it has not shown that they are worth keeping.
    memory: int = 20  # iterations whose episodes the critic trains on
    exploration: float = 0.4  # the share of designs drawn from among the candidates, at first
    trace: float = 0.5  # λ: how much of later stages' errors enters a target
    control_variates: bool = True

    def __post_init__(self) -> None:
        require_number("method.learning_rate", self.learning_rate, 0)
        require_number("method.exploration", self.exploration, 0, 1)
        require_number("method.trace", self.trace, 0, 1)
        if self.critic_steps is not None:
            require_count("method.critic_steps", self.critic_steps, 1)
        for key in ("batch_size", "memory"):
            require_count(f"method.{key}", getattr(self, key), 1)
        for key in ("one_step_gain", "control_variates", "validation"):
            require_option(f"method.{key}", getattr(self, key), [True, False])

    def budget(self, setting: Setting) -> tuple[int, int]:
        """More iterations for more dimensions; fewer episodes when each is long."""
        return min(12 * _dimensions(setting) + 6, 80), max(256, min(1024, 4096 // setting.horizon))

    def learner(self, plan: Plan) -> Learner:
        return TunedLearner(plan, self)


def _dimensions(setting: Setting) -> int:
    model = setting.model
    return model.parameters.size + model.designs.size + len(model.physical_names)


class TunedLearner(Learner):
    designer: SearchingCritic

    def __init__(self, plan: Plan, method: Tuned) -> None:
        super().__init__(plan, SearchingCritic(plan.setting, plan.network, method.one_step_gain))
        self.method, self.effort = method, training_effort(plan.setting)
        parts = self.designer.critic, self.designer.actor
        self.updaters = [torch.optim.Adam(part.parameters(), method.learning_rate, fused=True) for part in parts]

    @property
    def exploration(self) -> float:
        """The share of designs drawn from all the candidates. It falls by half, and long episodes get less."""
        if self.iteration == 0:  # these episodes set the inputs' scales
            return max(0.5, self.method.exploration)
        share = self.method.exploration * min(1.0, 6 / self.plan.setting.horizon)
        return share * (1 - 0.5 * self.iteration / self.iterations)

    def explore(self, situation: Situation) -> Proposal:
        state = self.designer.network.encode(situation)
        table = self.designer.consider(situation, state, self.effort)
        gains = table.score
        gain, best = gains.max(1)
        # Softmax draws at temperatures from 0.01 to 1 nat: close rivals of the best design need the most data.
        temperature = 0.01 ** torch.rand_like(gain) * (torch.rand_like(gain) < self.exploration)
        if situation.stage == 0 and self.method.exploration:
            # The first design shapes all that follows, and a rival looks poor until its sequels have been learned
            # too. So every episode explores it, at a temperature that falls slowly.
            temperature = 0.3 * 0.01 ** (self.iteration / self.iterations) * 5 ** torch.rand_like(gain)
        gumbel = -torch.empty_like(gains).exponential_().clamp_(min=1e-9).log()
        chosen = (gains + temperature[:, None] * gumbel).argmax(1)
        pair = table.columns(torch.stack([chosen, best], 1))
        candidates = torch.cat([self.designer.features(situation, pair), pair.cost[..., None]], -1)
        mean, covariance = situation.posteriors.mean, situation.posteriors.covariance
        moments = torch.cat([mean, mean.square() + covariance.diagonal(dim1=1, dim2=2)], 1)
        notes = {"state": state, "candidates": candidates, "moments": moments}
        return Proposal(pair.design[:, 0], at_least_cost(gain, pair.cost[:, 1]), notes)

    def iterate(self) -> dict[str, float]:
        designer, method, (critic_updater, actor_updater) = self.designer, self.method, self.updaters
        for updater in self.updaters:
            set_rate(updater, method.learning_rate * (1 + math.cos(math.pi * self.iteration / self.iterations)) / 2)

        episodes = self.simulate(self.explore)
        if self.iteration == 0:
            designer.scale_state.fit(episodes.notes["state"])
            designer.scale_candidate.fit(episodes.notes["candidates"][..., :_COST])
        self.replay = [*self.replay, self.remember(episodes)][-method.memory :]
        data = {name: torch.cat([part[name] for part in self.replay]) for name in self.replay[0]}

        targets = self.targets(data).flatten()
        steps = method.critic_steps or min(20 * _dimensions(self.plan.setting), 200)
        states, chosen = data["state"].flatten(0, 1), data["candidates"].flatten(0, 1)[:, :1]
        critic_loss = targets.new_zeros(())
        for batch in torch.randint(len(targets), (steps, method.batch_size), device=self.device):
            state, candidate, target = (each.index_select(0, batch) for each in (states, chosen, targets))
            error = self.gain(state, candidate)[:, 0] - target
            critic_loss += self.descend(critic_updater, error.square().mean()) / steps

        states = episodes.notes["state"].flatten(0, 1)
        best = episodes.notes["candidates"].flatten(0, 1)[:, 1:, : designer.dimensions]
        for batch in torch.randint(len(states), (max(1, steps // 5), method.batch_size), device=self.device):
            distance = (designer.suggest(states[batch]) - best[batch]).abs().sum(-1)
            # The nearest suggestion is pulled to the best design; a slight pull keeps the others in use.
            actor_loss = self.descend(actor_updater, distance.amin(1).mean() + 0.02 * distance.mean())

        if method.validation and self.iteration + 1 == self.iterations:
            choose_myopia(designer, self.plan.stopping, lambda propose: self.simulate(propose, "validation"))
        metrics = self.summarise(episodes, stopping_stage(self.obeyed(episodes.stops(self.plan.stopping))))
        return metrics | {
            "exploration": self.exploration,
            "critic_loss": float(critic_loss),
            "actor_loss": float(actor_loss),
        }

    def gain(self, states: Tensor, candidates: Tensor) -> Tensor:
        return self.designer.gain(self.designer.embed(states), candidates[..., :_COST], candidates[..., _COST])

    def remember(self, episodes: Episodes) -> dict[str, Tensor]:
        """What the targets need, [M, N, ...] each.

        The controls have mean zero whatever the state and design, because the posterior is a martingale. They are
        the differences between three unbiased measures of a step's information (the KL from the last posterior,
        the rise in the KL from the prior, and the fall in entropy), and the changes in the first two moments.
        """
        notes = dict(episodes.notes)
        measures = [episodes.information.diff() - episodes.step_information, episodes.prior_surprise.diff()]
        moments = torch.nn.functional.pad(notes.pop("moments").diff(dim=1), (0, 0, 0, 1))
        controls = torch.cat([torch.stack(measures, -1), moments], -1)
        return notes | {"step_reward": episodes.step_reward, "reward": episodes.reward[:, :-1], "controls": controls}

    @torch.no_grad()
    def targets(self, data: dict[str, Tensor]) -> Tensor:
        """The gain from continuing with each chosen design, less the stage's level, [M, N]. It refits the levels."""
        level = self.designer.level
        states, candidates = data["state"].flatten(0, 1), data["candidates"].flatten(0, 1)
        parts = zip(states.split(4096), candidates.split(4096), strict=True)
        gains = torch.cat([self.gain(state, pair) for state, pair in parts])
        chosen, best = (gains.view(*data["reward"].shape, 2) + level[:, None]).unbind(-1)

        # The curriculum blends forced continuation into the stopping rule, in the targets rather than in the data.
        stages = torch.arange(best.shape[1], device=self.device).expand_as(best)
        stops = self.plan.stopping.stops(
            at_least_cost(best, data["candidates"][:, :, 1, _COST]), data["reward"], stages
        )
        going_on = 1 - self.stop_probability * stops
        errors = data["step_reward"] + torch.nn.functional.pad((going_on * best)[:, 1:], (0, 1)) - chosen
        if self.method.control_variates:
            errors = errors - _explained(errors, data["controls"])
        targets = chosen - level

        # Each stage's mean error goes to its level, last stage first: values cross a long horizon in one iteration.
        onward = errors.new_zeros(len(errors))
        for stage in reversed(range(len(level))):
            shift = (errors[:, stage] + onward).mean()
            level[stage] += shift
            error = errors[:, stage] + onward - shift
            targets[:, stage] += error
            onward = going_on[:, stage] * (shift + self.method.trace * error)
        return targets


def _explained(errors: Tensor, controls: Tensor) -> Tensor:
    """The part of errors [M, N] that zero-mean controls [M, N, m] account for, by regression within each stage."""
    by_stage, centred = controls.transpose(0, 1), (errors - errors.mean(0)).T[..., None]
    gram = by_stage.mT @ by_stage + 1e-4 * len(errors) * torch.eye(controls.shape[-1], device=errors.device)
    return (by_stage @ torch.linalg.solve(gram, by_stage.mT @ centred))[..., 0].T
