"""Saving and loading a policy. Its folder holds `policy.json`, the manifest, and a safetensors file of weights.

The manifest names each part by its class and its arguments, and no pickle is used.
It can build only a subclass of the expected base, although it picks the module that is imported.
"""

import ast
import contextlib
import hashlib
import importlib
import importlib.machinery
import importlib.metadata
import json
import logging
import os
import platform
import shutil
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch

from stopwise._compat.paths import MOVED
from stopwise._compat.policies import priors_as_in, upgraded_manifest
from stopwise._utils.errors import StopwiseError, StopwiseWarning, describe_failure, problem_changed, require_count
from stopwise._utils.mixins import Component, arguments_of
from stopwise._utils.notebooks import ipython_shell
from stopwise._utils.randomness import seeded
from stopwise._utils.storage import draft_of, write_bytes
from stopwise.beliefs.base import InferenceMethod
from stopwise.emulator.declaration import loaded_model, saved_parts
from stopwise.goals.base import Goal
from stopwise.model.costs import Cost, CostLike, as_cost
from stopwise.model.declarations import locate
from stopwise.model.model import Model
from stopwise.model.problem import Problem
from stopwise.policy import probe
from stopwise.policy.controller import Controller
from stopwise.policy.designers import Designer
from stopwise.policy.earlier import described, restored
from stopwise.policy.networks import Network
from stopwise.policy.stopping import Stopping
from stopwise.process.state import MAX_HORIZON, DecisionProblem, Timing

FORMAT_VERSION = 5
_MANIFEST = "policy.json"
_LARGEST_MANIFEST = 50_000_000
_DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, safetensors.SafetensorError
_PORTABLE = "To avoid that, make it a class in a module of the working folder, with arguments that JSON can hold."

# The short names by which a manifest knows the built-in parts. They never change, wherever a class moves.
_BUILT_IN = {
    "bandit": "stopwise.problems.bandit:Bandit",
    "best_arm": "stopwise.problems.best_arm:BestArm",
    "cart_pole": "stopwise.problems.cart_pole:CartPole",
    "group_sequential": "stopwise.problems.group_sequential:GroupSequential",
    "linear_gaussian": "stopwise.problems.linear_gaussian:LinearGaussian",
    "location_finding": "stopwise.problems.location_finding:LocationFinding",
    "lot_inspection": "stopwise.problems.lot_inspection:LotInspection",
    "nonlinear": "stopwise.problems.nonlinear:Nonlinear",
    "pendulum": "stopwise.problems.pendulum:Pendulum",
    "phase_two": "stopwise.problems.phase_two:PhaseTwo",
    "pharmacokinetic": "stopwise.problems.pharmacokinetic:Pharmacokinetic",
    "source_detection": "stopwise.problems.source_detection:SourceDetection",
    "temporal_discounting": "stopwise.problems.temporal_discounting:TemporalDiscounting",
    "wald": "stopwise.problems.wald:Wald",
    "constant": "stopwise.model.costs:Constant",
    "function": "stopwise.model.costs:Function",
    "movement": "stopwise.model.costs:Movement",
    "per_stage": "stopwise.model.costs:PerStage",
    "quadratic": "stopwise.model.costs:Quadratic",
    "decision": "stopwise.goals.decision:Decision",
    "information": "stopwise.goals.information:Information",
    "precision": "stopwise.goals.precision:Precision",
    "rated_decision": "stopwise.goals.rates:RatedDecision",
    "reward": "stopwise.goals.reward:Reward",
    "variance": "stopwise.goals.variance:Variance",
    "gaussian": "stopwise.beliefs.gaussian:Gaussian",
    "grid": "stopwise.beliefs.grid:Grid",
    "independent": "stopwise.beliefs.independent:Independent",
    "particles": "stopwise.beliefs.particles:Particles",
    "hamiltonian_particles": "stopwise.beliefs.particles:HamiltonianParticles",
    "actor_critic": "stopwise.methods.paper.designer:ActorCritic",
    "exact_table": "stopwise.methods.exact.designer:ExactTable",
    "greedy": "stopwise.policy.designers:Greedy",
    "hybrid_actor": "stopwise.methods.sac.designer:HybridActor",
    "lagrangian_critic": "stopwise.methods.rates.designer:LagrangianCritic",
    "random": "stopwise.policy.designers:Random",
    "searching_critic": "stopwise.methods.tuned.designer:SearchingCritic",
    "belief_summary": "stopwise.policy.networks:BeliefSummary",
    "padded_history": "stopwise.policy.networks:PaddedHistory",
    "by_value": "stopwise.policy.stopping:ByValue",
    "fixed": "stopwise.policy.stopping:Fixed",
    "threshold": "stopwise.policy.stopping:Threshold",
}
_SHORT_NAMES = {path: name for name, path in _BUILT_IN.items()}

