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
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stopwise._utils.errors import StopwiseError
from stopwise._utils.imports import import_quickly
from stopwise._utils.shipped import shipped

_FOLDER_KEYS = "hydra.run.dir", "hydra.sweep.dir", "hydra.launcher.submitit_folder"
_FILE_KEYS = ("earlier",)


def run(options: argparse.Namespace) -> None:
    _refuse_shadowed(options.overrides)
    register_sweeps(options.overrides)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors and does not print them
    sys.argv = ["stopwise train", *map(quoted_override, options.overrides)]
    try:
        hydra.main(str(shipped("conf")), "config", version_base="1.3")(_task)()
    except _PastHydra as carrier:
        raise carrier.args[0] from carrier.args[0].__cause__
    except (HydraException, OmegaConfBaseException) as error:
        raise _explain(error) from error


def _task(config: DictConfig) -> None:
    job = import_quickly("stopwise.cli.job", freeze=True)  # only now, so that a mistyped override is reported at once
    try:
        job.run_job(config)
    except StopwiseError as error:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            raise
        raise _PastHydra(error) from None


class _PastHydra(BaseException):
    """Carries a single run's error past Hydra, which would print a line of its own before an Exception."""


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


def quoted_override(override: str) -> str:
    """An override as the user typed it, rewritten for Hydra's grammar.

    `~` is expanded, and text is quoted where its accents, brackets or backslashes would be misread.
    """
    if not (found := re.fullmatch(r"(\+{0,2}([\w./@]+)=)([^'\"].*)", override, re.DOTALL)):
        return override
    start, key, value = found.groups()
    is_path = key in _FOLDER_KEYS + _FILE_KEYS
    if not is_path and re.match(r"[\[{]|\w+\(.*\)$", value):  # a list, a dict, or a sweep such as range(3)
        return override
    is_one = key in _FOLDER_KEYS or os.path.exists(os.path.expanduser(value))
    return start + ",".join(_quoted_if_needed(part, is_path) for part in ([value] if is_one else value.split(",")))


def _quoted_if_needed(value: str, is_path: bool) -> str:
    value = os.path.expanduser(value)
    try:
        parsed = OverridesParser.create().parse_override(f"key={value}")
        is_fine = not parsed.is_sweep_override() and parsed.value() in (value, None) if is_path else True
    except HydraException:
        is_fine = False
    return value if is_fine else QuotedString(value, Quote.single).with_quotes()


def _explain(error: Exception) -> StopwiseError:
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
