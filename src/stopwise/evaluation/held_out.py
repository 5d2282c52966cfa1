"""Evaluation of a policy on held-out episodes, with no exploration and deterministic stopping.

`evaluate` assembles the result from the scores, the baselines, the information bounds and the calibration checks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_count
from stopwise._utils.statistics import entry
from stopwise._utils.terminal import progress_bar
from stopwise.diagnostics.gain_calibration import calibration_warnings
from stopwise.diagnostics.nested_simulation import can_simulate
from stopwise.diagnostics.stop_audit import audit_stops, audit_warnings
from stopwise.emulator.validation import fitted_emulators
from stopwise.evaluation.baselines import (
    against_fixed_horizons,
    against_greedy,
    against_optimum,
    comparison_episodes,
    matching_fixed_size,
)
from stopwise.evaluation.bounds import adaptive_bound, contrastive_bounds, may_be_saturated
from stopwise.evaluation.calibration import (
    calibration,
    coverage,
    coverage_warnings,
    one_step_gains,
    reliability,
    validate_emulators,
)
from stopwise.evaluation.characteristics import characteristics, summed_characteristics, summed_warnings
from stopwise.evaluation.scoring import Scores, score
from stopwise.evaluation.sums import Sums, exact_sums
from stopwise.goals.base import BLOCKED
from stopwise.goals.information import Information
from stopwise.goals.rates import RatedDecision
from stopwise.model.rewards import has_rewards
from stopwise.model.safety import has_risk_limit, unsafe_counts
from stopwise.model.truths import read_truth, truth_warnings
from stopwise.policy.controller import Controller
from stopwise.policy.policy import Policy, controller_of
from stopwise.process.episodes import Episodes
from stopwise.process.state import DecisionProblem

_RESULT_FORMAT = 1
_MAX_EPISODES = 2_000_000

# The default number of episodes follows from a budget of simulated experiments.
_STEPS_ON_A_GRID, _STEPS_ON_PARTICLES = 120_000, 30_000
_NODE_UPDATES = 300_000_000  # This caps the budget, so that a large grid gets fewer episodes.
_PENDING_DIVISOR = 4  # Pending readings make a decision dearer, so the budget is divided by this.
_SHORTEST_HORIZON = 6  # Shorter horizons get no more episodes than this one.
# There are at least `_USUAL_FEWEST` episodes unless they would take over `_MOST_STEPS`, and never under `_FEWEST`.
_USUAL_FEWEST, _FEWEST = 1000, 16
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class EvaluationSettings:
    """How to evaluate a policy. A size of None is chosen to suit the decision problem.

    Attributes:
        contrastive: the number of prior samples for the sPCE, sNMC and sACE bounds, or 0 to leave the bounds out.
    """

    episodes: int | None = None
    seed: int = 0
    contrastive: int | None = None

    def sizes(self, decision_problem: DecisionProblem, truth: Mapping[str, Any] | None = None) -> tuple[int, int]:
        """The numbers of episodes and of contrastive samples. Unsuitable settings raise an error."""
        require_count("evaluation.seed", self.seed, 0)
        on_a_grid = min(_STEPS_ON_A_GRID, _NODE_UPDATES // decision_problem.belief.width(decision_problem.model))
        steps = on_a_grid if decision_problem.belief.noise_free else _STEPS_ON_PARTICLES
        steps //= 1 if decision_problem.timing.is_immediate else _PENDING_DIVISOR
        fewest = max(_FEWEST, min(_USUAL_FEWEST, _MOST_STEPS // decision_problem.horizon))
        usual = max(fewest, steps // max(_SHORTEST_HORIZON, decision_problem.horizon))
        episodes = require_count(
            "evaluation.episodes", usual if self.episodes is None else self.episodes, 2, _MAX_EPISODES
        )
        return episodes, self._contrastive_samples(decision_problem, bool(truth))

    def _contrastive_samples(self, decision_problem: DecisionProblem, truth_is_fixed: bool) -> int:
        obstacle = None
        if truth_is_fixed:
            obstacle = "on average over the prior, but the truth is fixed"
        elif not isinstance(decision_problem.goal, Information):
            obstacle = f"gained, but the goal is {decision_problem.goal.name}"
        elif decision_problem.model.earlier:
            obstacle = "from fresh draws of the prior, but the campaign starts from earlier rows"
        samples = self.contrastive
        if samples is None:
            samples = 0 if obstacle else decision_problem.model.problem.default_contrastive
        if decision_problem.model.parameters.has_nuisance:
            obstacle = "about all parameters, but this problem names parameters of interest"
        if require_count("evaluation.contrastive", samples, 0) and obstacle:
            raise StopwiseError(f"evaluation.contrastive={samples} bounds the information {obstacle}: set it to 0.")
        return samples


@dataclass(frozen=True)
class Evaluation:
    """The `result`, as result.json holds it, and the episodes' `scores` from which it was computed."""

    result: dict[str, Any]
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
    settings: EvaluationSettings,
    truth: Mapping[str, Any] | None = None,
    with_greedy: bool = True,
    progress: bool = False,
) -> Evaluation:
    """Evaluate on a random stream that training never uses, and that is the same for every policy."""
    controller, stream = controller_of(policy), f"evaluation/{settings.seed}"
    decision_problem = controller.decision_problem
    fixed, cautions = _read_truth(decision_problem, truth)
    count, samples = settings.sizes(decision_problem, fixed)
    # The baselines hold no rates, so they are no rivals to a policy that does.
    has_rivals = not isinstance(decision_problem.goal, RatedDecision)
    with_greedy &= has_rivals
    # The progress bar counts each scored episode twice: once simulated, and once replayed.
    passes = (2 + bool(samples) + 2 * bool(fixed)) * count + 4 * with_greedy * comparison_episodes(count)
    with progress_bar("evaluating", passes, progress) as bar:

        def run(controller: Controller, count: int) -> Scores:
            return score(controller, count, stream, fixed, bar.update)

        scores = run(controller, count)
        result: dict[str, Any] = {
            "format_version": _RESULT_FORMAT,
            "goal": decision_problem.goal.name,
            **_outcomes(scores),
        }
        result |= {"evaluation_episodes": count, "evaluation_seed": settings.seed}
        if not fixed:
            result |= against_optimum(scores)
        if decision_problem.objective.is_priced:
            result |= against_fixed_horizons(scores.fixed_horizon_utility, scores.utility)
        if has_rivals and not has_rewards(decision_problem.model):  # Experiments that earn are nothing to save.
            # A fixed study's size is set before the truth is known, so it is matched on draws from the prior.
            size = matching_fixed_size(score(controller, count, stream, {}, bar.update) if fixed else scores)
            result |= {
                "matching_fixed_size": size,
                "experiments_saved": None if size is None else size - result["mean_stop"],
            }
        if with_greedy:
            result |= against_greedy(scores, run)
        if samples:
            result |= _bounds(scores, samples, stream, bar.update)
        result |= _checks(scores, stream)
        if fitted_emulators(decision_problem.model.problem):
            findings, notes = validate_emulators(scores, stream)
            result, cautions = result | findings, cautions + notes
        if fixed:
            result |= summed_characteristics(exact_sums(controller), fixed) or characteristics(scores)
            if result.get("matching_fixed_size") is not None:
                result["experiments_saved"] = result["matching_fixed_size"] - result["mean_stop"]
    if not fixed:  # These checks hold only on average over the prior.
        cautions += coverage_warnings(result) + decision_problem.objective.warnings(result)
    result["warnings"] += cautions
    return Evaluation(result, scores)