C = TypeVar("C", bound=Component)

_log = logging.getLogger("stopwise")


class _CellNotRun(StopwiseError):
    """A policy names a class from a notebook's cell, which has not run since the restart."""


def save(folder: Path, controller: Controller, behaviour: dict[str, Any]) -> None:
    designer = controller.designer
    decision_problem, tensors = designer.decision_problem, designer.state_dict()
    probe.verify(decision_problem, behaviour)
    network = getattr(designer, "network", None)
    emulators, emulator_tensors = saved_parts(decision_problem.model.problem)
    manifest: dict[str, Any] = {
        "problem": describe(decision_problem.model.problem),
        "cost": describe(decision_problem.cost),
        "goal": describe(decision_problem.goal),
        "horizon": decision_problem.horizon,
        "timing": decision_problem.timing._asdict(),
        "hooks": sorted(decision_problem.model.hooks),
        "earlier": described(decision_problem.model),
        "emulators": emulators,
        "belief": describe(decision_problem.belief),
        "designer": describe(designer, without=("decision_problem", "network")),
        "network": network and describe(network),
        "stopping": describe(controller.stopping),
        "seed": controller.seed,
        "probe": behaviour,
    }
    for key in "problem", "cost":
        if not _is_portable(manifest[key]):
            message = (
                f"This policy's {key} cannot be named in a file, so `stopwise next` cannot open it, and Python needs "
                f"load_policy(path, {key}=...). {_PORTABLE}"
            )
            warnings.warn(message, StopwiseWarning, stacklevel=4)
    for key in "goal", "belief", "designer", "network", "stopping":
        if manifest[key] and not _is_portable(manifest[key]):
            message = f"This policy's {key} cannot be named in a file, so no other program can open it. {_PORTABLE}"
            warnings.warn(message, StopwiseWarning, stacklevel=4)
    _write_folder(folder, manifest, {**tensors, **emulator_tensors})


def load(folder: Path, problem: Problem | None, cost: CostLike | None) -> tuple[Designer, Stopping, int]:
    with _opened(folder) as (manifest, weights):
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
            return _build(manifest[key], base, folder, **given)
        except StopwiseError as error:
            remedy = (
                f" Work in the folder that holds its module, or pass it yourself: load_policy(path, {key}=...). "
                "Saving that policy again records where the class now lives."
                if key in ("problem", "cost") and not isinstance(error, _CellNotRun)
                else ""
            )
            raise StopwiseError(f"The {key} of the policy in {folder} cannot be loaded: {error}.{remedy}") from error

    problem = part("problem", Problem) if problem is None else problem
    with priors_as_in(manifest["probe"]):
        model = loaded_model(problem, manifest.get("emulators", {}), weights)
    _keep_hooks(model, manifest["hooks"])
    model = restored(model, manifest.get("earlier"))
    price = part("cost", Cost) if cost is None else as_cost(cost)
    horizon = require_count("horizon", manifest["horizon"], 1, MAX_HORIZON)
    belief, goal, timing = part("belief", InferenceMethod), part("goal", Goal), Timing.checked(**manifest["timing"])
    decision_problem = DecisionProblem(model, price, horizon, belief, goal, timing)
    probe.verify(decision_problem, manifest["probe"])
    network = {"network": part("network", Network)} if manifest["network"] else {}
    with seeded("load"):  # initial weights would otherwise use up the caller's random numbers
        designer = part("designer", Designer, decision_problem=decision_problem, **network)
    designer.load_state_dict(weights)
    return designer, part("stopping", Stopping), require_count("seed", manifest["seed"], 0)


def _keep_hooks(model: Model, trained_with: list[str]) -> None:
    """Leave the model with just the hooks that the policy was trained with."""
    if lost := set(trained_with) - model.hooks:
        raise problem_changed(model.problem, f"its `{min(lost)}` is gone, or takes other arguments")
    for hook in sorted(model.hooks - set(trained_with)):
        unused = "is not given the state" if hook == "payoffs" else "is not used"
        message = (
            f"{locate(model.problem, hook)} {unused}, since this policy was trained without that. Train a new one."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=6)
    model.hooks = frozenset(trained_with)


def package_versions(*others: str) -> dict[str, str]:
    packages = ("stopwise", "torch", "numpy", "safetensors", *others)
    return {"python": platform.python_version()} | {name: importlib.metadata.version(name) for name in packages}


