"""Reads the options in `conf/` without Hydra, so that the Python interface has the command line's defaults."""

import functools
from pathlib import Path
from typing import Any

import yaml

from stopwise._utils.errors import require_option
from stopwise._utils.imports import import_quickly


def shipped(folder: str) -> Path:
    """The path of `conf` or `multirun`, which lie at the top of a checkout or inside an installed package."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parents[1] / folder


@functools.cache
def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((shipped("conf") / f"{name}.yaml").read_bytes())


def _option_file(group: str, option: object) -> dict[str, Any]:
    require_option(group, option, sorted(path.stem for path in (shipped("conf") / group).glob("*.yaml")))
    return _read(f"{group}/{option}")


def default_options(method: str) -> dict[str, str]:
    """The option of each group that goes with a method."""
    entries = [*_read("config")["defaults"], *_option_file("method", method).get("defaults", [])]
    pairs = (pair for entry in entries if isinstance(entry, dict) for pair in entry.items())
    return {group.removeprefix("override /"): option for group, option in pairs}


def build_option(group: str, option: object, **changes: Any) -> Any:
    """The object that `group=option` gives, or None if the option names no class."""
    content = _option_file(group, option)
    arguments = dict(content.get(group, content)) | changes  # a file that sets other groups too has its own under a key
    if "_target_" not in arguments:
        return None
    module, _, name = arguments.pop("_target_").rpartition(".")
    return getattr(import_quickly(module, freeze=False), name)(**arguments)
