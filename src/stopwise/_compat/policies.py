"""Policies and checkpoints of earlier formats, converted to the present one when they are loaded."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from stopwise.goals.base import FREE
from stopwise.model.priors.priors import Priors, boundary_correction


def upgraded_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    if manifest["format_version"] < 2:
        manifest["goal"] = {"class": "information", "arguments": {}}
        if manifest["designer"]["class"].endswith(":SearchingCritic"):
            manifest["designer"]["arguments"]["estimate"] = 1
    if manifest["format_version"] < 5:
        manifest |= {"timing": {"batch": 1, "delay": 0}, "hooks": []}
    return manifest


def prior_version(priors: Priors) -> int:
    """The number that a probe stores for these priors.

    Version 1 had no boundary correction, and version 2 has it. Networks read the coordinates that follow from that
    option, so a stored policy or run keeps the version that it was trained with.
    """
    return 2 if priors.corrects_bounds else 1


def priors_as_in(probe: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Models that are made inside the block read their priors as the model of this stored probe did."""
    return boundary_correction(probe.get("prior_version", 1) > 1)


def upgraded_tuned(snapshot: dict[str, Any]) -> dict[str, Any]:
    """The default method's checkpoint. Older ones lack some of the critic's options, and hold whole episodes."""
    replay = [_as_rows(_by_name(part)) if "candidates" in part else part for part in snapshot["replay"]]
    return {"estimate": 2, "stage_bins": None, "alternatives": False} | snapshot | {"replay": replay}


def _as_rows(part: dict[str, Tensor]) -> dict[str, Tensor]:
    """Every episode used to run to the horizon, so the fields were [M, N, ...]."""
    episodes, horizon = part["reward"].shape
    stage = torch.arange(horizon).repeat(episodes)
    rows = {name: each.flatten(0, 1) for name, each in part.items()}
    return rows | {"stage": stage, "was_run": torch.ones_like(stage, dtype=torch.bool)}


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