def _write_folder(folder: Path, entries: Mapping[str, Any], tensors: Mapping[str, torch.Tensor]) -> None:
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise StopwiseError("The policy's weights hold a NaN or an infinity, so it was not saved.")
    weights = safetensors.torch.save({name: tensor.contiguous() for name, tensor in tensors.items()})
    manifest = {"format_version": FORMAT_VERSION, **entries, "versions": package_versions()}
    manifest["weights_sha256"] = hashlib.sha256(weights).hexdigest()
    manifest["checksum"] = _checksum(manifest)
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in manifest.items())
    try:
        _commit(folder, _weights_name(manifest), weights, f"{{\n{lines}\n}}\n".encode())
    except OSError as error:
        raise StopwiseError(
            f"The policy could not be saved to {folder}: {error.strerror}. Choose another folder."
        ) from error


def _commit(folder: Path, weights_name: str, weights: bytes, manifest: bytes) -> None:
    """A new folder appears whole. In an old one the weights go first, under a new name, and the manifest commits."""
    target = folder if folder.exists() else draft_of(folder)
    try:
        write_bytes(target / weights_name, weights)
        write_bytes(target / _MANIFEST, manifest)
        if target != folder:
            target.rename(folder)
    finally:
        if target != folder:
            shutil.rmtree(target, ignore_errors=True)
    for stale in folder.glob(f"weights-{'[0-9a-f]' * 12}.safetensors"):
        if stale.name != weights_name:
            stale.unlink()


def _weights_name(manifest: dict[str, Any]) -> str:
    return f"weights-{int(manifest['weights_sha256'][:12], 16):012x}.safetensors"


def _checksum(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key not in ("checksum", "versions")}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[tuple[dict[str, Any], dict[str, torch.Tensor]]]:
    """The manifest and the weights. A failure to make sense of them is reported as damage."""
    if not (folder / _MANIFEST).is_file():
        hint = f"; did you mean {folder / 'policy'}?" if (folder / "policy" / _MANIFEST).is_file() else "."
        raise StopwiseError(f"{folder} is not a policy folder, since it has no {_MANIFEST}{hint}")
    try:
        yield _read(folder)
    except StopwiseError:
        raise
    except _DAMAGE as error:
        raise _damaged(folder, f"{type(error).__name__}: {str(error).splitlines()[0]}") from error


def _damaged(folder: Path, how: str) -> StopwiseError:
    return StopwiseError(
        f"The policy in {folder} is damaged ({how}). Copy it again from its source, or train a new one."
    )


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    if (folder / _MANIFEST).stat().st_size > _LARGEST_MANIFEST:
        raise _damaged(folder, f"{_MANIFEST} is far too large")
    manifest = json.loads((folder / _MANIFEST).read_bytes())
    if require_count(f"{folder / _MANIFEST}: format_version", manifest["format_version"], 1) > FORMAT_VERSION:
        raise StopwiseError(
            f"The policy in {folder} has format version {manifest['format_version']}, newer than the {FORMAT_VERSION} "
            "that this release reads: upgrade stopwise."
        )
    if manifest["checksum"] != _checksum(manifest):
        raise _damaged(folder, f"{_MANIFEST} was edited and no longer matches its checksum")
    weights = (folder / _weights_name(manifest)).read_bytes()
    if hashlib.sha256(weights).hexdigest() != manifest["weights_sha256"]:
        raise _damaged(folder, "the weights do not match their checksum")
    tensors = safetensors.torch.load(weights)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise _damaged(folder, "the weights hold a NaN or an infinity")
    return upgraded_manifest(manifest), tensors


