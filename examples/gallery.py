"""Run the gallery's studies, and write their pictures and tables: python examples/gallery.py [NAME ...]"""

import argparse
import importlib
import re
from pathlib import Path

from comparison import MissingData, Report

PAGES = Path(__file__).resolve().parents[1] / "docs" / "gallery"
STUDIES = {  # each page's module
    "ab-test": "ab_test_study",
    "phase-two": "phase_two_study",
    "dose-escalation": "dose_escalation_study",
    "psychometric-threshold": "psychometric_study",
    "questionnaire": "questionnaire_study",
    "life-test": "life_test_study",
    "plate-assay": "plate_assay_study",
    "slow-solver": "slow_solver_study",
    "chwirut": "chwirut_study",
}
START, END = "<!-- results -->", "<!-- end of results -->"


def write(report: Report, page: Path) -> None:
    """Put the report's text between the page's markers, and its picture beside the page."""
    markers = re.compile(f"{START}.*?{END}", re.DOTALL)
    text, found = markers.subn(lambda _: f"{START}\n\n{report.text}\n\n{END}", page.read_text(encoding="utf-8"))
    if found != 1:
        raise ValueError(f"{page} needs {START} and then {END}, once each.")
    report.figure.savefig(page.with_suffix(".png"))
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default, all of {', '.join(STUDIES)}")
    names = parser.parse_args().names or list(STUDIES)
    if unknown := [name for name in names if name not in STUDIES]:
        parser.error(f"there is no study named {', '.join(unknown)}. Choose from {', '.join(STUDIES)}.")
    for name in names:
        try:
            report = importlib.import_module(STUDIES[name]).study()
        except MissingData as reason:
            print(f"Skipped {name}, whose page is left as it is. {reason}")
        else:
            print(f"{name}\n\n{report.text}\n", flush=True)
            write(report, PAGES / f"{name}.md")


if __name__ == "__main__":
    main()
