"""Write the tables of results in the README and the docs, from the tracked runs: `make tables`.

A table stands between `<!-- table NAME -->` and `<!-- end -->`. One whose runs the store lacks is left as it is.
"""

import argparse
import re
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from recording import Row, listed, markdown, over_seeds, recorded

from stopwise.evaluation.bounds import lower_bound_key
from stopwise.experiments.claims import MOVEMENT, NONLINEAR, SOURCE, NotRun, Studies, Task
from stopwise.experiments.paper import paper_sections
from stopwise.experiments.report import ReportFigure, Table
from stopwise.experiments.runs import Case, difference, gather
from stopwise.experiments.sweeps import sweep_section
from stopwise.experiments.tracking import Store
from stopwise.plots.style import render

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(<!-- table (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
LAUNCH = {"problem._target_": "examples.launch.Launch"}
BOUNDS = {"spce": "sPCE", "sace": "sACE"}


class Benchmark(NamedTuple):
    """A public benchmark, with the sPCE figures of TestBED (arXiv:2611.06633, Table 13)."""

    title: str
    sweep: str
    random: float
    record: float


BENCHMARKS = {
    "pharmacokinetic": Benchmark("Pharmacokinetic", "benchmarks", 3.370, 4.079),
    "temporal_discounting": Benchmark("Temporal discounting", "benchmarks", 2.061, 4.811),
    "location_finding": Benchmark("Location finding", "benchmarks", 8.300, 18.563),
    "pendulum": Benchmark("Pendulum", "dynamics", 2.340, 3.982),
    "cart_pole": Benchmark("Cart-pole", "dynamics", 4.728, 7.186),
}
PUBLISHED_FIVE_ARMS = 0.6958  # the best rule's utility in Callaway et al. (arXiv:1711.06892)


class Sweeps:
    """The cases of the tracked sweeps. Asking for any that have not finished raises `NotRun`."""

    def __init__(self, cases: dict[str, list[Case]]) -> None:
        self.cases, self.studies = cases, Studies(cases)

    def all(self, sweep: str, wanted: dict[str, object] | None = None, **more: object) -> list[Case]:
        found = [case for case in self.cases.get(sweep, []) if case.matches((wanted or {}) | more)]
        if not found:
            raise NotRun
        return sorted(found, key=_order)

    def at_no_cost(self, problem: str, method: str) -> Case:
        return self.all(BENCHMARKS[problem].sweep, {"cost.value": 0.0}, problem=problem, method=method)[0]


def _order(case: Case) -> tuple[object, ...]:
    return _problem(case), int(case.settings["horizon"]), -float(case.settings["cost.value"])


def _problem(case: Case) -> str:
    settings = case.settings
    if settings["problem"] == "custom":
        return f"`examples/{settings['problem._target_'].split('.')[1]}.py`"
    options = [f"{key} {settings[f'problem.{key}']}" for key in ("arms", "loss") if f"problem.{key}" in settings]
    return ", ".join([f"`{settings['problem']}`", *options])


def _setting(case: Case) -> dict[str, object]:
    return {"Problem": _problem(case), "N": case.settings["horizon"], "Cost": f"{float(case.settings['cost.value']):g}"}


def figure(case: Case, key: str = "utility", digits: int = 3) -> str:
    """The median over seeds, with the episodes' standard error and the seeds' range."""
    error = case.mean(f"{key}_se") if f"{key}_se" in case.runs[0].result else None
    return over_seeds(case.values(key), digits, error)


def median(case: Case, key: str, digits: int) -> str:
    return f"{statistics.median(case.values(key)):.{digits}f}"


def headline(case: Case, key: str = "utility", digits: int = 2) -> str:
    return f"{median(case, key, digits)} ± {case.mean(f'{key}_se'):.{digits}f}"


def bound(case: Case) -> str:
    return headline(case, lower_bound_key(case.runs[0].result))


def training(case: Case) -> dict[str, object]:
    return {"Training": f"{median(case, 'train_seconds', 0)} s"}


def method_of(command: str, cases: list[Case]) -> str:
    """The command, the seeds and the numbers of episodes."""
    seeds = sorted({int(run.tracked.parameters["seed"]) for case in cases for run in case.runs})
    counts = [run.result["evaluation_episodes"] for case in cases for run in case.runs]
    episodes = " to ".join(f"{each:,}" for each in sorted({min(counts), max(counts)}))
    return f"`{command}`, seed{'s' * (len(seeds) > 1)} {listed(seeds)}, on {episodes} held-out episodes."


def source_detection(sweeps: Sweeps) -> str:
    def row(task: Task) -> Row:
        tuned, greedy = (sweeps.studies.method(task, method) for method in ("tuned", "greedy"))
        return {
            "Setting": task.title,
            "Utility": figure(tuned),
            "Experiments": median(tuned, "mean_stop", 2),
            "Over its best fixed horizon": median(tuned, "gain_over_fixed", 3),
            "Greedy": headline(greedy, digits=3),
        } | training(tuned)

    cases = sweeps.all("methods", problem="source_detection")
    return markdown([row(task) for task in [*SOURCE, MOVEMENT]], method_of("make methods", cases))


def optima(sweeps: Sweeps) -> str:
    cases = [*sweeps.all("quality"), *sweeps.all("costs"), *sweeps.all("methods", problem="nonlinear", method="tuned")]
    rows = [
        _setting(case)
        | {"Utility": headline(case, digits=4), "Optimum": median(case, "optimum", 4)}
        | {"Experiments": median(case, "mean_stop", 2)}
        | training(case)
        for case in sorted(cases, key=_order)
    ]
    return markdown(rows, method_of("make quality costs methods", cases))


def decisions(sweeps: Sweeps) -> str:
    cases = [*sweeps.all("decisions", problem="best_arm"), *sweeps.all("decisions", problem="wald")]

    def row(case: Case) -> Row:
        digits = 5 if case.settings["problem"] == "best_arm" else 3
        cells = {"Optimum": median(case, "optimum", digits - 1), "Regret": figure(case, "regret", digits)}
        return _setting(case) | cells | {"Over greedy": headline(case, "gain_over_greedy", digits - 2)} | training(case)

    return markdown([row(case) for case in cases], method_of("make decisions", cases))


def _five_arms(sweeps: Sweeps) -> dict[str, str]:
    cases = sweeps.all("five_arms", {"problem.arms": 5})

    def mean(key: str) -> float:
        return float(np.mean([case.mean(key) for case in cases]))

    # The costs share their episodes, so their errors do not average out.
    return {
        "Utility": f"{mean('utility'):.4f} ± {mean('utility_se'):.4f}",
        "Optimum": f"{mean('optimum'):.4f}",
        "Regret": f"{mean('regret'):.5f} ± {mean('regret_se'):.5f}",
        "Training": f"{mean('train_seconds'):.0f} s",
    }


def five_arms(sweeps: Sweeps) -> str:
    row = _five_arms(sweeps) | {"The best published rule": PUBLISHED_FIVE_ARMS}
    cases = sweeps.all("five_arms", {"problem.arms": 5})
    return markdown([row], f"{method_of('make decisions', cases)} Figures are means over {len(cases)} costs.")


def examples(sweeps: Sweeps) -> str:
    cases = [*sweeps.all("decisions", LAUNCH), *sweeps.all("examples", method="tuned")]
    rows = [
        _setting(case)
        | {"Utility": headline(case, digits=4), "Experiments": median(case, "mean_stop", 1)}
        | {"Over its best fixed horizon": headline(case, "gain_over_fixed", 4)}
        | {"Over greedy": headline(case, "gain_over_greedy", 4)}
        | training(case)
        for case in cases
    ]
    return markdown(rows, method_of("make decisions", cases[:1]) + "\n" + method_of("make examples", cases[1:]))


def records(sweeps: Sweeps) -> str:
    rows, cases = [], []
    for problem, benchmark in BENCHMARKS.items():
        random, greedy, tuned = own = [sweeps.at_no_cost(problem, each) for each in ("random", "greedy", "tuned")]
        result, cases = tuned.runs[0].result, cases + own
        key = lower_bound_key(result)
        rows.append(
            {"Problem": benchmark.title, "N": tuned.settings["horizon"], "Bound": BOUNDS[key]}
            | {"Default method": bound(tuned), "Greedy": bound(greedy), "Record": benchmark.record}
            | {"Random": bound(random), "Random, published": f"{benchmark.random:.3f}"}
            | {"sNMC": median(tuned, "snmc", 2) if key == "spce" else ""}
            | training(tuned)
        )
    samples = [case.runs[0].result["contrastive_samples"] for case in cases]
    contrastive = f"sPCE and sNMC have {min(samples):,} to {max(samples):,} contrastive samples."
    return markdown(rows, f"{method_of('make benchmarks', cases)}\n{contrastive}")


def records_with_costs(sweeps: Sweeps) -> str:
    rows, cases = [], []
    for problem, benchmark in BENCHMARKS.items():
        sweep = "dynamics" if benchmark.sweep == "dynamics" else f"{problem}_costs"
        for case in sweeps.all(sweep, problem=problem, method="tuned"):
            if not float(cost := case.settings["cost.value"]):
                continue
            try:
                greedy = sweeps.all(sweep, {"cost.value": cost}, problem=problem, method="greedy")[0]
                over_greedy = "{:z.2f} ± {:.2f}".format(*difference(case, greedy))
            except NotRun:  # Each run has its own comparison too, on fewer episodes.
                over_greedy = headline(case, "gain_over_greedy")
            cases.append(case)
            rows.append(
                _setting(case)
                | {"Problem": benchmark.title}
                | {"Utility": headline(case, f"{lower_bound_key(case.runs[0].result)}_utility")}
                | {"Experiments": median(case, "mean_stop", 1)}
                | {"Best fixed horizon": median(case, "best_fixed_horizon", 0)}
                | {"Over it": headline(case, "gain_over_fixed", 3), "Over greedy": over_greedy}
            )
    return markdown(rows, method_of("make benchmarks", cases))


def headlines(sweeps: Sweeps) -> str:
    launch, arms = sweeps.all("decisions", LAUNCH)[0], _five_arms(sweeps)
    source, greedy = (sweeps.studies.method(SOURCE[1], method) for method in ("tuned", "greedy"))
    fixed, myopic = (median(launch, key, 3) for key in ("best_fixed_utility", "greedy_utility"))
    rows = [
        (
            "Launch or abandon: payoff less costs",
            headline(launch, digits=4),
            f"Best fixed size {fixed}; greedy {myopic}",
        ),
        ("Best of five arms", arms["Utility"], f"Optimum {arms['Optimum']}; best published {PUBLISHED_FIVE_ARMS}"),
        ("Source detection: nats less costs", headline(source), f"Greedy {headline(greedy)}"),
    ]
    for problem, benchmark in BENCHMARKS.items():
        case = sweeps.at_no_cost(problem, "tuned")
        name = BOUNDS[lower_bound_key(case.runs[0].result)]
        beside = f"Record {benchmark.record:.2f}" + ", by the looser sPCE" * (name == "sACE")
        rows.append((f"{benchmark.title}: nats, by {name}", bound(case), beside))
    table = [dict(zip(("Problem", "stopwise", "Beside it"), row, strict=True)) for row in rows]
    return markdown(table, "Figures are held out, with their standard errors.")


def claims(sweeps: Sweeps) -> str:
    sweeps.all("source_detection")
    table = paper_sections(sweeps.studies, quick=False)[0].items[0]
    assert isinstance(table, Table)
    verdicts = [row["verdict"] for row in table.rows]
    if "not run" in verdicts:
        raise NotRun
    rows = [{key.capitalize(): value for key, value in row.items()} for row in table.rows]
    return markdown(rows, f"`make reproduce`: {verdicts.count('reproduced')} of {len(rows)} claims are reproduced.")


def paper_utilities(sweeps: Sweeps) -> str:
    cases = {task: sweeps.studies.curriculum(task) for task in [*SOURCE, MOVEMENT, *NONLINEAR]}
    rows = [
        {"Problem": f"`{task.problem}`", "Setting": task.title, "Utility": case.estimate()}
        for task, case in cases.items()
    ]
    return markdown(rows, "`make reproduce`: means over seeds, whose spread the standard errors include.")


TABLES: list[Callable[[Sweeps], str]] = [
    source_detection,
    optima,
    decisions,
    five_arms,
    examples,
    records,
    records_with_costs,
    headlines,
    claims,
    paper_utilities,
]


def tables(sweeps: Sweeps) -> Iterator[tuple[str, str]]:
    """Each table that the store has the runs for, with its name."""
    for name, table in recorded().items():
        yield name, markdown(**table)
    for make in TABLES:
        try:
            yield make.__name__.replace("_", "-"), make(sweeps)
        except NotRun:
            continue


def write_figures(sweeps: Sweeps, folder: Path) -> None:
    if "costs" in sweeps.cases:
        items = sweep_section("costs", sweeps.all("costs"), with_curves=True).items
        against_cost = next(item for item in items if isinstance(item, ReportFigure))
        (folder / "costs.png").write_bytes(render(against_cost.figure, "png"))
    for case in sweeps.cases.get("decisions", []):
        if case.matches(LAUNCH):
            shutil.copyfile(case.runs[0].file("figures/savings.png"), folder / "fewer.png")


def rewrite(page: Path, written: dict[str, str]) -> list[str]:
    """Replace the page's tables. Returns the names of those that are left as they were."""
    text = page.read_text(encoding="utf-8")
    new = BLOCK.sub(lambda at: f"{at[1]}\n{written[at[2]]}\n\n{at[3]}" if at[2] in written else at[0], text)
    if new != text:
        page.write_text(new, encoding="utf-8")
    return [block[2] for block in BLOCK.finditer(text) if block[2] not in written]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        store = Store(create=False)
        has_full_runs = any(run.parameters.get("quick") == "False" for run in store.finished_runs())
        gathered = gather(store, Path(scratch), [], quick=False) if has_full_runs else None
        if gathered and gathered.left_out:
            raise SystemExit("\n".join(gathered.left_out))
        sweeps = Sweeps(gathered.sweeps if gathered else {})
        written = dict(tables(sweeps))
        write_figures(sweeps, ROOT / "docs" / "figures")
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/explanation/*.md"))]
    left = [name for page in pages for name in rewrite(page, written)]
    print(f"Wrote {len(written)} tables." + f" These have no runs, and are unchanged: {', '.join(left)}." * bool(left))


if __name__ == "__main__":
    main()
