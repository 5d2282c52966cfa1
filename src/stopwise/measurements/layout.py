"""Maps a raw file to the problem's own names, by the options `columns`, `where` and `replace`.

Where columns are missing it also guesses the options. A guess is only shown to the user, and never used.
"""

import difflib
import numbers
import os
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from stopwise._utils.errors import StopwiseError, listed
from stopwise.measurements.cell_values import cell_key, given_value, is_number, is_value
from stopwise.measurements.table import MISSING_WORD, GivenHeader, MissingColumns, Value, Vocabulary, match_names, tidy

PLACEHOLDER = "HEADER"  # stands in a suggested option for a header that could not be guessed
# Headers that are unlikely to be a design or an outcome.
_BOOKKEEPING = {"id", "evid", "mdv", "amt", "cmt", "subject", "participant", "session", "trial", "index"}
_ALIKE = 0.6  # the least likeness of two names, from 0 to 1, that suggests a match


@dataclass(frozen=True)
class Layout:
    """The user's options for reading a raw file."""

    columns: Mapping[str, str] = field(default_factory=dict)  # the file's header for each of the problem's names
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by header, what a measurement's row may hold
    replace: Mapping[str, str] = field(default_factory=dict)  # what each of the file's words stands for

    def header(self, name: str) -> str:
        return GivenHeader(self.columns[name]) if name in self.columns else name

    def name(self, header: str) -> str:
        return next((name for name, each in self.columns.items() if each == header), header)

    def new_header(self, names: Sequence[str]) -> list[str]:
        """The header of a new file: the problem's columns, and those that select rows."""
        headers = [self.header(name) for name in names]
        return headers + [header for header in self.where if not match_names(headers, [header])]

    def vocabulary(self, names: Sequence[str], own: Vocabulary) -> Vocabulary:
        """The problem's vocabulary under the file's headers, with the words to replace."""
        return Vocabulary(
            [self.header(name) for name in own.yes_no],
            {self.header(name): each for name, each in own.names.items()},
            [self.header(name) for name in own.readings],
            {self.header(name): words for name in names if (words := self.replacements(name, own))},
        )

    def replacements(self, name: str, own: Vocabulary) -> dict[object, tuple[str, Value]]:
        """Each word that is replaced in a column, with its value, under its `cell_key`.

        A word counts only where its replacement could stand. A number is a code for a reading or a name, and never
        for a numeric design or condition, where the same number may well be meant.
        """
        found = {}
        for word, text in self.replace.items():
            if name in own.readings or name in own.names or not is_number(word):
                with suppress(StopwiseError):
                    found[cell_key(word)] = word, given_value(own, name, text)
        return found

    def translated(self, name: str, given: Any, own: Vocabulary) -> Any:
        """A program's value with any word of the file's replaced. What has a meaning for the problem keeps that."""
        if not (self.replace and isinstance(given, str)) or is_number(given) or own.word(name, tidy(given)) is not None:
            return given
        found = self.replacements(name, own).get(cell_key(given))
        return self.replace[found[0]] if found else given

    def as_options(self) -> str:
        """The options as one would type them, on the command line and in Python."""
        pairs = {
            "--column": list(self.columns.items()),
            "--where": [(header, value) for header, values in self.where.items() for value in values],
            "--replace": list(self.replace.items()),
        }
        flags = [f"{flag} {_quoted(f'{key}={value}')}" for flag, each in pairs.items() for key, value in each]
        where = {header: values[0] if len(values) == 1 else list(values) for header, values in self.where.items()}
        arguments = {"columns": dict(self.columns), "where": where, "replace": dict(self.replace)}
        python = ", ".join(f"{key}={value!r}" for key, value in arguments.items() if value)
        return f"{' '.join(flags)} (in Python, {python})"


PLAIN = Layout()