def describe(component: Component, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """The class and its arguments, which are None if JSON cannot hold them."""
    arguments: Any = {name: value for name, value in arguments_of(component).items() if name not in without}
    try:
        arguments = json.loads(json.dumps(arguments, allow_nan=False))
    except (TypeError, ValueError):
        arguments = None
    path = f"{_module_of(type(component))}:{type(component).__qualname__}"
    return {"class": _SHORT_NAMES.get(path, path), "arguments": arguments}


def _is_portable(description: dict[str, Any]) -> bool:
    """Whether another process could build it. A notebook can after a restart, once the class's cell has run."""
    module, _, name = description["class"].partition(":")
    is_in_a_cell = ipython_shell() is not None and name.partition(".")[0] in vars(sys.modules["__main__"])
    return description["arguments"] is not None and (module != "__main__" or is_in_a_cell) and "<locals>" not in name


def _module_of(cls: type) -> str:
    """A script's classes go by the script's own name, if importing it would not run its work again."""
    script = Path(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")
    if cls.__module__ == "__main__" and script.stem.isidentifier() and _defines(str(script), cls.__name__):
        tests = [ast.unparse(node.test) for node in ast.parse(script.read_bytes()).body if isinstance(node, ast.If)]
        if "__name__ == '__main__'" in tests:
            return getattr(sys.modules["__main__"].__spec__, "name", script.stem)
    return cls.__module__


def _build(description: dict[str, Any], base: type[C], folder: Path, **given: Any) -> C:
    """The component that `describe` described. `folder` is the policy's, from which nothing may be imported."""
    name, arguments = description["class"], description["arguments"]
    if arguments is None:
        raise StopwiseError(f"{name} was built from arguments that a policy cannot store")
    found = _find_class(name, folder)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise StopwiseError(f"{name} is not a subclass of {base.__name__}")
    try:
        return found(**arguments, **given)
    except Exception as error:
        raise StopwiseError(f"{name} could not be built: {describe_failure(error)}") from error


def _find_class(name: str, folder: Path) -> object:
    module_name, _, class_name = _BUILT_IN.get(name, name).partition(":")
    module_name = MOVED.get(module_name, module_name)
    if not all(part.isidentifier() for part in [*module_name.split("."), *class_name.split(".")]):
        raise StopwiseError(f"{name} is not a class that can be imported")
    found: object = sys.modules.get(module_name) or _import(module_name, class_name, folder)
    for part in class_name.split("."):
        found = vars(found).get(part) if hasattr(found, "__dict__") else None  # not getattr, which may run code
    if found is None and module_name == "__main__" and ipython_shell() is not None:
        raise _CellNotRun(f"the class {class_name} is not defined yet. Run the cell that defines it, and load again")
    if found is None:
        where = "the script or notebook that trained it" if module_name == "__main__" else f"module {module_name}"
        raise StopwiseError(f"the class {class_name} was defined in {where}, and is not found here")
    return found


def _import(module_name: str, class_name: str, folder: Path) -> object:
    """Import from the working folder or the installed packages, once the source is seen to define the class."""
    parts = module_name.split(".")
    if parts[0] in sys.stdlib_module_names or "__main__" in parts:
        raise StopwiseError(f"{module_name}:{class_name} is not a class of stopwise's or of yours")
    path = [entry for entry in [os.getcwd(), *sys.path] if not _inside(entry or ".", folder)]
    places: list[str] = path
    files = []  # whose code the import will run
    for depth in range(len(parts)):  # finding a spec runs no code
        name = ".".join(parts[: depth + 1])
        spec = getattr(sys.modules.get(name), "__spec__", None) or importlib.machinery.PathFinder.find_spec(
            parts[depth], places
        )
        if spec is None and depth == 0:  # an editable install may come with a finder of its own
            finders = (finder for finder in sys.meta_path if finder is not importlib.machinery.PathFinder)
            spec = next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)
        if spec is None:
            raise StopwiseError(f"module {module_name} is neither in the working folder nor installed")
        places = list(getattr(spec.submodule_search_locations, "_path", spec.submodule_search_locations) or [])
        if any(_inside(place, folder) for place in [*places, *([spec.origin] if spec.origin else [])]):
            raise StopwiseError(f"module {module_name} lies in the policy's own folder, from which nothing is imported")
        if spec.has_location and name not in sys.modules and parts[0] != "stopwise":
            files.append(os.path.abspath(spec.origin or ""))
    assert spec is not None
    if not _defines(spec.origin, class_name.partition(".")[0]):
        raise StopwiseError(f"module {module_name} defines no subclass named {class_name}")
    for file in files:
        _log.info("Importing %s, which the policy names.", file)
    original, sys.path[:] = list(sys.path), path
    try:
        return importlib.import_module(module_name)
    except Exception as error:
        raise StopwiseError(f"importing {module_name} failed with {describe_failure(error)}") from error
    finally:
        sys.path[:] = original


def _inside(path: str, folder: Path) -> bool:
    return Path(path).resolve().is_relative_to(folder.resolve()) or Path(os.path.abspath(path)).is_relative_to(
        os.path.abspath(folder)
    )


def _defines(source: str | None, class_name: str) -> bool:
    if source is None or not source.endswith(".py"):
        return False
    try:
        tree = ast.parse(Path(source).read_bytes(), source)
    except SyntaxError as error:
        raise StopwiseError(f"{source} has a syntax error in line {error.lineno}") from error
    return any(isinstance(node, ast.ClassDef) and node.name == class_name and node.bases for node in ast.walk(tree))