@torch.no_grad()
def evaluate_truths(
    policy: Policy,
    settings: EvaluationSettings,
    truths: Sequence[Mapping[str, Any]],
    brief: bool = False,
    progress: bool = False,
    sums: Sums | None = None,
) -> list[dict[str, Any]]:
    """A result for each truth.

    A `brief` one has only the operating characteristics, which take far less time. They come from `sums` if possible,
    which by default are those of an exact policy.
    """
    controller = controller_of(policy)
    if not truths or not all(isinstance(truth, Mapping) and truth for truth in truths):
        raise StopwiseError(f"truth={truths!r} must list one or more truths by name, like [{{'effect': 0}}].")
    checked = [_read_truth(controller.decision_problem, truth) for truth in truths]  # before any takes its time
    count, _ = settings.sizes(controller.decision_problem, truths[0])
    results = []
    with progress_bar("evaluating", len(truths), progress) as bar:
        for truth, (fixed, cautions) in zip(truths, checked, strict=True):
            if not brief:
                result = evaluate(policy, settings, truth).result
            elif summed := summed_characteristics(sums or exact_sums(controller), fixed):
                result = summed | {"warnings": cautions + summed_warnings(controller, summed)}
            else:
                scores = score(controller, count, f"evaluation/{settings.seed}", fixed, lambda count: None)
                result = _outcomes(scores) | reliability(scores) | characteristics(scores)
                result |= {"evaluation_episodes": count, "evaluation_seed": settings.seed}
                result["warnings"] += cautions
            results.append(result)
            bar.update()
    return results


