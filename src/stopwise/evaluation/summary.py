"""An evaluation's result as text for the terminal.

Only information has a known unit, so the number of digits of any other figure follows from its standard error.
"""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from stopwise.evaluation.bounds import lower_bound_key
from stopwise.goals.rates import achieved_in_words

Result = Mapping[str, Any]
_Rows = list[tuple[str, str]]

_DECIMALS_OF_NATS = 4
_RELATIVE_RESOLUTION = 1e-4  # No digits are shown below this share of a figure.
_EXACT_RESOLUTION = 1e-2  # A figure with no error is shown as if it had this share of itself, and so has four digits.
_MOST_DECIMALS = 8
_WIDEST_LIST = 90  # In characters.
_STAGES_SHOWN = 6
# A study's totals, where a result has them.
_TOTALS = {"unsafe_experiments": "unsafe", "rewards": "rewards", "cost": "cost", "utility": "utility"}


class Columns(NamedTuple):
    """A table of texts, whose first row is its header."""

    caption: str
    rows: list[list[str]]


def summary(result: Result, title: str, more: Sequence[tuple[str, str]] = ()) -> str:
    """The result as a table under `title`, followed by the rows in `more`, the notes and the warnings."""
    return "\n".join([title, table([*summary_rows(result), *more]), *summary_notes(result)])


def summary_rows(result: Result) -> _Rows:
    rows = _outcomes(result) + _findings(result) + _comparisons(result) + _checks(result)
    if "train_seconds" in result:
        early = "; ended early, since looking ahead bought nothing" if result.get("ended_early") else ""
        rows.append(("training", f"{result['train_seconds']:.1f} s, {result['episodes_simulated']:,} episodes{early}"))
    return rows


def summary_notes(result: Result) -> list[str]:
    return [f"Note: {note}" for note in _notes(result)] + [f"Warning: {warning}" for warning in result["warnings"]]


def characteristics_summary(results: Sequence[Result], title: str) -> str:
    """The operating characteristics at several truths as tables under `title`, followed by notes and warnings."""
    lines = [title]
    for caption, rows in characteristics_tables(results):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", caption, *("  " + "  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)]
    warnings = dict.fromkeys(warning for result in results for warning in result["warnings"])
    return "\n".join([*lines, "", *characteristics_notes(results), *(f"Warning: {each}" for each in warnings)])


def characteristics_tables(results: Sequence[Result]) -> list[Columns]:
    """What the studies end in, how large they get, and how good their estimates are, with a row for each truth."""
    names = list(dict.fromkeys(name for result in results for name in result["truth"]))

    def by_truth(caption: str, header: list[str], cells: Callable[[Result], list[list[str]]]) -> Columns:
        rows = [
            [*(_value(result["truth"][name]) if name in result["truth"] else "prior" for name in names), *row]
            for result in results
            for row in cells(result)
        ]
        return Columns(caption, [[*(f"true {name}" for name in names), *header], *rows])

    def size_and_worth(result: Result) -> list[list[str]]:
        quantiles = map(str, result["stop_quantiles"].values())
        return [[_number(result, "mean_stop"), *quantiles, *(_number(result, key) for key in totals)]]

    def estimates(result: Result) -> list[list[str]]:
        return [
            [
                label,
                _number(result, "bias", label, "+") if label in result["bias"] else "",
                f"{result['rmse'][label]:.3g}" if label in result["rmse"] else "",
                _chance(result, "coverage", label) if label in result["coverage"] else "",
            ]
            for label in result["coverage"] | result["bias"]
        ]

    actions, tables = list(results[0].get("action_shares", ())), []
    if actions:
        caption = "Chance of each final action"
        tables.append(by_truth(caption, actions, lambda each: [[_chance(each, "action_shares", at) for at in actions]]))
    totals = {key: label for key, label in _TOTALS.items() if key in results[0]}
    levels = [f"{float(level):.0%}" for level in results[0]["stop_quantiles"]]
    return [
        *tables,
        by_truth(
            "Number of experiments (mean and quantiles), and mean totals",
            ["mean", *levels, *totals.values()],
            size_and_worth,
        ),
        by_truth(
            "Final estimate (posterior mean and 90% interval)", ["of", "bias", "rms error", "coverage"], estimates
        ),
    ]


def characteristics_notes(results: Sequence[Result]) -> list[str]:
    """How the operating characteristics were found."""
    simulated = [result for result in results if not result["exact"]]
    notes = []
    if len(simulated) < len(results):
        notes.append(f"{'Figures without ±' if simulated else 'The figures'} are exact sums over all possible studies.")
    if simulated:
        count, seed = simulated[0]["evaluation_episodes"], simulated[0]["evaluation_seed"]
        notes.append(f"Each truth has {count:,} simulated studies (seed {seed}), and ± is one standard error.")
    if drawn := list(dict.fromkeys(name for result in results for name in result["drawn_from_prior"])):
        notes.append(f"Where a truth leaves them out, these follow their prior: {', '.join(drawn)}.")
    return notes


