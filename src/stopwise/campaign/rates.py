"""What a live campaign is told about its policy's error rates."""

from collections.abc import Collection, Sequence
from pathlib import Path

from stopwise.goals.rates import RatedDecision
from stopwise.measurements.contents import Row
from stopwise.measurements.table import locate
from stopwise.policy.protocol import Adherence


def rate_warnings(
    adherence: Adherence,
    path: Path,
    rows: Sequence[Row],
    pending: Collection[int],
    ignored: Collection[int],
    wanted: int,
) -> list[str]:
    """Warns if the campaign has left the plan, or if starting `wanted` more experiments now would leave it.

    The stages `pending` wait for their readings, and those `ignored` have readings that were left out as outliers.
    """
    goal = adherence.controller.decision_problem.goal
    assert isinstance(goal, RatedDecision)
    departures = [adherence.departure] if adherence.departure else []
    departures += [(stage, "has a reading that was left out") for stage in ignored]
    notes = goal.unheld_warnings()
    if departures:
        stage, how = min(departures)
        notes.append(
            f"{locate(path, rows[stage].number)} {how}. The campaign has left the policy's plan, so the "
            "stated error rates no longer apply."
        )
    elif wanted > (room := adherence.room(pending)):
        step = f"start only {room} of these experiments" if room else "act on this advice only"
        notes.append(f"To keep the stated error rates, {step} {'before' if room else 'once'} more results have come.")
    return notes
