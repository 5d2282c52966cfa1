"""Guessing which of a file's columns are the problem's. A guess is only ever shown to the user, never used."""

import difflib
import re

from stopwise.measurements.cell_values import is_value
from stopwise.measurements.table import MissingColumns, tidy

PLACEHOLDER = "HEADER"
_BOOKKEEPING = {"id", "evid", "mdv", "amt", "cmt", "subject", "participant", "session", "trial", "index"}
_ALIKE = 0.6  # the least likeness of two names, from 0 to 1, that suggests a match


def guessed_headers(error: MissingColumns) -> dict[str, str]:
    """For each missing column, the header most like it; or else in order, if just so many columns hold numbers."""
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
    """A runner puts its own words around a name, as in trials.intensity, so a part counts nearly as the whole does."""
    name, header = name.casefold(), header.casefold()
    parts = [header, *re.split(r"[\W_]+", header)]
    ratios = [difflib.SequenceMatcher(None, name, part).ratio() for part in parts]
    return max(*ratios, float(len(name) > 2 and name in header)) + ratios[0] / 100
