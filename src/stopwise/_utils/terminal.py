"""Progress bars, on stderr."""

import os
import shlex
import subprocess
import time
from collections.abc import Generator, Sequence
from typing import TypeVar

from tqdm import tqdm

# Text for the user to paste into a terminal.


def command_line(*words: object) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])


_SLOW = 1.0  # seconds

Item = TypeVar("Item")


def progress_bar(label: str, total: float, shown: bool, done: int = 0, leave: bool = True) -> tqdm:
    layout = "{desc:<10} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}{postfix}"
    options = {"disable": not shown, "bar_format": layout, "mininterval": 0.5, "leave": leave}
    return tqdm(desc=label, total=total, initial=done, **options)


def if_slow(label: str, items: Sequence[Item], shown: bool = True) -> Generator[Item, None, None]:
    """The items, with a bar that appears only once they are slow in coming, and vanishes afterwards."""
    start = time.monotonic()
    for done, item in enumerate(items):
        if shown and time.monotonic() - start > _SLOW:
            with progress_bar(label, len(items), True, done, leave=False) as bar:
                for later in items[done:]:
                    yield later
                    bar.update()
            return
        yield item
