"""The docs' code and the examples, run as written but on small budgets."""

import functools
import os
import re
import runpy
import shlex
import shutil
import subprocess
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
        ["notebooks"],
        ["campaigns"],
        ["contributing"],
    ],
    ids=lambda pages: pages[0],
)
def test_pages(pages, work, cli, monkeypatch):
    monkeypatch.setattr(stopwise, "train", functools.partial(stopwise.train, iterations=2, episodes=16))
    monkeypatch.setenv("STOPWISE_CACHE", str(work / "cache"))
    text = "".join(next(ROOT.glob(f"docs/**/{page}.md")).read_text(encoding="utf-8") for page in pages)
    blocks, names = re.findall(r"^```(python|sh|csv)\n(.*?)^```", text, re.MULTILINE | re.DOTALL), {}
    assert blocks
    for language, code in blocks:
        if language == "csv":
            Path("measurements.csv").write_text(code)
        elif file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
            sys.modules.pop(Path(file[1]).stem, None)  # Another page or test may have had a module of this name.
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
                headings = re.findall("^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page, anchor)


def build_site(config, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--config-file", config, "--site-dir", site]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_the_site_has_the_whole_reference_and_works_from_its_files(tmp_path):
    built = build_site(ROOT / "mkdocs.yml", site := tmp_path / "site")
    assert built.returncode == 0, built.stderr
    python, commands, configuration = (
        (site / "reference" / f"{name}.html").read_text(encoding="utf-8")
        for name in ("python", "commands", "configuration")
    )
    assert all(f'id="stopwise.{name}"' in python for name in stopwise.__all__) and "<blockquote>" not in python
    for path in (ROOT / "src" / "stopwise" / "cli").glob("*.py"):
        if "\ndef run(options" in path.read_text(encoding="utf-8"):
            assert f"usage: stopwise {path.stem} " in commands
    assert all(f"{path.parent.name}={path.stem}<" in configuration for path in ROOT.glob("conf/*/*.yaml"))
    notebook = "examples/first_campaign.ipynb"
    assert (site / "source" / notebook).read_bytes() == (ROOT / notebook).read_bytes()
    for page in set(site.rglob("*.html")) - {site / "404.html"}:
        text = page.read_text(encoding="utf-8")
        assert not re.search(r'<(script|link|img)[^>]* (src|href)="(https?:)?//', text), page
        for target in re.findall(r'<\w+[^>]* (?:src|href)="(?!https?:)([^"#]+)', text):
            assert (page.parent / target).is_file(), (page, target)

    if not (chromium := shutil.which("chromium")):
        pytest.skip("the search needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        page.goto((site / "guides" / "choosing.html").as_uri())
        page.get_by_placeholder("Search").press_sequentially("Idempotency", delay=50)
        page.locator(".md-search-result__link").first.click()
        page.wait_for_url("**/guides/serving.html*")


@pytest.mark.slow
def test_a_broken_link_fails_the_build(tmp_path):
    broken = "missing.md", "other.md#missing", "#missing", "../examples/missing.py", "missing.png", "/other.md"
    shutil.copytree(ROOT / "docs" / "_theme", tmp_path / "docs" / "_theme")
    for folder in "conf", "examples", "src":
        (tmp_path / folder).mkdir()
    config = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[0]
    (tmp_path / "mkdocs.yml").write_text(config, encoding="utf-8")
    (tmp_path / "examples" / "study.py").write_text("print(1)\n")
    (tmp_path / "docs" / "other.md").write_text("# Other\n\n## Part\n")

    def build(*targets):
        (tmp_path / "docs" / "index.md").write_text(" ".join(f"[A link]({target})" for target in targets))
        return build_site(tmp_path / "mkdocs.yml", tmp_path / "site")

    assert (built := build("other.md#part", "../examples/study.py")).returncode == 0, built.stderr
    built = build(*broken)
    assert built.returncode == 1 and f"Aborted with {len(broken)} warnings" in built.stdout + built.stderr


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
