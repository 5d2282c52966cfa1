"""A policy's results on fresh episodes, with no exploration and deterministic stopping."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stopwise.diagnostics.gain_calibration import calibration_warnings
from stopwise.diagnostics.nested_simulation import can_simulate
from stopwise.diagnostics.stop_audit import audit_stops, audit_warnings
from stopwise.episodes import Episodes
from stopwise.evaluation import emulators, trust, yardsticks
from stopwise.evaluation.bounds import contrastive_bounds
from stopwise.evaluation.scoring import Scores, score
from stopwise.evaluation.trial import Trial
from stopwise.evaluation.truth import read_truth
from stopwise.goals.information import Information
from stopwise.policies.controller import Controller
from stopwise.policies.policy import Policy, controller_of
from stopwise.progress import progress_bar
from stopwise.standins.replay import standins_of
from stopwise.statistics import entry

RESULT_FORMAT = 1


@dataclass(frozen=True)
class Evaluation:
    result: dict[str, Any]  # as in result.json
    scores: Scores

    @property
    def episodes(self) -> Episodes:
        return self.scores.episodes

    @property
    def stage(self) -> Tensor:
        return self.scores.stage

    @property
    def utility(self) -> Tensor:
        return self.scores.utility


@torch.no_grad()
def evaluate(
    policy: Policy,
    trial: Trial,
    truth: Mapping[str, Any] | None = None,
    with_greedy: bool = True,
    progress: bool = False,
) -> Evaluation:
    """The episodes come from a stream that training never uses, and are the same for every policy."""
    controller, stream = controller_of(policy), f"evaluation/{trial.seed}"
    setting = controller.setting
    fixed, doubts = read_truth(setting, truth)
    count, samples = trial.sizes(setting, fixed)
    passes = (2 + bool(samples) + 2 * bool(fixed)) * count + 4 * with_greedy * yardsticks.episodes_aside(count)
    with progress_bar("evaluating", passes, progress) as bar:

        def run(controller: Controller, count: int) -> Scores:
            return score(controller, count, stream, fixed, bar.update)

        scores = run(controller, count)
        result: dict[str, Any] = {"format_version": RESULT_FORMAT, "goal": setting.goal.name, **_outcomes(scores)}
        result |= {"evaluation_episodes": count, "evaluation_seed": trial.seed}
        if fixed:
            result["truth"] = {name: value.tolist() for name, value in fixed.items()}
        else:
            result |= yardsticks.against_optimum(scores)
        if setting.objective.is_priced:
            result |= yardsticks.against_fixed_horizons(scores.reward, scores.utility)
        # A study's size is set before the truth is known.
        size = yardsticks.matching_fixed_size(score(controller, count, stream, {}, bar.update) if fixed else scores)
        result |= {
            "matching_fixed_size": size,
            "experiments_saved": None if size is None else size - result["mean_stop"],
        }
        if with_greedy:
            result |= yardsticks.against_greedy(scores, run)
        if samples:
            result |= _bounds(scores, samples, stream, bar.update)
        result |= _checks(scores, stream)
        if standins_of(setting.model.problem):
            findings, notes = emulators.check(scores, stream)
            result, doubts = result | findings, doubts + notes
    if not fixed:  # these hold only on average over the prior
        doubts += trust.coverage_warnings(result) + setting.objective.warnings(result)
    result["warnings"] += doubts
    return Evaluation(result, scores)


def _outcomes(scores: Scores) -> dict[str, Any]:
    setting, cost = scores.controller.setting, scores.at_stop(scores.spent)
    result: dict[str, Any] = entry("utility", scores.utility) | entry("cost", cost)
    if isinstance(setting.goal, Information):
        result |= entry("information", scores.utility - cost)
    else:
        result |= entry("payoff", scores.utility - cost)
        result |= entry("information", scores.at_stop(scores.judgement.information))
    result |= entry("mean_stop", scores.stage)
    result["stop_counts"] = scores.stage.bincount(minlength=setting.horizon + 1).tolist()
    traits = {name: scores.at_stop(each) for name, each in scores.judgement.traits.items()}
    return result | setting.objective.findings(scores.theta, traits)


def _bounds(scores: Scores, samples: int, stream: str, on_block: Callable[[int], object]) -> dict[str, Any]:
    lower, upper = contrastive_bounds(scores.controller.setting.model, scores.episodes, samples, stream, on_block)
    reward = lower + scores.spent
    result = entry("spce", scores.at_stop(lower)) | entry("snmc", scores.at_stop(upper))
    result |= {"contrastive_samples": samples} | entry("spce_utility", scores.at_stop(reward))
    fixed = yardsticks.against_fixed_horizons(reward, scores.at_stop(reward))
    return result | {f"spce_{key}": value for key, value in fixed.items()}


def _checks(scores: Scores, stream: str) -> dict[str, Any]:
    controller = scores.controller
    result: dict[str, Any] = (
        trust.coverage(scores) | {"calibration": trust.calibration(scores)} | trust.reliability(scores)
    )
    objective = controller.setting.objective
    if can_simulate(objective):
        result |= audit_stops(controller.setting, scores.judge, scores.episodes.history, scores.stage, stream)
        if controller.checks_its_stops:  # the other rules stop where the user told them to
            result["warnings"] += audit_warnings(result)
    if objective.gain_is_floor and not scores.fixed:  # a predicted gain is an average over the posterior
        comparisons = trust.one_step_gains(scores)
        result |= {"one_step_gain": comparisons, "warnings": result["warnings"] + calibration_warnings(comparisons)}
    return result
