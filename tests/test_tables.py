"""`make tables`, which writes the docs' tables of results from tracked runs."""

import json
import re
import sys

import pytest
import recording
import tables
from support import ROOT, TINY

PAGE = "Before.\n<!-- table {} -->\nold\n<!-- end -->\nBetween.\n<!-- table absent -->\nkept\n<!-- end -->\n"


def written(work, monkeypatch, name):
    (work / "README.md").write_text(PAGE.format(name))
    monkeypatch.setattr(tables, "ROOT", work)
    monkeypatch.setattr(sys, "argv", ["tables.py"])
    tables.main()
    return (work / "README.md").read_text(encoding="utf-8")


def test_a_figure_is_the_median_with_the_range_of_seeds():
    assert recording.over_seeds([0.3, 0.1, 0.9], 1, error=0.26) == "0.3 ± 0.3 (0.1 to 0.9)"
    assert recording.over_seeds([-0.001, 0.002], 1) == "0.0"


def test_a_scripts_latest_whole_table_is_written_and_the_rest_is_kept(work, monkeypatch, capsys):
    for seconds, is_whole in (1, True), (2, True), (3, False):
        recording.record("live", [{"Model": "a", "Time": seconds}, {"Model": "b"}], "How.", is_whole)
    table = "\n| Model | Time |\n| --- | --- |\n| a | 2 |\n| b |  |\n\nHow.\n\n"
    assert written(work, monkeypatch, "live") == PAGE.format("live").replace("old\n", table)
    assert "unchanged: absent" in capsys.readouterr().out


@pytest.mark.slow
def test_a_sweeps_table_has_its_runs_figures(work, cli, monkeypatch):
    small = ["horizon=2", "cost.value=-0.001,-0.01", "hydra.launcher.n_jobs=1"]
    assert cli("train", "multirun=five_arms", *small, *TINY)[0] == 0
    utilities = [json.loads(path.read_text())["utility"] for path in work.glob("outputs/**/result.json")]
    text = written(work, monkeypatch, "five-arms")
    assert len(utilities) == 2 and f"| {sum(utilities) / 2:.4f} ± " in text and "seed 0, on 32 held-out" in text


def test_no_table_in_the_docs_is_empty():
    for page in ROOT / "README.md", *ROOT.glob("docs/explanation/*.md"):
        for block in tables.BLOCK.finditer(page.read_text(encoding="utf-8")):
            assert re.search(r"^\|.*\d", block[0], re.MULTILINE), (page, block[2])
