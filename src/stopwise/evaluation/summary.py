"""An evaluation's result as text for the terminal.

Only information has a known unit, so the number of digits of any other figure follows from its standard error.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

Result = Mapping[str, Any]
_Rows = list[tuple[str, str]]

_DECIMALS_OF_NATS = 4
_RELATIVE_RESOLUTION = 1e-4  # No digits are shown below this share of a figure.
_MOST_DECIMALS = 8
_WIDEST_LIST = 90  # In characters.
_STAGES_SHOWN = 6


def summary(result: Result, title: str, more: Sequence[tuple[str, str]] = ()) -> str:
    """The result as a table under `title`, followed by the rows in `more`, the notes and the warnings."""
    rows = _outcomes(result) + _findings(result) + _comparisons(result) + _checks(result)
    if "train_seconds" in result:
        early = "; ended early, since looking ahead bought nothing" if result.get("ended_early") else ""
        rows.append(("training", f"{result['train_seconds']:.1f} s, {result['episodes_simulated']:,} episodes{early}"))
    notes = [f"Note: {note}" for note in _notes(result)] + [f"Warning: {warning}" for warning in result["warnings"]]
    return "\n".join([title, table([*rows, *more]), *notes])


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
    count, earned = result["evaluation_episodes"], "information" if in_nats(result) else "payoff"
    stages = _shares({stage: number / count for stage, number in enumerate(result["stop_counts"]) if number})
    truth = ", ".join(f"{name} = {value}" for name, value in result.get("truth", {}).items())
    return [("truth", truth)] * bool(truth) + [
        ("utility", f"{estimate(result, 'utility')}{' nats' * in_nats(result)}, on {count:,} held-out episodes"),
        (f"{earned}, cost", f"{rounded(result, result[earned])}, {rounded(result, result['cost'])}"),
        ("experiments", f"{result['mean_stop']:.2f} on average ({stages})"),
    ]


def _findings(result: Result) -> _Rows:
    """The rows that only some goals have."""
    rows = []
    if "action_shares" in result:
        wrong = (
            f"{result['wrong_share']:.1%} ± {result['wrong_share_se']:.1%} ({_shares(result['wrong_action_shares'])})"
        )
        rows += [("action taken", _shares(result["action_shares"])), ("wrong action", wrong)]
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
