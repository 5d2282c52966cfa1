"""Output for a notebook: tables, and the libraries that only some users have."""

import importlib
import sys
from collections.abc import Sequence
from html import escape
from types import ModuleType
from typing import Any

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
