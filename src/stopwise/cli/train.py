"""`stopwise train`: hand the overrides to Hydra, and turn its errors into plain ones."""

import argparse
import os
import re
import sys
from pathlib import Path

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stopwise.cli.loading import load
from stopwise.cli.overrides import readable
from stopwise.errors import StopwiseError
from stopwise.shipped import shipped


def register_sweeps(overrides: list[str]) -> None:
    """Offer the sweep files as the group `multirun`. One in the working folder wins over a shipped one of its name."""
    files = {
        path.stem: path for folder in (shipped("multirun"), Path("multirun")) for path in sorted(folder.glob("*.yaml"))
    }
    for name, path in files.items():
        sweep = OmegaConf.create({"sweep": name, "hydra": {"mode": "MULTIRUN"}})
        if f"multirun={name}" in overrides:  # a fault in another file must not stop this run
            try:
                sweep.merge_with(OmegaConf.load(path))
            except (yaml.YAMLError, OmegaConfBaseException, TypeError, ValueError) as error:
                raise StopwiseError(f"{path} is not a valid sweep file: {' '.join(str(error).split())}") from error
        ConfigStore.instance().store(name, sweep, group="multirun", package="_global_")


def _refuse_shadowed(overrides: list[str]) -> None:
    """Hydra would silently prefer a shipped option to the user's file of the same name."""
    words = [
        word for override in overrides for word in (override.split("=", 1) if override.startswith("-") else [override])
    ]
    for flag, folder in zip(words, words[1:], strict=False):
        for path in Path(folder).rglob("*.yaml") if flag in ("--config-dir", "-cd") else []:
            if (shipped("conf") / path.relative_to(folder)).exists():
                raise StopwiseError(f"{path} has the name of a built-in option and would be ignored: rename it.")


def explain(error: Exception) -> StopwiseError:
    """One of Hydra's errors, as one message."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return StopwiseError(f"{group}={option} is unknown: choose one of {', '.join(error.options)}.")
    if unknown := re.search(r"To append to your config use \+(\S+)", text):
        return StopwiseError(
            f"{unknown[1]} sets an unknown key. `stopwise train --help`, after your choice of groups, lists the keys; "
            f"an argument of your own class is written +{unknown[1]}."
        )
    if isinstance(error, OverrideParseException):
        return StopwiseError(f"{error.override!r} cannot be read: write KEY=VALUE, and a list as 'KEY=[1,2]'.")
    if ambiguous := re.search(r"Ambiguous value for argument '(.*)'", text):
        return StopwiseError(
            f"{ambiguous[1]} gives several values: add -m to sweep over them, or write a list as [1,2]."
        )
    return StopwiseError(" ".join(text.split("Config search path")[0].split()))


class _PastHydra(BaseException):
    """Carries a single run's error past Hydra, which would print a line of its own before an Exception."""


def _task(config: DictConfig) -> None:
    job = load("stopwise.cli.job")  # only now, so that a mistyped override is reported at once
    try:
        job.run_job(config)
    except StopwiseError as error:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            raise
        raise _PastHydra(error) from None


def run(options: argparse.Namespace) -> None:
    _refuse_shadowed(options.overrides)
    register_sweeps(options.overrides)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors and does not print them
    sys.argv = ["stopwise train", *map(readable, options.overrides)]
    try:
        hydra.main(str(shipped("conf")), "config", version_base="1.3")(_task)()
    except _PastHydra as carrier:
        raise carrier.args[0] from carrier.args[0].__cause__
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from error
