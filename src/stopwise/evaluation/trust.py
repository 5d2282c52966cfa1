"""Whether an evaluation's posteriors and predictions can be believed."""

from typing import Any

from torch import Tensor

from stopwise.beliefs.base import TOLERATED
from stopwise.diagnostics.gain_calibration import compare_gains, predicted_gains
from stopwise.episodes import at_stage, stopping_stage
from stopwise.evaluation.judging import judged_together
from stopwise.evaluation.scoring import Scores
from stopwise.goals.base import BLOCKED
from stopwise.statistics import entries, entry, slopes

COVERAGE_LEVEL = 0.9
LEAST_COVERAGE = 0.87
_THINNEST_RIDGE = 0.35  # in cells. Errors along a ridge mostly cancel, so it may be thinner than a peak
_EPISODES_PER_PREDICTED = 4  # one episode in this many has its one-step gains predicted again
_FEWEST_PREDICTED, _MOST_PREDICTED = 100, 5000


def coverage(scores: Scores) -> dict[str, Any]:
    return entries("coverage", covered(scores))


def covered(scores: Scores) -> dict[str, Tensor]:
    """Whether the central interval of each parameter's posterior at the stopping time holds the truth, [B] each."""
    parameters = scores.controller.setting.model.parameters
    inside = ((scores.at_stop(scores.judgement.rank) - 0.5).abs() <= COVERAGE_LEVEL / 2).double()
    shares = {each.name: part.mean(1) for each, part in parameters.split(inside)}
    return {name: shares[name] for name in parameters.names}


def coverage_warnings(result: dict[str, Any]) -> list[str]:
    return [
        f"The 90% intervals of {name} hold the truth in only {share:.0%} of episodes, so the posteriors are too "
        "confident and the utility may be overstated. Give the belief more nodes or particles."
        for name, share in result["coverage"].items()
        if share + 3 * result["coverage_se"][name] < LEAST_COVERAGE
    ]


def reliability(scores: Scores) -> dict[str, Any]:
    """The share of posteriors that either belief failed to follow, with a warning if it is high."""
    flags = scores.episodes.unreliable, scores.judgement.unreliable
    share = max(_scrutinised(scores), *(float(scores.at_stop(each).float().mean()) for each in flags))
    return {
        "unreliable_share": share,
        "collapsed_share": 0.0 if scores.judge.noise_free else share,
        "warnings": [scores.controller.setting.belief.trouble(share)] if share > TOLERATED else [],
    }


def _scrutinised(scores: Scores) -> float:
    """The share of some episodes whose posteriors at the stop fail a grid's slower test."""
    if not scores.judge.noise_free:
        return 0.0
    setting = scores.controller.setting
    rows = judged_together(setting, scores.judge, len(scores.stage))[0]
    history = scores.episodes.history.rows(rows)
    posteriors, failed = scores.judge.start(setting.model, len(history), 0), 0
    for done in range(1, history.stage + 1):
        posteriors.update(history.until(done))
        failed += int(posteriors.scrutinise(_THINNEST_RIDGE)[scores.stage[rows] == done].sum())
    return failed / len(history)


def calibration(scores: Scores) -> list[dict[str, float]]:
    """At each stage, over the episodes that reach it: the predicted gain from continuing, and the realised one.

    Episodes run past their stop, so the realised gain is known where the policy stopped too.
    """
    objective, rows = scores.episodes.objective, []
    gain = objective.unit * scores.episodes.gain
    reward = scores.reward if objective.is_priced else objective.unit * scores.judgement.value + scores.spent
    for stage in range(gain.shape[1]):
        if (here := scores.stage >= stage).any():
            next_stop = stage + 1 + stopping_stage(scores.stops[here, stage + 1 :])
            realised = at_stage(reward[here], next_stop) - reward[here, stage]
            row = {"stage": stage, "episodes": int(here.sum()), "predicted": float(gain[here, stage].mean())}
            rows.append(row | entry("realised", realised))
    return rows


def one_step_gains(scores: Scores) -> dict[str, dict[str, Any]]:
    """The predicted and realised gains of the experiments that were `run`, and of those `declined` by a stop.

    They are from a sample of the episodes. The prediction is on the policy's own belief, and the gain on the finer one.
    """
    setting, episodes, judgement = scores.controller.setting, scores.episodes, scores.judgement
    sample = slice(min(max(len(scores.stage) // _EPISODES_PER_PREDICTED, _FEWEST_PREDICTED), _MOST_PREDICTED))
    last = scores.stage[sample].clamp(max=setting.horizon - 1)
    predicted = predicted_gains(setting, episodes.history.rows(sample), last, scores.controller.seed)
    rise, luck, costs = judgement.rise[:, 1:].double(), judgement.luck.diff(dim=1).double(), episodes.spent.diff()
    possible, stop, comparisons = episodes.duty[:, :-1] != BLOCKED, scores.stage[:, None], {}
    for place, here in ("run", episodes.stages < stop), ("declined", episodes.stages == stop):
        if (counted := possible & here)[sample].any():
            realised = rise - luck @ slopes(rise[counted], luck[counted]) if scores.luck_is_fair else rise
            steps = realised[sample], costs[sample], counted[sample]
            comparisons[place] = compare_gains(predicted, *steps, setting.objective.unit)
    return comparisons
