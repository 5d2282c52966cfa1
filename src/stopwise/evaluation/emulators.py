"""How an emulator holds up against its solver's held-out runs, at the designs that a policy chooses."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stopwise.episodes import World, simulate
from stopwise.evaluation import trust
from stopwise.evaluation.judging import judge_episodes
from stopwise.evaluation.scoring import Scores, score
from stopwise.policies.designers import Proposal
from stopwise.situation import Situation
from stopwise.standins.doubts import error_warnings, failure_warnings, input_warnings
from stopwise.standins.replay import as_solved, distances, held_out_truths, standins_of
from stopwise.statistics import mean_and_error

_SHARE, _FEWEST_EPISODES, _MOST_EPISODES = 0.25, 200, 4000  # of the evaluation's
_PUBLIC_FACTS = "runs", "held_out", "error", "error_of_spread", "failures"


def check(scores: Scores, stream: str) -> tuple[dict[str, Any], list[str]]:
    """Findings for the result, and warnings.

    The same experiments run twice, on the solver's readings and on the emulator's. Held-out runs are few, so the
    coverage is the whole evaluation's plus the paired difference between the two.
    """
    controller, model = scores.controller, scores.controller.setting.model
    truths = held_out_truths(model)
    count = max(len(truths), min(max(int(_SHARE * len(scores.stage)), _FEWEST_EPISODES), _MOST_EPISODES))
    run = torch.arange(count) % len(truths)
    given = None if model.earlier else truths[run]  # after earlier rows, each draw takes its nearest run's error
    stream = f"{stream}/solver"
    solved = score(controller, count, stream, {}, lambda count: None, World(as_solved(model), given))
    exact, episodes = model.precise(), solved.episodes
    done = episodes.stages < solved.stage.clamp(min=1)[:, None]
    squares = distances(as_solved(exact), exact, episodes.truth, episodes.history).square().where(done, 0)
    square, square_se = _by_run(squares.sum(1) / done.sum(1).double().mean(), run)
    error = square**0.5
    facts = {name: {key: each.facts[key] for key in _PUBLIC_FACTS} for name, each in standins_of(model.problem).items()}
    findings = {"emulators": facts, "emulator_error": error, "emulator_error_se": square_se / (2 * error or 1)}
    notes = error_warnings(model, float(done.sum(1).double().mean()), error) + failure_warnings(model)
    notes += input_warnings(model, episodes.truth, episodes.history, "Some of the policy's experiments")
    if not scores.fixed:
        findings |= _coverage(scores, solved, _repeated(solved, stream, World(model, given)), run)
        notes += [
            f"On the solver's own readings, the 90% intervals of {name} hold the truth in only {share:.0%} of "
            "episodes. Give the Emulator more `runs` or a lower `tolerance`."
            for name, share in findings["solver_coverage"].items()
            if share + 2 * findings["solver_coverage_se"][name] < trust.LEAST_COVERAGE
        ]
    return findings, notes


def _repeated(scores: Scores, stream: str, world: World) -> Scores:
    """The same designs, stops and noise in another world. A policy left to choose again would soon go another way."""
    controller, first, rows = scores.controller, scores.episodes, slice(0, 0)

    def propose(situation: Situation) -> Proposal:
        nonlocal rows
        if situation.stage == 0:  # of the next block
            rows = slice(rows.stop, rows.stop + len(situation))
        return Proposal(first.designs[rows, situation.stage], first.gain[rows, situation.stage])

    episodes = simulate(controller.setting, propose, len(first.truth), stream, controller.seed, world=world)
    judgement = judge_episodes(controller, scores.judge, episodes, stream, lambda count: None)
    return replace(scores, episodes=episodes, judgement=judgement)


def _coverage(scores: Scores, solved: Scores, emulated: Scores, run: Tensor) -> dict[str, Any]:
    overall, real, paired = map(trust.covered, (scores, solved, emulated))
    shares, errors = {}, {}
    for name, each in overall.items():
        (usual, usual_se), (change, change_se) = mean_and_error(each), _by_run(real[name] - paired[name], run)
        shares[name], errors[name] = min(max(usual + change, 0), 1), (usual_se**2 + change_se**2) ** 0.5
    return {"solver_coverage": shares, "solver_coverage_se": errors}


def _by_run(values: Tensor, run: Tensor) -> tuple[float, float]:
    """The mean and its error, where episodes on one run are not independent."""
    return mean_and_error(run.bincount(values.double()) / run.bincount())
