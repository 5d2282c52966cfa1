"""The policy folder, format 1: `policy.json` and the safetensors file that it names."""

import hashlib
import importlib.metadata
import json
import platform
import shutil
import warnings
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from stopwise.beliefs.base import Belief
from stopwise.costs import Cost, CostLike, as_cost
from stopwise.errors import StopwiseError, StopwiseWarning, require_count
from stopwise.model.model import Model
from stopwise.policies import probe
from stopwise.policies.designers import Designer
from stopwise.policies.naming import build, describe, portable
from stopwise.policies.networks import Network
from stopwise.policies.situation import MAX_HORIZON, Setting
from stopwise.policies.stopping import Stopping
from stopwise.problems.base import Problem
from stopwise.randomness import seeded
from stopwise.storage import draft_of, write_bytes

FORMAT_VERSION = 1
_MANIFEST = "policy.json"
_PORTABLE = "To avoid that, make it a class in a module of the working folder, with arguments that JSON can hold."
_LARGEST_MANIFEST = 50_000_000


def package_versions(*others: str) -> dict[str, str]:
    packages = ("stopwise", "torch", "numpy", "safetensors", *others)
    return {"python": platform.python_version()} | {name: importlib.metadata.version(name) for name in packages}


def save(folder: Path, designer: Designer, stopping: Stopping, seed: int, behaviour: dict[str, Any]) -> None:
    setting, tensors = designer.setting, designer.state_dict()
    probe.verify(setting.model, setting.cost, behaviour)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise StopwiseError("The policy's weights hold a NaN or an infinity, so it was not saved.")
    weights = safetensors.torch.save({name: tensor.contiguous() for name, tensor in tensors.items()})
    network = getattr(designer, "network", None)
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "problem": describe(setting.model.problem),
        "cost": describe(setting.cost),
        "horizon": setting.horizon,
        "belief": describe(setting.belief),
        "designer": describe(designer, without=("setting", "network")),
        "network": network and describe(network),
        "stopping": describe(stopping),
        "seed": seed,
        "versions": package_versions(),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "probe": behaviour,
    }
    for key in "problem", "cost":
        if not portable(manifest[key]):
            message = (
                f"This policy's {key} cannot be named in a file, so `stopwise next` cannot open it, and Python needs "
                f"load_policy(path, {key}=...). {_PORTABLE}"
            )
            warnings.warn(message, StopwiseWarning, stacklevel=4)
    manifest["checksum"] = _checksum(manifest)
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in manifest.items())
    try:
        _write(folder, _weights_name(manifest), weights, f"{{\n{lines}\n}}\n".encode())
    except OSError as error:
        raise StopwiseError(
            f"The policy could not be saved to {folder}: {error.strerror}. Choose another folder."
        ) from error


def _write(folder: Path, weights_name: str, weights: bytes, manifest: bytes) -> None:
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


def load(folder: Path, problem: Problem | None, cost: CostLike | None) -> tuple[Designer, Stopping, int]:
    if not (folder / _MANIFEST).is_file():
        hint = f"; did you mean {folder / 'policy'}?" if (folder / "policy" / _MANIFEST).is_file() else "."
        raise StopwiseError(f"{folder} is not a policy folder, since it has no {_MANIFEST}{hint}")
    try:
        manifest, weights = _read(folder)
        return _rebuild(folder, manifest, weights, problem, cost)
    except StopwiseError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        safetensors.SafetensorError,
    ) as error:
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
    return manifest, tensors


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

    model = Model(part("problem", Problem) if problem is None else problem)
    price = part("cost", Cost) if cost is None else as_cost(cost)
    probe.verify(model, price, manifest["probe"])
    setting = Setting(
        model, price, require_count("horizon", manifest["horizon"], 1, MAX_HORIZON), part("belief", Belief)
    )
    network = {"network": part("network", Network)} if manifest["network"] else {}
    with seeded("load"):  # initial weights would otherwise use up the caller's random numbers
        designer = part("designer", Designer, setting=setting, **network)
    designer.load_state_dict(weights)
    return designer, part("stopping", Stopping), require_count("seed", manifest["seed"], 0)