def _outcomes(scores: Scores) -> dict[str, Any]:
    """The entries that every result has (utility, cost, information and stopping stage), and the goal's own."""
    decision_problem, cost = scores.controller.decision_problem, scores.at_stop(scores.spent)
    result: dict[str, Any] = entry("utility", scores.utility) | entry("cost", cost)
    payoff = scores.utility - cost - scores.total_earned
    if has_rewards(decision_problem.model):
        result |= entry("rewards", scores.total_earned)
    if isinstance(decision_problem.goal, Information):
        result |= entry("information", payoff)
    else:
        result |= entry("payoff", payoff if decision_problem.objective.has_gains else torch.zeros_like(payoff))
        result |= entry("information", scores.at_stop(scores.replay.information))
    if has_risk_limit(decision_problem.model):
        unsafe = unsafe_counts(decision_problem.model, scores.theta, scores.episodes.history, scores.stage)
        result |= entry("unsafe_experiments", unsafe) | entry("any_unsafe_share", unsafe > 0)
        result |= entry("blocked_share", scores.at_stop(scores.episodes.forced) == BLOCKED)
    result |= entry("mean_stop", scores.stage)
    result["stop_counts"] = scores.stage.bincount(minlength=decision_problem.horizon + 1).tolist()
    traits = {name: scores.at_stop(each) for name, each in scores.replay.traits.items()}
    return result | decision_problem.objective.findings(scores.theta, traits)


def _bounds(scores: Scores, samples: int, stream: str, on_block: Callable[[int], object]) -> dict[str, Any]:
    """The sPCE, sNMC and sACE bounds, and the comparison with fixed horizons repeated in terms of sPCE."""
    decision_problem = scores.controller.decision_problem
    lower, upper = contrastive_bounds(decision_problem.model, scores.episodes, samples, stream, on_block)
    reward = lower + scores.spent + scores.earned
    result = entry("spce", scores.at_stop(lower)) | entry("snmc", scores.at_stop(upper))
    result |= {"contrastive_samples": samples} | entry("spce_utility", scores.at_stop(reward))
    if may_be_saturated(result) and not decision_problem.model.inherits:
        adaptive = adaptive_bound(decision_problem, scores.episodes, scores.stage, samples, stream)
        result |= entry("sace", adaptive) | entry("sace_utility", adaptive + scores.at_stop(reward - lower))
    fixed = against_fixed_horizons(reward, scores.at_stop(reward))
    return result | {f"spce_{key}": value for key, value in fixed.items()}


def _informed_stops(scores: Scores) -> Tensor:
    """The stopping stages [B] for an audit, which sees every reading. One with some pending counts as the horizon."""
    decision_problem = scores.controller.decision_problem
    arrived = torch.tensor([decision_problem.timing.readings_by(each) for each in range(decision_problem.horizon + 1)])
    return scores.stage.where(arrived[scores.stage] == scores.stage, decision_problem.horizon)


def _checks(scores: Scores, stream: str) -> dict[str, Any]:
    """The calibration checks and the audit of stops, with their warnings."""
    controller = scores.controller
    result: dict[str, Any] = coverage(scores) | {"calibration": calibration(scores)} | reliability(scores)
    objective = controller.decision_problem.objective
    if can_simulate(objective) and not isinstance(objective, RatedDecision):
        result |= audit_stops(
            controller.decision_problem, scores.reference, scores.episodes.history, _informed_stops(scores), stream
        )
        if controller.checks_its_stops:  # The other rules stop where the user told them to.
            result["warnings"] += audit_warnings(result)
    if (
        objective.gain_is_floor and objective.has_gains and not scores.fixed
    ):  # A predicted gain is an average over the posterior.
        comparisons = one_step_gains(scores)
        result |= {"one_step_gain": comparisons, "warnings": result["warnings"] + calibration_warnings(comparisons)}
    return result


def _read_truth(
    decision_problem: DecisionProblem, truth: Mapping[str, Any] | None
) -> tuple[dict[str, Tensor], list[str]]:
    """The true values that the user has fixed, by name, and a warning for each that lies outside the prior."""
    fixed = read_truth(decision_problem.model, truth)
    return fixed, truth_warnings(decision_problem.model, fixed)
