"""`stopwise report`: tables and figures from the tracked runs."""

import argparse
import logging
import tempfile
from pathlib import Path

from stopwise.experiments.claims import SWEEPS, Studies
from stopwise.experiments.paper import paper_sections
from stopwise.experiments.report import write_report
from stopwise.experiments.runs import gather
from stopwise.experiments.sweeps import sweep_section
from stopwise.experiments.tracking import Store


def run(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        sweeps, quick, left_out = gather(Store(create=False), Path(scratch), options.sweep, options.quick)
        for note in left_out:
            logging.getLogger("stopwise").warning("Warning: %s", note)
        studies = Studies(sweeps)
        sections = paper_sections(studies, quick) if studies.cases else []
        sections += [sweep_section(name, cases, with_curves=name not in SWEEPS) for name, cases in sweeps.items()]
        page = write_report(sections, quick, options.out, left_out)
    count = sum(len(case.runs) for cases in sweeps.values() for case in cases)
    print(f"Reported {count} {'QUICK ' * quick}runs in {page}, with figures/ and tables/ beside it.")
