"""Checkpoints of earlier releases, converted to the present format when a run resumes."""

from typing import Any

import torch
from torch import Tensor

from stopwise.goals.base import FREE


def upgraded_tuned(snapshot: dict[str, Any]) -> dict[str, Any]:
    """The default method's state. The oldest checkpoints do not name the estimator that their critic reads."""
    replay = [_by_name(part) if "candidates" in part else part for part in snapshot["replay"]]
    return {"estimate": 2} | snapshot | {"replay": replay}


def _by_name(part: dict[str, Tensor]) -> dict[str, Tensor]:
    """A design used to be one vector: the critic's features, which end in its gain, and then its cost."""
    candidates, reward = part["candidates"], part["reward"]
    return {
        "state": part["state"],
        "value_scale": part.get("headroom", torch.ones_like(reward)),  # the first release knew only information
        "features": candidates[..., :-1],
        "gain": candidates[..., -2],
        "cost": candidates[..., -1],
        "reward": reward,
        "forced": part.get("duty", torch.full_like(reward, FREE)),
        "step_reward": part["step_reward"],
        "controls": part["controls"],
    }
