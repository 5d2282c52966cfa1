"""A reading that is known only to lie on one side of a number."""

import re
from dataclasses import dataclass

_SPELLINGS = {"<": "<", "<=": "<=", "\u2264": "<=", ">": ">", ">=": ">=", "\u2265": ">="}
_START = re.compile("([<>]=?|[\u2264\u2265])(.*)", re.DOTALL)


@dataclass(frozen=True)
class Limit:
    side: str  # "<", "<=", ">" or ">="
    value: float

    def __str__(self) -> str:
        return f"{self.side}{self.value!r}".removesuffix(".0")


def split_side(text: str) -> tuple[str, str]:
    """The side that the text starts with, if any, and the rest."""
    match = _START.fullmatch(text)
    return (_SPELLINGS[match[1]], match[2].strip()) if match else ("", text)
