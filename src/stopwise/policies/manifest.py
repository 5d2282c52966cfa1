"""A policy's parts as the entries of its manifest, and back."""

import warnings
from pathlib import Path
from typing import Any

import torch

from stopwise.beliefs.base import Belief
from stopwise.beliefs.earlier import described, restored
from stopwise.costs import Cost, CostLike, as_cost
from stopwise.errors import StopwiseError, StopwiseWarning, require_count
from stopwise.goals.base import Goal
from stopwise.model.prior_versions import priors_as_in
from stopwise.policies.controller import Controller
from stopwise.policies.designers import Designer
from stopwise.policies.networks import Network
from stopwise.policies.stopping import Stopping
from stopwise.problems.base import Problem
from stopwise.randomness import seeded
from stopwise.saving import probe
from stopwise.saving.folder import opened, write
from stopwise.saving.naming import build, describe, portable
from stopwise.situation import MAX_HORIZON, Setting
from stopwise.standins.binding import loaded_model, saved_parts

_PORTABLE = "To avoid that, make it a class in a module of the working folder, with arguments that JSON can hold."


def save(folder: Path, controller: Controller, behaviour: dict[str, Any]) -> None:
    designer = controller.designer
    setting, tensors = designer.setting, designer.state_dict()
    probe.verify(setting, behaviour)
    network = getattr(designer, "network", None)
    emulators, emulator_tensors = saved_parts(setting.model.problem)
    manifest: dict[str, Any] = {
        "problem": describe(setting.model.problem),
        "cost": describe(setting.cost),
        "goal": describe(setting.goal),
        "horizon": setting.horizon,
        "earlier": described(setting.model),
        "emulators": emulators,
        "belief": describe(setting.belief),
        "designer": describe(designer, without=("setting", "network")),
        "network": network and describe(network),
        "stopping": describe(controller.stopping),
        "seed": controller.seed,
        "probe": behaviour,
    }
    for key in "problem", "cost":
        if not portable(manifest[key]):
            message = (
                f"This policy's {key} cannot be named in a file, so `stopwise next` cannot open it, and Python needs "
                f"load_policy(path, {key}=...). {_PORTABLE}"
            )
            warnings.warn(message, StopwiseWarning, stacklevel=4)
    write(folder, manifest, {**tensors, **emulator_tensors})


def load(folder: Path, problem: Problem | None, cost: CostLike | None) -> tuple[Designer, Stopping, int]:
    with opened(folder) as (manifest, weights):
        return _rebuild(folder, manifest, weights, problem, cost)


def _rebuild(
    folder: Path,
    manifest: dict[str, Any],
    weights: dict[str, torch.Tensor],
    problem: Problem | None,
    cost: CostLike | None,
) -> tuple[Designer, Stopping, int]:
    def part(key: str, base: Any, **given: Any) -> Any:
        try:
            return build(manifest[key], base, folder, **given)
        except StopwiseError as error:
            remedy = (
                f" Work in the folder that holds its module, or pass it yourself: load_policy(path, {key}=...). "
                "Saving that policy again records where the class now lives."
                if key in ("problem", "cost")
                else ""
            )
            raise StopwiseError(f"The {key} of the policy in {folder} cannot be loaded: {error}.{remedy}") from error

    problem = part("problem", Problem) if problem is None else problem
    with priors_as_in(manifest["probe"]):
        model = loaded_model(problem, manifest.get("emulators", {}), weights)
    model = restored(model, manifest.get("earlier"))
    price = part("cost", Cost) if cost is None else as_cost(cost)
    horizon = require_count("horizon", manifest["horizon"], 1, MAX_HORIZON)
    setting = Setting(model, price, horizon, part("belief", Belief), part("goal", Goal))
    probe.verify(setting, manifest["probe"])
    network = {"network": part("network", Network)} if manifest["network"] else {}
    with seeded("load"):  # initial weights would otherwise use up the caller's random numbers
        designer = part("designer", Designer, setting=setting, **network)
    designer.load_state_dict(weights)
    return designer, part("stopping", Stopping), require_count("seed", manifest["seed"], 0)
