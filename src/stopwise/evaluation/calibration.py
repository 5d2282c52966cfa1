"""Calibration checks on an evaluation's episodes.

They ask whether credible intervals cover the truth as often as they claim, whether predicted gains match realised ones,
and whether an emulator agrees with its solver at the designs that the policy chooses.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.statistics import control_coefficients, entries, entry, mean_and_error
from stopwise.beliefs.base import UNRELIABLE_SHARE_LIMIT
from stopwise.diagnostics.emulator import error_warnings, failure_warnings, input_warnings
from stopwise.diagnostics.gain_calibration import compare_gains, predicted_gains
from stopwise.emulator.validation import as_solved, distances, fitted_emulators, held_out_truths
from stopwise.evaluation.scoring import Scores, replay_blocks, replay_episodes, score
from stopwise.goals.base import BLOCKED
from stopwise.policy.designers import Proposal
from stopwise.process.episodes import World, at_stage, simulate, stopping_stage
from stopwise.process.state import State

_COVERAGE_LEVEL = 0.9
_LEAST_COVERAGE = 0.87  # Coverage that is significantly lower than this gets a warning.
_THINNEST_RIDGE = 0.35  # In grid cells. Errors along a ridge mostly cancel, so it may be thinner than a peak.

# The one-step gains are predicted again for one episode in four, within these limits.
_EPISODES_PER_PREDICTED = 4
_FEWEST_PREDICTED, _MOST_PREDICTED = 100, 5000

# Emulators are validated on this share of the evaluation's episodes, within these limits.
_VALIDATION_SHARE = 0.25
_FEWEST_VALIDATION_EPISODES, _MOST_VALIDATION_EPISODES = 200, 4000
_REPORTED_FACTS = "runs", "held_out", "error", "error_of_spread", "failures"


def coverage(scores: Scores) -> dict[str, Any]:
    """For each parameter, the share of episodes whose 90% credible interval holds the truth."""
    return entries("coverage", covered(scores))


def covered(scores: Scores) -> dict[str, Tensor]:
    """Whether the central interval of each parameter's posterior at the stopping time holds the truth, [B] each."""
    parameters = scores.controller.decision_problem.model.parameters
    inside = ((scores.at_stop(scores.replay.rank) - 0.5).abs() <= _COVERAGE_LEVEL / 2).double()
    shares = {each.name: part.mean(1) for each, part in parameters.split(inside)}
    return {name: shares[name] for name in parameters.names}


def coverage_warnings(result: dict[str, Any]) -> list[str]:
    return [
        f"The 90% intervals of {name} hold the truth in only {share:.0%} of episodes, so the posteriors are too "
        "confident and the utility may be overstated. Give the belief more nodes or particles."
        for name, share in result["coverage"].items()
        if share + 3 * result["coverage_se"][name] < _LEAST_COVERAGE
    ]


def reliability(scores: Scores) -> dict[str, Any]:
    """The share of episodes in which the policy's belief or the reference failed, with a warning if it is high."""
    flags = scores.episodes.unreliable, scores.replay.unreliable
    share = max(_unresolved_share(scores), *(float(scores.at_stop(each).float().mean()) for each in flags))
    belief = scores.controller.decision_problem.belief
    return {
        "unreliable_share": share,
        "collapsed_share": 0.0 if scores.reference.noise_free else share,
        "warnings": [belief.unreliable_warning(share)] if share > UNRELIABLE_SHARE_LIMIT else [],
    }


def _unresolved_share(scores: Scores) -> float:
    """The share of the first block of episodes whose final posteriors fail a grid's slower test of its resolution."""
    if not scores.reference.noise_free:
        return 0.0
    decision_problem = scores.controller.decision_problem
    rows = replay_blocks(decision_problem, scores.reference, len(scores.stage))[0]
    history = scores.episodes.history.rows(rows)
    posteriors, failed = scores.reference.start(decision_problem.model, len(history), 0), 0
    for done in range(1, history.stage + 1):
        posteriors.update(history.until(done))
        failed += int(posteriors.unresolved(_THINNEST_RIDGE)[scores.stage[rows] == done].sum())
    return failed / len(history)


def calibration(scores: Scores) -> list[dict[str, float]]:
    """At each stage, over the episodes that reach it: the predicted gain from continuing, and the realised one.

    Episodes run past their stop, so the realised gain is known where the policy stopped too.
    """
    objective, rows = scores.episodes.objective, []
    gain = objective.unit * scores.episodes.gain
    reward = (
        scores.reward if objective.is_priced else objective.unit * scores.replay.value + scores.spent + scores.earned
    )
    for stage in range(gain.shape[1]):
        if (here := scores.stage >= stage).any():
            next_stop = stage + 1 + stopping_stage(scores.stops[here, stage + 1 :])
            realised = at_stage(reward[here], next_stop) - reward[here, stage]
            row = {"stage": stage, "episodes": int(here.sum()), "predicted": float(gain[here, stage].mean())}
            rows.append(row | entry("realised", realised))
    return rows


