"""Figures, tables, frames and saving, as a notebook meets them."""

import html
import json
import os
import pickle
import re
import sys

import numpy as np
import pytest
import torch
import yaml
from matplotlib.figure import Figure
from support import ROOT, Decay, Dye, Launch, Weighed, problem_of
from torch.distributions import Normal

import stopwise
from stopwise._utils.terminal import NotebookBar
from stopwise.problems.linear_gaussian import LinearGaussian

ODD = "<b>$x_{$ & $\\y$</b>"  # As HTML it has a tag, and as mathematics it does not parse.


def greedy(problem, horizon=3, **options):
    return stopwise.train(problem, horizon=horizon, method="greedy", progress=False, **options)


def cells(shown):
    """The texts of the rows of an object's tables."""
    rows = re.findall("<tr>(.*?)</tr>", shown._repr_html_())
    return [[html.unescape(cell) for cell in re.findall("<t[dh] .*?>(.*?)</t[dh]>", row)] for row in rows]


@pytest.fixture(scope="module")
def linear():
    return greedy(LinearGaussian(), cost=-0.5)


def test_a_result_is_still_a_dict(linear):
    result = stopwise.evaluate(linear, episodes=16, progress=False)
    plain = dict(result)
    assert isinstance(result, dict) and str(result) == str(plain)
    assert json.loads(json.dumps(result)) == yaml.safe_load(yaml.safe_dump(result)) == plain
    again = pickle.loads(pickle.dumps(result))
    stages, designs, *_ = again.plot().axes
    assert again == plain and [bar.get_height() for bar in stages.patches] == [0, 1, 0, 0]
    assert designs.get_xlabel() == "design" and ["experiments", "1.00 on average (1: 100.0%)"] in cells(result)
    del result["utility"]
    assert result._repr_html_() is None


def test_a_slice_of_results_is_still_shown_as_a_table(linear):
    results = stopwise.evaluate(linear, truth=[{"theta": 0.0}, {"theta": 2.5}], episodes=4, progress=False)
    assert results[1:].to_frame()["truth.theta"].tolist() == [2.5] and results[2:] == []


def test_a_posterior_shows_its_closed_form():
    found = stopwise.posterior(LinearGaussian(), [[1.0], [2.0]], [[0.9], [2.1]])
    mean, sd = 5.1 / (5 + 1 / 9), (5 + 1 / 9) ** -0.5
    assert cells(found)[1][:3] == ["theta", f"{mean:.4g}", f"{sd:.3g}"]
    *bars, shaded = found.plot().axes[0].patches
    assert sum(bar.get_center()[0] * bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(
        mean, abs=0.02
    )
    assert shaded.get_width() == pytest.approx(2 * 1.645 * sd, rel=0.03)
    with pytest.raises(stopwise.StopwiseError, match="'rate' is unknown: choose one of theta"):
        found.plot("rate")
    batch = stopwise.posterior(LinearGaussian(), torch.ones(2, 1, 1), torch.ones(2, 1, 1))
    assert batch._repr_html_() is None
    with pytest.raises(stopwise.StopwiseError, match="batch"):
        batch.plot()


@pytest.mark.slow
def test_users_names_stay_text():
    problem = problem_of(
        {ODD: Normal(0.0, 1.0), "kind": stopwise.Choice([ODD, "plain"])},
        lambda theta, design: {f"y {ODD}": Normal(theta[ODD] + (design[f"x {ODD}"] == ODD) * 1.0, 1.0)},
        {f"x {ODD}": stopwise.Choice([ODD, "plain"])},
        payoffs=lambda self, theta: {ODD: theta[ODD], "abandon": 0.0},
    )
    policy = greedy(problem, 2, goal="decision", cost=-0.01)
    campaign = stopwise.Campaign(policy)
    campaign.tell(**{f"x {ODD}": ODD, f"y {ODD}": 1.0})
    result, results = (stopwise.evaluate(policy, episodes=16, truth=truth) for truth in (None, [{ODD: 0}, {ODD: 1}]))
    for shown in policy, campaign.ask(), campaign.ask().posterior, result, results:
        text = shown._repr_html_()
        assert html.escape(ODD) in text and ODD not in text
        assert text.startswith('<div class="tex2jax_ignore mathjax_ignore">') and text.count("</div>") == 1
    for drawn in campaign, campaign.ask().posterior, result, results, results[0]:
        assert isinstance(figure := drawn.plot(), Figure) and figure._repr_png_().startswith(b"\x89PNG")
    frame = results.to_frame()
    assert frame.iloc[:, 0].tolist() == [0, 1] and frame.columns[0] == f"truth.{ODD}"
    assert frame["action_shares.abandon"].tolist() == [each["action_shares"]["abandon"] for each in results]


def test_a_campaigns_figure_tells_its_kinds_of_row_apart(linear):
    campaign = stopwise.Campaign(greedy(LinearGaussian(), 5))
    campaign.tell(design=1.0, y=0.9)
    campaign.tell(design=2.0, y="pending")
    designs, readings, _ = campaign.plot().axes
    points = {line.get_label(): line.get_xydata().tolist() for line in designs.lines}
    assert points == {"measured": [[1, 1]], "pending": [[2, 2]], "advised": [[3, campaign.ask().design["design"]]]}
    assert readings.lines[-1].get_xydata().tolist() == [[1.0, 0.9]]
    assert [row[0] for row in cells(campaign.ask(2))[:3]] == ["No. 1", "No. 2", "pending"]
    assert ["cost", "constant (-0.5)"] in cells(linear) and ["method", "greedy"] in cells(linear)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [Launch, Weighed, Dye])
