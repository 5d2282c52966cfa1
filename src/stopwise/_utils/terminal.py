"""Output for a terminal or a notebook: progress bars, and commands for the user to paste."""

import io
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Generator, Sequence
from html import escape
from typing import Any, TypeVar

from tqdm import tqdm

from stopwise._utils.notebooks import html_output, ipython_shell

_SLOW = 1.0  # seconds after which `if_slow` shows its bar
_TIME_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)

_Item = TypeVar("_Item")


class _Bar(tqdm):
    """A progress bar that ends full, unless its work fails."""

    def __exit__(self, failure: Any, *details: Any) -> None:
        if failure is None and not self.disable:  # A total may allow for work that turns out not to be needed.
            self.n = self.total
        super().__exit__(failure, *details)


class NotebookBar(_Bar):
    """A progress bar that is one output, updated in place. It needs no widgets, and so survives in a saved notebook."""

    def __init__(self, **options: Any) -> None:
        self._output: Any = None
        super().__init__(file=io.StringIO(), **options)  # The line ends that tqdm writes go nowhere.

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        from IPython.display import display

        text = str(self) if msg is None else msg  # It is empty when the bar vanishes.
        content = {"text/plain": text, "text/html": text and self._html(text)}
        if self._output is None:
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)
        return True

    def _html(self, text: str) -> str:
        before, _, after = text.split("|", 2)
        bar = f'<progress value="{self.n}" max="{self.total or 1}"></progress>'
        return html_output(f"{escape(before)} {bar} {escape(after)}")


def _is_notebook() -> bool:
    return hasattr(ipython_shell(), "kernel")


def remark(text: str) -> None:
    """Print a line above any progress bar. A notebook would show stderr in red, like an error."""
    tqdm.write(text, sys.stdout if _is_notebook() else sys.stderr)


def progress_bar(label: str, total: float, shown: bool, done: int = 0, leave: bool = True) -> tqdm:
    layout = "{desc:<10} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}{postfix}"
    options = {"disable": not shown, "bar_format": layout, "mininterval": 0.5, "leave": leave}
    kind = NotebookBar if _is_notebook() else _Bar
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
