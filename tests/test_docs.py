"""The docs' code and the examples, run as written but on small budgets."""

import functools
import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from support import ROOT, TINY, held_out, standard_error

import stopwise

CHWIRUT = Path(os.environ.get("CHWIRUT_DATA", ROOT / "Chwirut1.dat"))
needs_chwirut = pytest.mark.skipif(
    not CHWIRUT.exists(), reason="NIST's Chwirut1.dat is not shipped: set CHWIRUT_DATA to its path"
)


def example(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize(
    "pages",
    [
        ["tutorial", "choosing-a-cost"],
        ["problems"],
        ["exact"],
        ["choosing-a-goal"],
        ["slow-solvers"],
        ["configuration", "sweeps"],
        ["protocol"],
        ["batches"],
        ["rewards"],
        ["safety"],
        ["error-rates"],
        ["final-rules"],
    ],
    ids=lambda pages: pages[0],
)
def test_pages(pages, work, cli, monkeypatch):
    monkeypatch.setattr(stopwise, "train", functools.partial(stopwise.train, iterations=2, episodes=16))
    monkeypatch.setenv("STOPWISE_CACHE", str(work / "cache"))
    monkeypatch.delitem(sys.modules, "decay", raising=False)
    text = "".join(next(ROOT.glob(f"docs/**/{page}.md")).read_text(encoding="utf-8") for page in pages)
    blocks, names = re.findall(r"^```(python|sh|csv)\n(.*?)^```", text, re.MULTILINE | re.DOTALL), {}
    assert blocks
    for language, code in blocks:
        if language == "csv":
            Path("measurements.csv").write_text(code)
        elif file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        else:
            for _, *words in map(shlex.split, code.splitlines()):
                status, _, err = cli(*words, *[*TINY, "hydra.launcher.n_jobs=1"] * (words[0] == "train"))
                assert status == 0, err
    if "advice" in names:
        assert names["advice"].stage == len(Path("measurements.csv").read_text().splitlines()) - 1


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stopwise, "train", functools.partial(stopwise.train, iterations=1, episodes=16))
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1], {})
    assert Path("measurements.csv").read_text().splitlines() == ["time,signal", "0,3.05"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = path.read_text(encoding="utf-8").lower().replace("`", "")
                assert f"# {anchor.replace('-', ' ')}\n" in headings, (page, anchor)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decay", "dose_response", "ab_test", "blood_sampling", "exam"])
def test_the_example_campaigns_run_until_they_stop(name, tmp_path, capsys, monkeypatch):
    budget = [] if name == "exam" else ["--iterations", 1]
    example(name, *budget, "--measurements", tmp_path / "m.csv", monkeypatch=monkeypatch)
    assert "STOP" in capsys.readouterr().out and len((tmp_path / "m.csv").read_text().splitlines()) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem", "horizon", "cost"), [("decay", "Decay", 6, -0.3), ("dose_response", "DoseResponse", 12, -0.08)]
)
def test_the_default_method_is_no_worse_than_greedy_or_a_fixed_horizon(name, problem, horizon, cost):
    """At a quarter of the default budget. docs/explanation/results.md has the full one."""
    problem = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))[problem]()
    options = {"horizon": horizon, "cost": cost, "iterations": 10, "progress": False}
    tuned, greedy = (held_out(stopwise.train(problem, method=method, **options), 500) for method in ("tuned", "greedy"))
    gains = tuned.utility - greedy.utility
    assert gains.mean() >= -2 * standard_error(gains)
    assert tuned.result["gain_over_fixed"] > -2 * tuned.result["gain_over_fixed_se"]


@pytest.mark.slow
def test_the_scipy_example_measures_near_the_diffusion_length(capsys, monkeypatch):
    monkeypatch.setattr(stopwise, "train", functools.partial(stopwise.train, episodes=128))
    example("scipy_model", "--iterations", 2, monkeypatch=monkeypatch)
    assert 1e-6 < float(capsys.readouterr().out.split()[-2]) < 5e-6  # the length is about 3e-6 m


@needs_chwirut
def test_the_posterior_of_all_real_readings():
    module = runpy.run_path(str(ROOT / "examples" / "chwirut.py"))
    distances, responses, _ = module["read"](CHWIRUT)
    belief = stopwise.posterior(module["Ultrasonic"](distances), distances[:, None], responses[:, None])
    assert len(distances) == 214 and float(belief.information) == pytest.approx(7.83, abs=0.15)
    for name, mean, sd in ("b1", 0.1911, 0.0223), ("b2", 0.006131, 0.000341), ("b3", 0.010528, 0.000794):
        assert float(belief.mean[name]) == pytest.approx(mean, abs=0.15 * sd)
        assert float(belief.sd[name]) == pytest.approx(sd, rel=0.15)


@needs_chwirut
def test_the_real_replay_stops_by_itself(capsys, monkeypatch):
    monkeypatch.setattr(stopwise, "train", functools.partial(stopwise.train, episodes=64))
    example("chwirut", CHWIRUT, "--iterations", 2, "--replays", 2, monkeypatch=monkeypatch)
    assert 3 < float(re.search(r"^policy +([\d.]+)", capsys.readouterr().out, re.MULTILINE)[1]) < 20