def truth_label(result: Result) -> str:
    return ", ".join(f"{name} = {_value(value)}" for name, value in result["truth"].items()) or "the prior"


def _value(value: Any) -> str:
    return f"[{', '.join(map(_value, value))}]" if isinstance(value, list) else f"{value:.10g}"


def _chance(result: Result, key: str, name: str) -> str:
    share, error = result[key][name], result[f"{key}_se"][name]
    return f"{share:.2%}" if result["exact"] else f"{share:.2%} ± {error:.2%}"


def _number(result: Result, key: str, name: str | None = None, sign: str = "") -> str:
    """A mean to the second digit of its standard error, or to four digits if it has none."""
    value, error = (result[each] if name is None else result[each][name] for each in (key, f"{key}_se"))
    resolution = error if error > _RELATIVE_RESOLUTION * abs(value) else _EXACT_RESOLUTION * abs(value)
    decimals = max(0, 1 - math.floor(math.log10(resolution))) if resolution else 0
    layout = f",.{decimals}f" if decimals <= _MOST_DECIMALS else ".2g"
    return f"{value + 0.0:{sign}{layout}}" + ("" if result["exact"] else f" ± {error:{layout}}")


def headline(result: Result) -> str:
    """The result in one line, for a job of a sweep."""
    caution = " (with warnings, in its train.log)" if result["warnings"] else ""
    return f"utility {estimate(result, 'utility')}, {result['mean_stop']:.2f} experiments{caution}"


def table(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"  {label:<{width}}  {text}" for label, text in rows)


def estimate(result: Result, key: str, sign: str = "") -> str:
    """The figure under `key`, ± its standard error."""
    value, error = result[key], result[f"{key}_se"]
    resolution = max(error, _RELATIVE_RESOLUTION * abs(value))
    return f"{rounded(result, value, resolution, sign)} ± {rounded(result, error, resolution)}"


def rounded(result: Result, value: float, error: float | None = None, sign: str = "") -> str:
    """The value, to the second digit of `error`, which is by default the utility's standard error."""
    if in_nats(result):
        return f"{value:{sign}.{_DECIMALS_OF_NATS}f}"
    resolution = max(result["utility_se"] if error is None else error, _RELATIVE_RESOLUTION * abs(value))
    decimals = max(0, 1 - math.floor(math.log10(resolution))) if resolution else 0
    return f"{value + 0.0:{sign},.{decimals}f}" if decimals <= _MOST_DECIMALS else f"{value:{sign}.3g}"


def in_nats(result: Result) -> bool:
    return result["goal"] == "information"


def with_unit(label: str, result: Result) -> str:
    return f"{label} (nats)" if in_nats(result) else label


def _outcomes(result: Result) -> _Rows:
    count, parts = result["evaluation_episodes"], ["information" if in_nats(result) else "payoff", "rewards", "cost"]
    parts = [part for part in parts if part in result and (part, result["goal"]) != ("payoff", "reward")]
    shares = result.get("stop_shares") or [number / count for number in result["stop_counts"]]
    stages = _shares({stage: share for stage, share in enumerate(shares) if share})
    source = "as an exact sum" if result.get("exact") else f"on {count:,} held-out episodes"
    truth = ", ".join(f"{name} = {value}" for name, value in result.get("truth", {}).items())
    return [("truth", truth)] * bool(truth) + [
        ("utility", f"{estimate(result, 'utility')}{' nats' * in_nats(result)}, {source}"),
        (", ".join(parts), ", ".join(rounded(result, result[part]) for part in parts)),
        ("experiments", f"{result['mean_stop']:.2f} on average ({stages})"),
        *[("quantiles of that", _listed(result.get("stop_quantiles", {})))] * ("stop_quantiles" in result),
    ]


def _listed(quantiles: Mapping[str, int]) -> str:
    return ", ".join(f"{float(level):.0%}: {size}" for level, size in quantiles.items())


def _findings(result: Result) -> _Rows:
    """The rows that only some goals have."""
    rows = []
    if "action_shares" in result:
        wrong = (
            f"{result['wrong_share']:.1%} ± {result['wrong_share_se']:.1%} ({_shares(result['wrong_action_shares'])})"
        )
        rows.append(("action taken", _shares(result["action_shares"])))
        if result["wrong_share"] or "rates" not in result:  # Under equal payoffs, only the rates say what is wrong.
            rows.append(("wrong action", wrong))
    rows += [("rate", achieved_in_words(each)) for each in result.get("rates", [])]
    if "unsafe_experiments" in result:
        count = f"{result['unsafe_experiments']:.3f} ± {result['unsafe_experiments_se']:.3f} experiments on average"
        rows.append(("truly unsafe", f"{count}; {result['any_unsafe_share']:.1%} of campaigns ran one or more"))
        rows.append(("no design allowed", f"{result['blocked_share']:.1%} of campaigns ended so"))
    if "target_met_share" in result:
        rows.append(("target met", f"{result['target_met_share']:.1%} of campaigns"))
    for name, sd in result.get("sd", {}).items():
        target = f", target {result['targets'][name]:.3g}" if "targets" in result else ""
        rows.append((f"sd of {name}", f"{sd:.3g} on average{target}; actual error {result['error'][name]:.3g} (rms)"))
    return rows


