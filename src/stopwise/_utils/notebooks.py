"""Output for a notebook: tables, a progress bar, and the libraries that only some users have."""

import importlib
import io
import sys
from collections.abc import Sequence
from html import escape
from types import ModuleType
from typing import Any

from tqdm import tqdm

from stopwise._utils.errors import StopwiseError

_MOST_ROWS = 30
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # the classes that MathJax 2, and later versions, leave alone
_CELL = 'style="text-align: left; vertical-align: top"'


def ipython_shell() -> Any:
    """The running IPython shell, or None. It imports nothing."""
    module = sys.modules.get("IPython")
    return module.get_ipython() if hasattr(module, "get_ipython") else None  # type: ignore[union-attr]


def optional_library(name: str, user: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise StopwiseError(f"{user} needs {name}, which cannot be imported ({error}): pip install {name}") from error


def html_table(caption: str, rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    """A table of plain texts. The last cell of a short row spans the remaining columns."""
    width = max(map(len, [header, *rows]))

    def line(cells: Sequence[str], tag: str) -> str:
        spans = [1] * (len(cells) - 1) + [width - len(cells) + 1]
        parts = (f'<{tag} colspan="{n}" {_CELL}>{escape(text)}</{tag}>' for text, n in zip(cells, spans, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    shown = [*rows[:_MOST_ROWS], [f"and {len(rows) - _MOST_ROWS} more rows"]] if len(rows) > _MOST_ROWS + 1 else rows
    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = f"<tbody>{''.join(line(row, 'td') for row in shown)}</tbody>"
    return (html_heading(caption) if caption else "") + f'<table style="margin: 0 0 1em">{head}{body}</table>'


def html_heading(text: str) -> str:
    return f'<p style="margin: 0 0 0.4em"><b>{escape(text)}</b></p>'


def html_output(*parts: str, notes: Sequence[str] = ()) -> str:
    """Tables and headings, then notes in plain text, as one output in which no dollar sign starts a formula."""
    paragraphs = "".join(f'<p style="margin: 0 0 0.4em">{escape(note)}</p>' for note in notes)
    return f'<div class="{_NO_MATHEMATICS}">{"".join(parts)}{paragraphs}</div>'


class NotebookBar(tqdm):
    """A progress bar that is one output, updated in place. It needs no widgets, and so survives in a saved notebook."""

    def __init__(self, **options: Any) -> None:
        self._output: Any = None
        super().__init__(file=io.StringIO(), **options)  # The line ends that tqdm writes go nowhere.

    def __exit__(self, failure: Any, *details: Any) -> None:
        if failure is None and not self.disable:  # A total may allow for work that turns out not to be needed.
            self.n = self.total
        super().__exit__(failure, *details)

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
