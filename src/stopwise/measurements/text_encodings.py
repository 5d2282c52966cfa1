"""From the bytes of a file to the texts that they could be."""

import codecs
import locale
import re
from collections.abc import Iterator
from pathlib import Path

from stopwise.errors import StopwiseError
from stopwise.measurements.table import locate

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_OLDER_CODE_PAGES = ["cp850", "cp437", "cp852", "cp866", "mac-roman"]  # Excel's "MS-DOS" and "Macintosh" CSV
_SAMPLE = 4096  # bytes, which are enough to show how wide the characters are
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def decodings(path: Path, content: bytes) -> Iterator[tuple[str, str]]:
    """Each encoding that fits `content`, likeliest first, with the text."""
    if encoding := _unicode_encoding(content):
        try:
            text = content.decode(encoding).removeprefix("\ufeff")
        except UnicodeDecodeError:
            raise _not_text(path) from None
        _check_text(path, text)
        yield encoding, text
        if encoding != "utf-8" or text.isascii() or content.startswith(codecs.BOM_UTF8):
            return  # otherwise go on: a short name in a code page can be valid UTF-8 by chance
    _check_text(path, content.decode("latin-1"))
    own = locale.getencoding()
    for encoding in sorted(_CODE_PAGES, key=lambda page: page != own) + _OLDER_CODE_PAGES:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        yield encoding, text
    yield "utf-8", content.decode(errors="replace")  # with a stray byte from elsewhere, perhaps in a note


def line_feed(content: bytes) -> bytes:
    """In the content's own encoding."""
    return "\n".encode(_evident_encoding(content[:_SAMPLE]) or "ascii")


def ended_lines(content: bytes) -> bytes:
    """The content up to its last line end. It need not decode, since it may stop within a character."""
    feed, last = line_feed(content), 0
    for end in feed, feed.replace(b"\n", b"\r"):
        place = content.rfind(end, last)
        while place > 0 and place % len(end):  # these bytes belong to two characters
            place = content.rfind(end, last, place + len(end) - 1)
        last = last if place < 0 else place + len(end)
    return content[:last]


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[::2].count(0), content[1::2].count(0)
    if abs(even - odd) > max(1, len(content) / 50):  # digits, delimiters and line ends each have a zero byte in UTF-16
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _unicode_encoding(content: bytes) -> str | None:
    if encoding := _evident_encoding(content):
        return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _check_text(path: Path, text: str) -> None:
    if text.startswith("%PDF") or len(_CONTROL.findall(text[:1000])) > 3:
        raise _not_text(path)
    if stray := _CONTROL.search(text):
        row = len(re.split(r"\r\n|\r|\n", text[: stray.start()]))
        raise StopwiseError(
            f"{locate(path, row)}: holds the control character {stray[0]!r}, so the file is binary or damaged. "
            "Remove the character, or save the file again as CSV (UTF-8) or xlsx."
        )


def _not_text(path: Path) -> StopwiseError:
    return StopwiseError(
        f"{path} is binary or damaged: it is neither text nor an xlsx workbook. Save it as CSV (UTF-8) or xlsx."
    )
