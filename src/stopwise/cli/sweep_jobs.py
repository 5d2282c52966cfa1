"""From a sweep's cases, params and command line to its jobs."""

import hashlib
import json
import logging
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, open_dict

from stopwise.cli.run_folder import RunFolder
from stopwise.cli.run_spec import GROUPS, INCIDENTAL_KEYS, settings_of
from stopwise.experiments.tracking import Store

TITLE_VARIABLE = "STOPWISE_RUN_TITLE"  # In `hydra.job.env_set`, it tells a job its tracked run's name.
_LONGEST_NAME = 150
_log = logging.getLogger("stopwise")

Combination = dict[str, str]  # an override for each key


@dataclass(frozen=True)
class Job:
    name: str
    given: Combination
    overrides: list[str]  # those given, and the sweep's own
    config: DictConfig
    folder: RunFolder

    def is_finished(self, store: Store) -> bool:
        return self.folder.result.exists() and store.status(self.folder.run_id) == "FINISHED"


class _Grid(NamedTuple):
    combinations: list[Combination]
    named: list[str]  # the keys that name a job


def list_jobs(sweeper: Any, arguments: list[str]) -> list[Job]:
    """The sweep's jobs. If the sweep has no name, this also gives it one."""
    master, loader = sweeper.config, sweeper.hydra_context.config_loader
    combinations, named = _grid(sweeper, arguments)
    if master.sweep is None:
        constant = sorted(
            line for key, line in combinations[0].items() if key not in named and key not in INCIDENTAL_KEYS
        )
        master.sweep = f"by-{'-'.join(named) or 'nothing'}-{_digest(constant)}"
    master.sweep = _safe(str(master.sweep)) + "-quick" * bool(master.quick)

    jobs, varying = [], _varying(combinations)
    for number, combination in enumerate(combinations):
        name = _safe(",".join(combination[key].lstrip("+") for key in named if key in combination)) or "job"
        overrides = [*combination.values(), f"sweep='{master.sweep}'"]
        config = loader.load_sweep_config(master, overrides)
        with open_dict(config):
            config.hydra.job.num = config.hydra.job.id = number
            config.hydra.job.name = f"{name}-{_digest(settings_of(config))}"
        subdir = str(config.hydra.sweep.subdir)
        overrides += [f"hydra.job.name='{config.hydra.job.name}'", f"hydra.sweep.subdir='{subdir}'"]
        overrides.append(f"+hydra.job.env_set.{TITLE_VARIABLE}='{_title(combination, varying, named) or name}'")
        jobs.append(Job(name, combination, overrides, config, RunFolder(Path(master.hydra.sweep.dir) / subdir)))
    return jobs


def _grid(sweeper: Any, arguments: list[str]) -> _Grid:
    """Each case crossed with the params. The command line overrides both."""
    parse = OverridesParser.create(config_loader=sweeper.hydra_context.config_loader).parse_overrides
    typed, params = parse(arguments), parse([f"{key}={values}" for key, values in sweeper.params.items()])
    # Names must outlast a change in how many values are swept, or running again would not find the finished jobs.
    naming = {each.get_key_element() for each in typed if each.is_sweep_override()}
    combinations: list[Combination] = []
    for case in sweeper.cases:
        in_case = parse(shlex.split(case))
        _warn_of_overruled(in_case, params)
        own = [*in_case, *params]
        naming |= {each.get_key_element() for each in own}
        by_key = {each.get_key_element(): each for each in [*own, *typed]}
        (batch,) = BasicSweeper.split_arguments(list(by_key.values()), None)
        combinations += [each for line in batch if (each := dict(zip(by_key, line, strict=True))) not in combinations]
    return _Grid(combinations, [key for key in _keys(combinations) if key in naming])


def _warn_of_overruled(case: list[Override], params: list[Override]) -> None:
    shared = {each.get_key_element() for each in params}
    for each in case:
        if each.get_key_element() in shared:
            _log.warning(
                "Warning: %s in a case has no effect, since params sets that key. Move it from params to each case.",
                each.input_line,
            )


def _keys(combinations: list[Combination]) -> list[str]:
    return list(dict.fromkeys(key for each in combinations for key in each))


def _varying(combinations: list[Combination]) -> list[str]:
    return [key for key in _keys(combinations) if len({each.get(key) for each in combinations}) > 1]


def _title(combination: Combination, varying: list[str], named: list[str]) -> str:
    """The tracked run's name. The keys that vary come first and are abbreviated, since tables cut names short."""
    keys = [key for key in combination if key in varying or key in named]
    keys.sort(key=lambda key: (key not in varying, key == "problem"))
    words = []
    for key in keys:
        value, label = combination[key].partition("=")[2], key.lstrip("+").removesuffix(".value").rpartition(".")[2]
        words.append(_safe(value if key in GROUPS and value != "none" else f"{label}={value}"))
    return " ".join(words)


def _safe(text: str) -> str:
    """Text that can name a folder, and sit in an override."""
    return re.sub(r"[^\w.,=+-]", "_", text).lstrip(".")[:_LONGEST_NAME]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:6]
