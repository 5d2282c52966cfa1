"""Overrides as people type them, put so that Hydra's grammar takes them."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_FOLDERS = "hydra.run.dir", "hydra.sweep.dir", "hydra.launcher.submitit_folder"
_FILES = ("earlier",)


def readable(override: str) -> str:
    """With `~` expanded, and text quoted where its accents, brackets or backslashes would be misread."""
    if not (found := re.fullmatch(r"(\+{0,2}([\w./@]+)=)([^'\"].*)", override, re.DOTALL)):
        return override
    start, key, value = found.groups()
    is_path = key in _FOLDERS + _FILES
    if not is_path and re.match(r"[\[{]|\w+\(.*\)$", value):  # a list, a dict, or a sweep such as range(3)
        return override
    is_one = key in _FOLDERS or os.path.exists(os.path.expanduser(value))
    return start + ",".join(_as_text(part, is_path) for part in ([value] if is_one else value.split(",")))


def _as_text(value: str, is_path: bool) -> str:
    value = os.path.expanduser(value)
    try:
        parsed = OverridesParser.create().parse_override(f"key={value}")
        is_fine = not parsed.is_sweep_override() and parsed.value() in (value, None) if is_path else True
    except HydraException:
        is_fine = False
    return value if is_fine else QuotedString(value, Quote.single).with_quotes()
