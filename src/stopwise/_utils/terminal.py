"""Output for a terminal: progress bars on stderr, and commands for the user to paste."""

import os
import shlex
import subprocess
import time
from collections.abc import Generator, Sequence
from typing import TypeVar

from tqdm import tqdm

from stopwise._utils.notebooks import NotebookBar, ipython_shell

_SLOW = 1.0  # seconds after which `if_slow` shows its bar
_TIME_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)

_Item = TypeVar("_Item")


def progress_bar(label: str, total: float, shown: bool, done: int = 0, leave: bool = True) -> tqdm:
    layout = "{desc:<10} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}{postfix}"
    options = {"disable": not shown, "bar_format": layout, "mininterval": 0.5, "leave": leave}
    kind = NotebookBar if hasattr(ipython_shell(), "kernel") else tqdm
    return kind(desc=label, total=total, initial=done, **options)


def if_slow(label: str, items: Sequence[_Item], shown: bool = True) -> Generator[_Item, None, None]:
    """Yield the items, with a progress bar that appears only if the loop is slow, and vanishes afterwards."""
    start = time.monotonic()
    for done, item in enumerate(items):
        if shown and time.monotonic() - start > _SLOW:
            with progress_bar(label, len(items), True, done, leave=False) as bar:
                for later in items[done:]:
                    yield later
                    bar.update()
            return
        yield item


def command_line(*words: object) -> str:
    """The words as one command, quoted for this platform's shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])


def duration(seconds: float) -> str:
    """A rough length of time, in the unit that a person would use."""
    unit, length = next((unit, length) for unit, length in _TIME_UNITS if seconds >= 2 * length or length == 1)
    return f"{max(2, round(seconds / length))} {unit}"
