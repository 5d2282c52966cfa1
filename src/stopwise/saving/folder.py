"""The policy folder: `policy.json` and the safetensors file that it names."""

import contextlib
import hashlib
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from stopwise.errors import StopwiseError, require_count
from stopwise.storage import draft_of, write_bytes

FORMAT_VERSION = 3
_MANIFEST = "policy.json"
_LARGEST_MANIFEST = 50_000_000
_DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, safetensors.SafetensorError


def package_versions(*others: str) -> dict[str, str]:
    packages = ("stopwise", "torch", "numpy", "safetensors", *others)
    return {"python": platform.python_version()} | {name: importlib.metadata.version(name) for name in packages}


def write(folder: Path, entries: Mapping[str, Any], tensors: Mapping[str, torch.Tensor]) -> None:
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise StopwiseError("The policy's weights hold a NaN or an infinity, so it was not saved.")
    weights = safetensors.torch.save({name: tensor.contiguous() for name, tensor in tensors.items()})
    manifest = {"format_version": FORMAT_VERSION, **entries, "versions": package_versions()}
    manifest["weights_sha256"] = hashlib.sha256(weights).hexdigest()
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


@contextlib.contextmanager
def opened(folder: Path) -> Iterator[tuple[dict[str, Any], dict[str, torch.Tensor]]]:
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
    return _migrated(manifest), tensors


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest as the present format would have it."""
    if manifest["format_version"] < 2:
        manifest["goal"] = {"class": "information", "arguments": {}}
        if manifest["designer"]["class"].endswith(":SearchingCritic"):
            manifest["designer"]["arguments"]["estimate"] = 1
    return manifest
