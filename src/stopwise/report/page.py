"""Writing a report: one self-contained HTML page, with its figures and tables as files too."""

import base64
import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import jinja2

from stopwise.report.content import Picture, Section, Table
from stopwise.report.style import render
from stopwise.storage import write_bytes

_QUICK = "QUICK RUNS: a small trial of the pipeline, not results"
_SMALL = 1e-3  # four decimals of a smaller number, such as a regret or a variance, would say too little


def write_report(sections: list[Section], quick: bool, folder: Path, left_out: Sequence[str] = ()) -> Path:
    images: dict[str, str] = {}
    for item in (item for section in sections for item in section.items):
        stem = re.sub(r"[^\w.,=+-]", "_", item.name)
        if isinstance(item, Picture):
            if quick:
                item.figure.suptitle(_QUICK, color="#b00020", fontsize=10)
            files = {kind: render(item.figure, kind) for kind in ("png", "pdf")}
            for kind, content in files.items():
                write_bytes(folder / "figures" / f"{stem}.{kind}", content)
            images[item.name] = base64.b64encode(files["png"]).decode()
        else:
            write_bytes(folder / "tables" / f"{stem}.csv", _csv(item, quick))
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["cell"] = _cell
    page = environment.get_template("page.html").render(
        sections=sections, images=images, banner=_QUICK * quick, left_out=left_out
    )
    write_bytes(folder / "index.html", page.encode())
    return folder / "index.html"


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    return f"{value:.4f}" if abs(value) >= _SMALL else f"{value:.2e}"


def _csv(table: Table, quick: bool) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*map(_inert, table.columns), *["quick"] * quick])
    writer.writerows(
        [*(_inert(row.get(column, "")) for column in table.columns), *[True] * quick] for row in table.rows
    )
    return text.getvalue().encode("utf-8-sig")


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula. Numbers and estimates stay as they are."""
    risky = (
        isinstance(value, str)
        and value.lstrip().startswith(("=", "+", "-", "@"))
        and not re.fullmatch(r"[+-][\d.e+-]+( ± [\d.]+)?", value)
    )
    return f"'{value}" if risky else value
