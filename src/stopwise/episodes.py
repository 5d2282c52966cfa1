"""The batched simulator that training and evaluation share."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.errors import StopwiseError
from stopwise.model.history import History
from stopwise.policies.designers import Proposal
from stopwise.policies.stopping import Stopping
from stopwise.randomness import seeded
from stopwise.situation import Setting, Situation

_BLOCK_EPISODES = 1024
_BLOCK_NUMBERS = 2**25


@dataclass(frozen=True)
class Episodes:
    """B episodes, each run to the horizon N.

    Stopping changes nothing that came before it, so any stopping rule can be applied afterwards. Tensors with N + 1
    columns hold a value for each state, the first being the prior's; those with N hold one for each experiment.
    """

    truth: Tensor  # the true parameters' coordinates, [B, D]
    designs: Tensor  # [B, N, d]
    observations: Tensor  # [B, N, n]
    physical: Tensor  # [B, N + 1, s]
    information: Tensor  # [B, N + 1]
    spent: Tensor  # [B, N + 1]
    prior_surprise: Tensor  # [B, N + 1]
    unreliable: Tensor  # [B, N + 1]
    step_information: Tensor  # [B, N]
    gain: Tensor  # as the policy predicted it, [B, N]
    notes: dict[str, Tensor]  # the proposals' notes, [B, N, ...]

    @property
    def history(self) -> History:
        return History(self.designs, self.observations, self.physical)

    @property
    def reward(self) -> Tensor:
        """The terminal reward of stopping at each stage, [B, N + 1]."""
        return self.information + self.spent

    @property
    def step_reward(self) -> Tensor:
        """The incremental reward of each experiment, [B, N]."""
        return self.step_information + self.spent.diff()

    @property
    def stages(self) -> Tensor:
        return torch.arange(self.gain.shape[1], device=self.gain.device).expand_as(self.gain)

    def stops(self, rule: Stopping) -> Tensor:
        """Whether the rule would stop before each experiment, [B, N]."""
        return rule.stops(self.gain, self.reward[:, :-1], self.stages)


def stopping_stage(stops: Tensor) -> Tensor:
    """τ: the first stage that stops, or else N, [B]."""
    return (~stops).long().cumprod(1).sum(1)


def at_stage(values: Tensor, stage: Tensor) -> Tensor:
    """Each episode's entry of values [B, N + 1, ...] at its own stage [B]."""
    return values[torch.arange(len(values), device=values.device), stage]


@torch.no_grad()
def simulate(
    setting: Setting,
    propose: Callable[[Situation], Proposal],
    count: int,
    stream: str,
    policy_seed: int,
    device: torch.device | None = None,
    on_block: Callable[[int], object] = lambda count: None,
) -> Episodes:
    """Run `count` episodes, a block at a time so that memory is bounded.

    `stream` fixes the true parameters and the noise. Policies given the same stream and belief meet the same ones.
    """
    # glibc hands freed memory back to the system, and pays a page fault for every page that is asked for again, until
    # it has seen a block this large freed. Those faults would otherwise take half the time.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    width = max(setting.belief.width(setting.model), _BLOCK_NUMBERS // _BLOCK_EPISODES)
    parts = []
    for rows in blocks(count, width, _BLOCK_NUMBERS):
        situation = Situation(setting, rows.stop - rows.start, policy_seed, device, simulated=True)
        parts.append(_run(situation, propose, f"{stream}/{rows.start}"))
        on_block(len(situation))
    columns = _join(
        [{field.name: getattr(part, field.name) for field in fields(Episodes)} for part in parts], torch.cat, 0
    )
    return Episodes(**columns)


def _run(situation: Situation, propose: Callable[[Situation], Proposal], stream: str) -> Episodes:
    model, device, posteriors = situation.setting.model, situation.spent.device, situation.posteriors
    with seeded(stream, "truth"):
        truth = model.parameters.sample(len(situation)).to(device, model.dtype)
    theta = model.values(truth)

    def state() -> dict[str, Tensor]:
        names = ("information", "prior_surprise", "unreliable")
        return {"spent": situation.spent} | {name: getattr(posteriors, name) for name in names}

    states, steps = [state()], []
    for stage in range(situation.setting.horizon):
        with seeded(stream, "policy", stage, device=device):
            proposal = propose(situation)
        if not (proposal.design.isfinite().all() and proposal.gain.isfinite().all()):
            raise StopwiseError(
                f"The policy's design or gain is NaN at stage {stage}: the likelihood or the cost is NaN at a design "
                "it tried, or training has diverged, in which case lower the learning rate."
            )
        designs = proposal.design
        with seeded(stream, "noise", stage, device=device):
            observations = model.observe(theta, designs, situation.physical, stage)
        situation.advance(model.extend(situation.history, designs, observations))
        states.append(state())
        steps.append({"step_information": posteriors.step_information, "gain": proposal.gain, "notes": proposal.notes})
    history = situation.history
    columns = _join(states, torch.stack, 1) | _join(steps, torch.stack, 1)
    return Episodes(truth, history.designs, history.observations, history.physical, **columns)


def _join(parts: list[Any], join: Callable[..., Tensor], dim: int) -> Any:
    """Join like-named tensors across a list of nested dicts."""
    if isinstance(parts[0], dict):
        return {name: _join([part[name] for part in parts], join, dim) for name in parts[0]}
    return join(parts, dim)