def test_a_campaign_without_rows_is_drawn(problem):
    campaign = stopwise.Campaign(greedy(problem(), 2))
    assert campaign.plot()._repr_png_() and campaign.ask()._repr_html_() and campaign.to_frame().empty


@pytest.mark.parametrize("name", [None, "rows.csv", "rows.xlsx"])
def test_a_frame_keeps_every_kind_of_reading_and_the_extra_columns(name, linear, tmp_path):
    campaign = stopwise.Campaign(linear, name and tmp_path / name)
    readings = 1.5, None, "<0.25", "pending"
    numbers = [campaign.tell(design=1.0, y=y, who="Ann" if y else None, heat=20 + at) for at, y in enumerate(readings)]
    frame = campaign.to_frame()
    assert list(frame) == ["design", "y", "y_status", "who", "heat"] and frame.index.tolist() == numbers
    np.testing.assert_array_equal(frame["y"], [1.5, np.nan, 0.25, np.nan])
    assert frame["y_status"].tolist() == ["exact", "missing", "<", "pending"]
    assert frame["who"].isna().tolist() == [False, True, False, False] and frame["heat"].tolist() == [20, 21, 22, 23]


def test_a_frame_has_names_as_categories():
    campaign = stopwise.Campaign(greedy(Dye()))
    campaign.tell(drug="1,5", colour="blue")
    assert campaign.to_frame().to_dict("records") == [{"drug": "1,5", "colour": "blue"}]


def test_a_missing_library_is_named(linear, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(stopwise.StopwiseError, match="pip install pandas"):
        stopwise.Campaign(linear).to_frame()


def test_a_bar_ends_full_unless_its_work_failed(monkeypatch):
    shown = []
    monkeypatch.setattr(NotebookBar, "display", lambda bar, *_, **__: shown.append(bar.n))
    with NotebookBar(total=5) as bar:
        bar.update(4)
    assert shown[-1] == 5
    with pytest.raises(KeyboardInterrupt), NotebookBar(total=5) as bar:
        bar.update(2)
        raise KeyboardInterrupt
    assert shown[-1] == 2


@pytest.mark.slow
def test_draws_go_into_arviz():
    found = stopwise.posterior(Decay(), [[0.0], [1.0]], [[3.0], [1.5]])
    draws = found.to_arviz(2000).posterior["rate"]
    assert dict(draws.sizes) == {"chain": 1, "draw": 2000}
    assert float(draws.mean()) == pytest.approx(float(found.mean["rate"]), abs=0.1 * float(found.sd["rate"]))


@pytest.mark.slow
def test_the_notebook_runs_and_its_policy_loads_after_a_restart(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def run(notebook):
        nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
        return [output for cell in notebook.cells for output in cell.get("outputs", ())]

    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "examples" / "first_campaign.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell("print(policy.decide([[0.0]], [[3.0]]).design.item())"))
    *outputs, design = run(notebook)
    shown = [output.data for output in outputs if "data" in output]
    printed = "".join(output.text for output in outputs if output.output_type == "stream")
    assert "Stopwise" not in printed and "\r" not in printed
    assert sum("image/png" in each for each in shown) == 3
    assert ["100%" in each["text/plain"] for each in shown if "<progress" in each.get("text/html", "")] == [True] * 3

    (definition,) = (cell for cell in notebook.cells if cell.source.startswith("class Decay"))
    start = "import stopwise, torch\nfrom torch.distributions import *\n"
    too_soon = (
        "try:\n    stopwise.load_policy('decay_policy')\nexcept stopwise.StopwiseError as error:\n    print(error)"
    )
    load = "print(stopwise.load_policy('decay_policy').decide([[0.0]], [[3.0]]).design.item())"
    notebook.cells = [nbformat.v4.new_code_cell(each) for each in (start + too_soon, definition.source, load)]
    refusal, again = run(notebook)
    assert "Run the cell that defines it" in refusal.text and again.text == design.text