def one_step_gains(scores: Scores) -> dict[str, dict[str, Any]]:
    """The predicted and realised gains of the experiments that were `run`, and of those `declined` by a stop.

    They come from a sample of the episodes. The prediction uses the policy's own belief, and the realised gain uses the
    reference.
    """
    decision_problem, episodes, replay = scores.controller.decision_problem, scores.episodes, scores.replay
    sample = slice(min(max(len(scores.stage) // _EPISODES_PER_PREDICTED, _FEWEST_PREDICTED), _MOST_PREDICTED))
    last = scores.stage[sample].clamp(max=decision_problem.horizon - 1)
    predicted = predicted_gains(decision_problem, episodes.history.rows(sample), last, scores.controller.seed)
    rise, controls, costs = (
        replay.rise[:, 1:].double(),
        replay.control_variates.diff(dim=1).double(),
        episodes.spent.diff(),
    )
    possible, stop, comparisons = episodes.forced[:, :-1] != BLOCKED, scores.stage[:, None], {}
    for place, here in ("run", episodes.stages < stop), ("declined", episodes.stages == stop):
        if (counted := possible & here)[sample].any():
            realised = (
                rise - controls @ control_coefficients(rise[counted], controls[counted])
                if scores.has_control_variates
                else rise
            )
            steps = realised[sample], costs[sample], counted[sample]
            comparisons[place] = compare_gains(predicted, *steps, decision_problem.objective.unit)
    return comparisons


def validate_emulators(scores: Scores, stream: str) -> tuple[dict[str, Any], list[str]]:
    """Compare the emulators with their solvers' held-out runs. Returns entries for the result, and warnings.

    The same experiments run twice, on the solver's readings and on the emulator's. Held-out runs are few, so the
    coverage is the whole evaluation's plus the paired difference between the two.
    """
    controller, model = scores.controller, scores.controller.decision_problem.model
    truths = held_out_truths(model)
    count = max(
        len(truths),
        min(max(int(_VALIDATION_SHARE * len(scores.stage)), _FEWEST_VALIDATION_EPISODES), _MOST_VALIDATION_EPISODES),
    )
    run = torch.arange(count) % len(truths)
    # After earlier rows the truths come from the posterior, and each takes the error of its nearest solver run.
    given = None if model.earlier else truths[run]
    stream = f"{stream}/solver"
    solved = score(controller, count, stream, {}, lambda count: None, World(as_solved(model), given))
    exact, episodes = model.precise(), solved.episodes
    done = episodes.stages < solved.stage.clamp(min=1)[:, None]
    squares = distances(as_solved(exact), exact, episodes.truth, episodes.history).square().where(done, 0)
    square, square_se = _clustered_mean(squares.sum(1) / done.sum(1).double().mean(), run)
    error = square**0.5
    facts = {
        name: {key: each.facts[key] for key in _REPORTED_FACTS}
        for name, each in fitted_emulators(model.problem).items()
    }
    findings = {"emulators": facts, "emulator_error": error, "emulator_error_se": square_se / (2 * error or 1)}
    notes = error_warnings(model, float(done.sum(1).double().mean()), error) + failure_warnings(model)
    notes += input_warnings(model, episodes.truth, episodes.history, "Some of the policy's experiments")
    if not scores.fixed:
        findings |= _solver_coverage(scores, solved, _rerun_in(solved, stream, World(model, given)), run)
        notes += [
            f"On the solver's own readings, the 90% intervals of {name} hold the truth in only {share:.0%} of "
            "episodes. Give the Emulator more `runs` or a lower `tolerance`."
            for name, share in findings["solver_coverage"].items()
            if share + 2 * findings["solver_coverage_se"][name] < _LEAST_COVERAGE
        ]
    return findings, notes


def _rerun_in(scores: Scores, stream: str, world: World) -> Scores:
    """Repeat the same designs, stops and noise with readings from `world`.

    The designs are held fixed because a policy that chose again would soon diverge, and the pairing would be lost.
    """
    controller, first, rows = scores.controller, scores.episodes, slice(0, 0)

    def propose(state: State) -> Proposal:
        nonlocal rows
        if state.stage == 0:  # The simulator has moved on to the next block of episodes.
            rows = slice(rows.stop, rows.stop + len(state))
        return Proposal(first.designs[rows, state.stage], first.gain[rows, state.stage])

    episodes = simulate(controller.decision_problem, propose, len(first.truth), stream, controller.seed, world=world)
    replay = replay_episodes(controller, scores.reference, episodes, stream, lambda count: None)
    return replace(scores, episodes=episodes, replay=replay)


def _solver_coverage(scores: Scores, solved: Scores, emulated: Scores, run: Tensor) -> dict[str, Any]:
    overall, real, paired = map(covered, (scores, solved, emulated))
    shares, errors = {}, {}
    for name, each in overall.items():
        (usual, usual_se), (change, change_se) = mean_and_error(each), _clustered_mean(real[name] - paired[name], run)
        shares[name], errors[name] = min(max(usual + change, 0), 1), (usual_se**2 + change_se**2) ** 0.5
    return {"solver_coverage": shares, "solver_coverage_se": errors}


def _clustered_mean(values: Tensor, run: Tensor) -> tuple[float, float]:
    """The mean and its standard error, clustered by solver run, since episodes that share a run are dependent."""
    return mean_and_error(run.bincount(values.double()) / run.bincount())