def _comparisons(result: Result) -> _Rows:
    rows = []
    if "optimum" in result:
        gap = estimate(result, "regret") if "regret" in result else rounded(result, result["optimum_gap"])
        exact = " (from what each choice loses)" * ("regret" in result)
        rows.append(("optimum", f"{rounded(result, result['optimum'])}, a gap of {gap}{exact}"))
    if "spce" in result:
        bounds = f"sPCE {estimate(result, 'spce')}, sNMC {estimate(result, 'snmc')}"
        rows.append(("information bounds", f"{bounds} ({result['contrastive_samples']:,} samples)"))
        if lower_bound_key(result) == "sace":
            rows.append(("tighter lower bound", f"sACE {estimate(result, 'sace')}, which unlike sPCE has no ceiling"))
    if "gain_over_greedy" in result:
        experiments = f"{result['experiments_over_greedy']:+.2f} experiments"
        paired = f"paired on {result['greedy_episodes']:,} episodes"
        rows.append(("over greedy", f"{estimate(result, 'gain_over_greedy', '+')}, with {experiments} ({paired})"))
    if "gain_over_fixed" in result and "truth" not in result:
        fixed = f"{rounded(result, result['best_fixed_utility'])} at {result['best_fixed_horizon']}"
        gain = estimate(result, "gain_over_fixed", "+")
        rows.append(("best fixed horizon", f"{fixed}; stopping gains {gain} (paired)"))
    if "matching_fixed_size" in result:
        size, saved = result["matching_fixed_size"], result["experiments_saved"]
        text = "more than the horizon" if size is None else f"{size:.2f} experiments; stopping saves {saved:.2f}"
        rows.append(("fixed size as good", text))
    return rows


def _checks(result: Result) -> _Rows:
    rows = []
    if result.get("audited_stops"):
        audit = (
            f"{result['false_stop_share']:.1%} of campaigns, by nested simulation at {result['audited_stops']} stops"
        )
        rows.append(("stopped too early", audit))
    if "emulator_error" in result:
        runs = sum(each["runs"] for each in result["emulators"].values())
        error = (
            f"{result['emulator_error']:.1%} ± {result['emulator_error_se']:.1%} of the noise, at the policy's designs"
        )
        rows.append(("emulator's error", f"{error} ({runs:,} solver runs)"))
    if "bias" in result:
        biases = ", ".join(f"{name} {_number(result, 'bias', name, '+')}" for name in result["bias"])
        rows += [("bias of the estimate", biases)] * bool(biases)
        rows.append(("90% intervals cover", _coverage(result["coverage"])))
    if "truth" in result:  # The remaining checks hold only on average over the prior.
        return rows
    rows.append(("90% intervals cover", _coverage(result["coverage"])))
    if "solver_coverage" in result:
        rows.append(("on the solver's readings", _coverage(result["solver_coverage"])))
    if "gain_over_fixed" in result:
        layout = ".2f" if in_nats(result) else ".3g"
        gains = [
            f"{row['stage']}: {row['predicted']:{layout}}/{row['realised']:{layout}}" for row in result["calibration"]
        ]
        rows.append(("predicted/realised gain", ", ".join(gains[:: -(-len(gains) // _STAGES_SHOWN)])))
    if steps := result.get("one_step_gain"):
        gains = [
            f"{place}: {each['predicted']:.3g}/{each['realised']:.3g} ± {each['difference_se']:.2g}"
            for place, each in steps.items()
        ]
        rows.append(("one-step gain, likewise", ", ".join(gains)))
    return rows


def _notes(result: Result) -> list[str]:
    if result["mean_stop"] == 0:
        return ["the policy stops at stage 0, before any experiment: it finds none worth running."]
    if "gain_over_fixed" not in result or "truth" in result:
        return []
    if result["gain_over_fixed"] <= 2 * result["gain_over_fixed_se"] + 1e-9 * abs(result["utility"]):
        return [f"the policy does no better than its own best fixed horizon, {result['best_fixed_horizon']}."]
    return []


def _shares(shares: Mapping[object, float]) -> str:
    text = ", ".join(f"{name}: {share:.1%}" for name, share in shares.items())
    return textwrap.shorten(text, _WIDEST_LIST, placeholder=" ...")


def _coverage(shares: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
