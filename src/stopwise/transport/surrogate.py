"""The field's surrogate, built once and kept in a cache on disk."""

import hashlib
import json
import logging
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
from filelock import FileLock, Timeout

from stopwise.errors import StopwiseError
from stopwise.storage import write_bytes, write_json
from stopwise.transport.closed_form import MEASUREMENT_INTERVAL, SOURCE_STRENGTH, SOURCE_WIDTH, WIND_ACCELERATION
from stopwise.transport.networks import HIDDEN_SIZES, Surrogate, SurrogateSettings

FORMAT_VERSION = 1  # raise it when the files, the solver or the fitting change
FULL = SurrogateSettings()
QUICK = SurrogateSettings(
    cell_size=0.025, time_step=2.5e-3, sources=200, points_per_source=128, steps=600, batch_size=256, learning_rate=2e-2
)

logger = logging.getLogger("stopwise")


def cache_folder() -> Path:
    if folder := os.environ.get("STOPWISE_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "stopwise"


def is_cached(settings: SurrogateSettings = FULL) -> bool:
    """Whether the cache holds this surrogate undamaged, so that loading it builds nothing."""
    return _read(settings) is not None


def load_surrogate(settings: SurrogateSettings = FULL) -> Surrogate:
    """The cached surrogate, built first if need be. Of several jobs that miss it, one builds and the rest wait."""
    if surrogate := _read(settings):
        return surrogate
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        lock = FileLock(_path(settings, "lock"))
        try:
            held = lock.acquire(timeout=0)
        except Timeout:
            logger.info("Waiting for another job to build the surrogate in %s.", cache_folder())
            held = lock.acquire()
        with held:
            return _read(settings) or _build(settings)
    except OSError as error:
        raise StopwiseError(
            f"Cannot keep the surrogate in {cache_folder()}: {error}. Set STOPWISE_CACHE to a folder you can write to."
        ) from error


def _build(settings: SurrogateSettings) -> Surrogate:
    from stopwise.transport.fitting import fit_surrogate  # brings in SciPy, which a cached surrogate does not need

    if _path(settings, "json").exists():
        logger.warning("The cached surrogate %s is damaged and will be replaced.", _path(settings, "json"))
    logger.info("Building the surrogate once, into %s. At full size this takes a minute or two.", cache_folder())
    surrogate = fit_surrogate(settings)
    weights = safetensors.torch.save(
        {
            f"{stage}.{depth}.{name}": tensor
            for stage, network in enumerate(surrogate.networks)
            for depth, layer in enumerate(network)
            for name, tensor in zip(("weight", "bias"), layer, strict=True)
        }
    )
    write_bytes(_path(settings, "safetensors"), weights)
    write_json(  # last, since it vouches for the weights
        _path(settings, "json"),
        {
            **_identity(settings),
            "weights_sha256": hashlib.sha256(weights).hexdigest(),
            "test_mse": surrogate.test_mse,
            "test_max_error": surrogate.test_max_error,
            "build_seconds": surrogate.build_seconds,
        },
    )
    return surrogate


def _read(settings: SurrogateSettings) -> Surrogate | None:
    """The cached surrogate, or None if it is missing or damaged."""
    try:
        record = json.loads(_path(settings, "json").read_bytes())
        weights = _path(settings, "safetensors").read_bytes()
        expected = {**_identity(settings), "weights_sha256": hashlib.sha256(weights).hexdigest()}
        mse, max_error = ([float(error) for error in record[key]] for key in ("test_mse", "test_max_error"))
        if any(record[key] != expected[key] for key in expected) or not len(mse) == len(max_error) == settings.stages:
            return None
        tensors = safetensors.torch.load(weights)
        depths = range(len(HIDDEN_SIZES) + 1)
        networks = [
            [(tensors[f"{stage}.{depth}.weight"], tensors[f"{stage}.{depth}.bias"]) for depth in depths]
            for stage in range(settings.stages)
        ]
        return Surrogate(settings, networks, mse, max_error, float(record["build_seconds"]))
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError):
        return None


def _identity(settings: SurrogateSettings) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "settings": asdict(settings),
        "hidden_sizes": list(HIDDEN_SIZES),
        "physics": [SOURCE_WIDTH, SOURCE_STRENGTH, WIND_ACCELERATION, MEASUREMENT_INTERVAL],
    }


def _path(settings: SurrogateSettings, suffix: str) -> Path:
    key = hashlib.sha256(json.dumps(_identity(settings), sort_keys=True).encode()).hexdigest()[:16]
    return cache_folder() / f"surrogate-{key}.{suffix}"
