"""A result, as a short table."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any


def estimate(result: Mapping[str, Any], key: str, sign: str = "") -> str:
    return f"{result[key]:{sign}.4f} ± {result[key + '_se']:.4f}"


def headline(result: Mapping[str, Any]) -> str:
    doubt = " (with warnings, in its train.log)" if result["warnings"] else ""
    return f"utility {estimate(result, 'utility')}, {result['mean_stop']:.2f} experiments{doubt}"


def table(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"  {label:<{width}}  {text}" for label, text in rows)


def summary(result: Mapping[str, Any], title: str, more: Sequence[tuple[str, str]] = ()) -> str:
    count = result["evaluation_episodes"]
    shares = ", ".join(f"{stage}: {number / count:.1%}" for stage, number in enumerate(result["stop_counts"]) if number)
    rows = [
        ("utility", f"{estimate(result, 'utility')} nats, on {count:,} held-out episodes"),
        ("information, cost", f"{result['information']:.4f}, {result['cost']:.4f}"),
        ("experiments", f"{result['mean_stop']:.2f} on average ({textwrap.shorten(shares, 90, placeholder=' ...')})"),
    ]
    if "optimum" in result:
        rows.append(("optimum", f"{result['optimum']:.4f}, a gap of {result['optimum_gap']:.4f}"))
    if "spce" in result:
        bounds = f"sPCE {estimate(result, 'spce')}, sNMC {estimate(result, 'snmc')}"
        rows.append(("information bounds", f"{bounds} ({result['contrastive_samples']:,} samples)"))
    fixed = f"{result['best_fixed_utility']:.4f} at {result['best_fixed_horizon']}"
    rows.append(("best fixed horizon", f"{fixed}; stopping gains {estimate(result, 'gain_over_fixed', '+')} (paired)"))
    if result.get("audited_stops"):
        audit = (
            f"{result['false_stop_share']:.1%} of campaigns, by a stronger search at {result['audited_stops']} stops"
        )
        rows.append(("stopped too early", audit))
    rows.append(("90% intervals cover", ", ".join(f"{name} {share:.1%}" for name, share in result["coverage"].items())))
    gains = [f"{row['stage']}: {row['predicted']:.2f}/{row['realised']:.2f}" for row in result["calibration"]]
    rows.append(("predicted/realised gain", ", ".join(gains[:: -(-len(gains) // 6)])))
    if "train_seconds" in result:
        rows.append(("training", f"{result['train_seconds']:.1f} s, {result['episodes_simulated']:,} episodes"))
    notes = [f"Note: {note}" for note in _notes(result)] + [f"Warning: {warning}" for warning in result["warnings"]]
    return "\n".join([title, table([*rows, *more]), *notes])


def _notes(result: Mapping[str, Any]) -> list[str]:
    if result["mean_stop"] == 0:
        return ["the policy stops at stage 0, before any experiment: it finds none worth running."]
    if result["gain_over_fixed"] <= 2 * result["gain_over_fixed_se"] + 1e-9:
        return [f"the policy does no better than its own best fixed horizon, {result['best_fixed_horizon']}."]
    return []
