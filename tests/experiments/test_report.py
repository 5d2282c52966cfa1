import csv
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT, TINY

from stopwise.experiments import claims
from stopwise.experiments.paper import _moves_by_stage
from stopwise.experiments.report import Section, Table, write_report
from stopwise.experiments.runs import Case, Run, difference

SERIAL = "hydra.launcher.n_jobs=1"


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class Recorded:
    """A run, reduced to its episodes."""

    def __init__(self, utility):
        self.episodes = {"utility": utility}


def test_verdicts_follow_the_paired_data():
    shared, noise = np.random.default_rng(0).normal(size=(2, 1000))
    base, ahead = (Case({}, [Recorded(shared + gain + 0.1 * noise * bool(gain))] * 2) for gain in (0.0, 0.03))
    unsteady = Case({}, [Recorded(shared + gain) for gain in (-0.2, 0.4)])
    assert difference(ahead, base) == pytest.approx((0.03 + 0.1 * noise.mean(), 0.1 * noise.std(ddof=1) / 1000**0.5))
    assert [claims.better(*pair)[1] for pair in ((ahead, base), (base, ahead), (unsteady, base))] == [
        True,
        False,
        False,
    ]
    assert claims.alike(ahead, base)[1] and not claims.alike(unsteady, base)[1]


def test_user_text_stays_text(tmp_path):
    hostile = ["<script>alert(1)</script>", "=SUM(A1)", "@cmd", "-1+cmd", "-0.5"]
    table = Table("../<b>", "<i>", [{"<u>": text} for text in hostile])
    page = write_report([Section("<h6>", [table])], False, tmp_path / "out").read_text()
    assert not re.search("<(script|b|i|u|h6)>", page) and "&lt;script&gt;" in page
    (path,) = (tmp_path / "out" / "tables").iterdir()
    assert [row["<u>"] for row in rows(path)] == [hostile[0], "'=SUM(A1)", "'@cmd", "'-1+cmd", "-0.5"]


@pytest.mark.parametrize(
    ("value", "shown"), [(0.69923, "0.6992"), (3.1e-4, "3.10e-04"), (-6.534e-7, "-6.53e-07"), (4.0, "4"), (-0.0, "0")]
)
def test_a_table_keeps_small_numbers_and_whole_ones_plain(value, shown, tmp_path):
    page = write_report([Section("Sweep", [Table("sweep", "", [{"regret": value}])])], False, tmp_path)
    assert f"<td>{shown}</td>" in page.read_text()


@pytest.mark.slow
@pytest.mark.renders
def test_a_users_own_sweep(work, cli):
    assert "no finished runs" in cli("report")[2]
    cli("train", "-m", "problem=nonlinear", "method=greedy,tuned", "cost.value=0,-0.5", *TINY, "sweep=mine", SERIAL)
    assert cli("report", "--out", "out")[0] == 0
    results = [json.loads(path.read_text()) for path in Path("outputs").rglob("result.json")]
    table = rows("out/tables/sweep-mine.csv")
    assert sorted(float(row["utility"]) for row in table) == sorted(result["utility"] for result in results)
    assert [(row["cost.value"], row["method"]) for row in table] == [
        (cost, method) for cost in ("-0.5", "0.0") for method in ("greedy", "tuned")
    ]
    assert float(table[1]["over greedy"]) == pytest.approx(
        float(table[1]["utility"]) - float(table[0]["utility"]), abs=1e-5
    )
    page = Path("out/index.html").read_text()
    assert "QUICK" not in page and not re.search(r'(src|href)="(?!data:|#)', page)
    assert {path.suffix for path in Path("out/figures").iterdir()} == {".png", ".pdf"}
    assert "these have: mine" in cli("report", "--sweep", "other")[2]


@pytest.mark.slow
@pytest.mark.renders
def test_a_study_gets_its_figures_and_verdicts_and_quick_runs_are_labelled(work, cli, monkeypatch):
    monkeypatch.setenv("STOPWISE_CACHE", str(work / "cache"))
    assert cli("train", "multirun=movement", "seed=0", "quick=true", *TINY, SERIAL)[0] == 0
    assert cli("report")[0] == 0
    verdicts = {row["claim"]: row["verdict"] for row in rows("outputs/report/tables/claims.csv")}
    assert verdicts["Linear-Gaussian: the table of analytic utilities"] == "reproduced"
    assert verdicts["Source, movement cost: better than a threshold"] in ("reproduced", "NOT reproduced")
    assert verdicts["Source, cost -0.5: better with curriculum"] == "not run"
    assert "QUICK RUNS" in Path("outputs/report/index.html").read_text()
    assert Path("outputs/report/figures/movement.pdf").exists()


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("multirun/*.yaml")))
@pytest.mark.slow_except("movement")
def test_every_shipped_sweep_composes(name, work, cli, monkeypatch):
    from stopwise.cli import sweep

    jobs = []
    monkeypatch.setattr(sweep, "run_sweep", lambda *arguments: jobs.extend(sweep.list_jobs(*arguments)))
    assert cli("train", f"multirun={name}", "seed=0")[0] == 0
    assert len({job.folder.path for job in jobs}) == len(jobs) > 1


def test_the_figure_of_moves_has_the_moves_that_were_run():
    class Moved:
        episodes = {"designs": np.full((5, 4, 2), 0.1), "stage": np.array([4, 4, 2, 1, 1])}
        tracked = SimpleNamespace(parameters={"seed": "0"})
        performed = Run.performed

    figure = _moves_by_stage({"cost": Case({"horizon": "4"}, [Moved()])})
    assert [len(panel.collections[0].get_offsets()) for panel in figure.axes] == [5, 3, 2, 2]