def checked_layout(
    names: Sequence[str], vocabulary: Vocabulary, columns: Any = None, where: Any = None, replace: Any = None
) -> Layout:
    """The user's options, for a problem whose columns have these names."""
    layout = Layout(
        {name: _header("columns", header) for name, header in _items("columns", columns, '{"dose": "Dose given"}')},
        {_header("where", header): _choices(header, each) for header, each in _items("where", where, '{"EVID": 0}')},
        {
            _text("replace", word): _text("replace", value) or MISSING_WORD
            for word, value in _items("replace", replace, '{"OVRFLW": ">4"}')
        },
    )
    if unknown := [repr(name) for name in layout.columns if name not in names]:
        raise StopwiseError(
            f"columns: the problem has no column {listed(unknown, ' or ')}, only {', '.join(names)}. "
            "Give the problem's name first, and then the file's header for it."
        )
    headers = [layout.header(name) for name in names]
    if shared := [name for name in names if headers.count(layout.header(name)) > 1]:
        raise StopwiseError(
            f"columns: {listed(shared)} would be read from the same column, {layout.header(shared[0])!r}. "
            "Give each its own."
        )
    _check_replacements(layout, names, vocabulary)
    return layout


def _check_replacements(layout: Layout, names: Sequence[str], vocabulary: Vocabulary) -> None:
    used = {key for name in names for key in layout.replacements(name, vocabulary)}
    meanings: dict[object, str] = {}
    for word, text in layout.replace.items():
        if meanings.setdefault(cell_key(word), text) != text:
            raise StopwiseError(f"replace gives {word!r} two meanings: neither case nor a number's form counts.")
        if cell_key(word) not in used:
            raise StopwiseError(
                f"replace: no column can take {text!r} in place of {word!r}. Give a number with a decimal point, a "
                f"limit such as >4, {MISSING_WORD}, pending, or one of the problem's names."
            )


def _items(option: str, given: Any, example: str) -> Iterable[tuple[Any, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise StopwiseError(f"{option} must be a dict, such as {example}, not {type(given).__name__}.")
    return given.items() if given else ()


def _text(option: str, value: Any) -> str:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not (value is None or isinstance(value, str | numbers.Real)):
        raise StopwiseError(f"{option}: {value!r} cannot stand in a cell. Give text or a number.")
    return "" if value is None else tidy(value)


def _header(option: str, value: Any) -> str:
    if not (text := _text(option, value)):
        raise StopwiseError(f"{option}: a header is empty. Give it as it stands in the file.")
    return text


def _choices(header: str, given: Any) -> list[str]:
    values = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    values = values if isinstance(values, list | tuple | range) else [values]
    if not values:
        raise StopwiseError(f"where: no value is given for {header!r}, so no row would be read.")
    return [_text("where", value) for value in values]


def _quoted(argument: str) -> str:
    quoted = shlex.quote(argument)
    return f'"{argument}"' if os.name == "nt" and quoted != argument else quoted


def guessed_headers(error: MissingColumns) -> dict[str, str]:
    """For each missing column, the most similar header. The rest are paired in order, if their numbers are equal."""
    free = {place: tidy(cell) for place, cell in error.unmatched.items()}
    scores = [(_likeness(name, free[place]), -place, name) for name in error.missing for place in free]
    guesses: dict[str, str] = {}
    for score, negated, name in sorted(scores, reverse=True):
        if score >= _ALIKE and name not in guesses and -negated in free:
            guesses[name] = free.pop(-negated)
    rest = [name for name in error.missing if name not in guesses]
    free = {place: text for place, text in free.items() if text.casefold() not in _BOOKKEEPING}
    numeric = [text for place, text in free.items() if any(is_value(line.at(place)) for line in error.below)]
    for candidates in numeric, list(free.values()):
        if len(candidates) == len(rest):
            guesses = dict(zip(rest, candidates, strict=True)) | guesses
    return {name: guesses.get(name, PLACEHOLDER) for name in error.missing}


def _likeness(name: str, header: str) -> float:
    """The similarity of a header to a name. Programs add their own words, as in trials.intensity, so parts count."""
    name, header = name.casefold(), header.casefold()
    parts = [header, *re.split(r"[\W_]+", header)]
    ratios = [difflib.SequenceMatcher(None, name, part).ratio() for part in parts]
    return max(*ratios, float(len(name) > 2 and name in header)) + ratios[0] / 100
