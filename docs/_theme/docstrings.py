"""A Griffe extension that turns the source's docstrings into the Markdown that mkdocstrings expects."""

import re
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text, heading, example = obj.docstring.value.partition("\nExample:\n")
            text = re.sub(r"(?<=[\[ ])\*(?=\w[^*\n]*\])", r"\\*", text)  # The star in a shape is no emphasis.
            # Griffe would read "mean, sd:" as a name and its type, unless the space is a non-breaking one.
            text = re.sub(r"(?m)^(    \w+,) (\w+:)", "\\1\N{NO-BREAK SPACE}\\2", text)
            text = re.sub(r"docs/(\S+?)\.md", r"[\g<0>](../\1.md)", text)
            obj.docstring.value = text + "\nExamples:\n" * bool(heading) + example
