"""A policy's utility on fresh episodes, with no exploration and deterministic stopping."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import TOLERATED, Belief, blocks
from stopwise.episodes import Episodes, at_stage, simulate, stopping_stage
from stopwise.errors import StopwiseError, require_count
from stopwise.evaluation.bounds import contrastive_bounds
from stopwise.evaluation.optima import known_optimum
from stopwise.evaluation.stops import audit_stops, audit_warnings
from stopwise.policies.policy import Policy, controller_of
from stopwise.randomness import derive_seed
from stopwise.situation import Setting

RESULT_FORMAT = 1
MAX_EPISODES = 2_000_000
COVERAGE_LEVEL = 0.9
_THINNEST_RIDGE = 0.35  # in cells. Errors along a ridge mostly cancel, so it may be thinner than a peak


@dataclass(frozen=True)
class Trial:
    """How to evaluate. `contrastive` > 0 adds the sPCE and sNMC bounds. None leaves a size to the setting."""

    episodes: int | None = None
    seed: int = 0
    contrastive: int | None = None

    def sizes(self, setting: Setting) -> tuple[int, int]:
        """The numbers of episodes and of contrastive samples, once the trial is seen to suit the setting."""
        require_count("evaluation.seed", self.seed, 0)
        steps = 120_000 if setting.belief.noise_free else 30_000
        episodes = max(1000, steps // max(6, setting.horizon)) if self.episodes is None else self.episodes
        samples = setting.model.problem.default_contrastive if self.contrastive is None else self.contrastive
        if require_count("evaluation.contrastive", samples, 0) and setting.model.parameters.has_nuisance:
            raise StopwiseError(
                f"evaluation.contrastive={samples} bounds the information about all parameters, but this "
                "problem names parameters of interest: set it to 0."
            )
        return require_count("evaluation.episodes", episodes, 2, MAX_EPISODES), samples


@dataclass(frozen=True)
class Evaluation:
    result: dict[str, Any]  # as in result.json
    episodes: Episodes
    stage: Tensor  # τ, [B]
    utility: Tensor  # [B]


def mean_and_error(values: Tensor) -> tuple[float, float]:
    values = values.double()
    return float(values.mean()), float(values.std() / math.sqrt(len(values))) if len(values) > 1 else 0.0


def entry(name: str, values: Tensor) -> dict[str, float]:
    return dict(zip((name, f"{name}_se"), mean_and_error(values), strict=True))


@torch.no_grad()
def evaluate(policy: Policy, trial: Trial, on_progress: Callable[[float], object] = lambda share: None) -> Evaluation:
    """The episodes come from a stream that training never uses, and are the same for every policy."""
    controller = controller_of(policy)
    setting, stream = controller.setting, f"evaluation/{trial.seed}"
    count, samples = trial.sizes(setting)
    passes = 2 + bool(samples)

    def advance(episodes_done: int) -> None:
        on_progress(episodes_done / count / passes)

    episodes = simulate(setting, controller.propose, count, stream, controller.seed, on_block=advance)
    stage = stopping_stage(episodes.stops(controller.stopping))
    judge = setting.belief.refined(setting.model)
    information, surprise, rank, unreliable = _judge(setting, judge, episodes, stream, advance)
    if judge.noise_free:
        information = information - _slope(at_stage(information, stage), at_stage(surprise, stage)) * surprise
    reward = information + episodes.spent
    utility = at_stage(reward, stage)

    result: dict[str, Any] = {"format_version": RESULT_FORMAT} | entry("utility", utility)
    result |= entry("information", at_stage(information, stage)) | entry("cost", at_stage(episodes.spent, stage))
    result |= entry("mean_stop", stage) | {"stop_counts": stage.bincount(minlength=setting.horizon + 1).tolist()}
    result |= {"evaluation_episodes": count, "evaluation_seed": trial.seed}
    if optimum := known_optimum(setting):
        result |= {"optimum": optimum.utility, "optimum_mean_stop": optimum.mean_stop}
        result |= {"optimum_gap": optimum.utility - result["utility"]}
    result |= _against_fixed_horizons(reward, utility)
    result |= _coverage(setting, at_stage(rank, stage))
    result["calibration"] = _calibration(episodes.gain, reward, episodes.stops(controller.stopping))
    if samples:
        lower, upper = contrastive_bounds(setting.model, episodes, samples, stream, advance)
        result |= entry("spce", at_stage(lower, stage)) | entry("snmc", at_stage(upper, stage))
        bounded = lower + episodes.spent
        result |= {"contrastive_samples": samples} | entry("spce_utility", at_stage(bounded, stage))
        result |= {
            f"spce_{key}": value for key, value in _against_fixed_horizons(bounded, at_stage(bounded, stage)).items()
        }
    shares = [float(at_stage(flags, stage).float().mean()) for flags in (episodes.unreliable, unreliable)]
    shares.append(_scrutinised(setting, judge, episodes, stage))
    result |= {"unreliable_share": max(shares), "collapsed_share": 0.0 if judge.noise_free else max(shares)}
    result["warnings"] = [setting.belief.trouble(max(shares))] if max(shares) > TOLERATED else []
    for name, share in result["coverage"].items():
        if share + 3 * result["coverage_se"][name] < COVERAGE_LEVEL - 0.03:
            result["warnings"].append(
                f"The 90% intervals of {name} hold the truth in only {share:.0%} of episodes, so the posteriors are "
                "too confident and the information may be overstated. Give the belief more nodes or particles."
            )
    result |= audit_stops(setting, judge, episodes.history, stage, stream)
    if controller.stopping.by_value:  # the other rules stop where the user told them to
        result["warnings"] += audit_warnings(result)
    return Evaluation(result, episodes, stage, utility)


def _judge(
    setting: Setting, judge: Belief, episodes: Episodes, stream: str, on_block: Callable[[int], object]
) -> list[Tensor]:
    """Replay the histories on a finer belief, so that a policy is not marked by its own approximation.

    Returns the information, the prior surprise, the truth's marginal ranks and the unreliable flags, [B, N + 1, ...].
    """
    parts = []
    for rows in blocks(len(episodes.truth), max(judge.width(setting.model), 2**14), 2**22):
        history, truth = episodes.history.rows(rows), episodes.truth[rows]
        posteriors, stages = judge.start(setting.model, len(history), derive_seed(stream, "judge", rows.start)), []
        for stage in range(history.stage + 1):
            if stage:
                posteriors.update(history.until(stage))
            stages.append(
                (posteriors.information, posteriors.prior_surprise, posteriors.below(truth), posteriors.unreliable)
            )
        parts.append([torch.stack(each, 1) for each in zip(*stages, strict=True)])
        on_block(len(history))
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _scrutinised(setting: Setting, judge: Belief, episodes: Episodes, stage: Tensor) -> float:
    """The share of some episodes whose posteriors at the stop fail a grid's slower test."""
    if not judge.noise_free:
        return 0.0
    rows = blocks(len(stage), max(judge.width(setting.model), 2**14), 2**22)[0]
    history = episodes.history.rows(rows)
    posteriors, failed = judge.start(setting.model, len(history), 0), 0
    for done in range(1, history.stage + 1):
        posteriors.update(history.until(done))
        failed += int(posteriors.scrutinise(_THINNEST_RIDGE)[stage[rows] == done].sum())
    return failed / len(history)


def _slope(values: Tensor, control: Tensor) -> float:
    """The regression coefficient of a control variate. It is 0 where the control is constant, as under a flat prior."""
    control = control.double() - control.double().mean()
    return (
        float((values * control).mean() / control.var(correction=0))
        if len(values) >= 50 and control.std() > 1e-3
        else 0.0
    )


def _against_fixed_horizons(reward: Tensor, utility: Tensor) -> dict[str, Any]:
    """The same designs, stopped after a fixed number of experiments. Picking the best number here favours them."""
    by_horizon = reward.double().mean(0)
    best = int(by_horizon.argmax())
    result: dict[str, Any] = {"fixed_horizon_utilities": by_horizon.tolist(), "best_fixed_horizon": best}
    return result | entry("best_fixed_utility", reward[:, best]) | entry("gain_over_fixed", utility - reward[:, best])


def _coverage(setting: Setting, rank: Tensor) -> dict[str, Any]:
    """How often the central interval of each parameter's posterior at the stopping time holds the truth."""
    covered = ((rank - 0.5).abs() <= COVERAGE_LEVEL / 2).double()
    parts = {each.name: mean_and_error(part.mean(1)) for each, part in setting.model.parameters.split(covered)}
    names = setting.model.parameters.names
    return {
        "coverage": {name: parts[name][0] for name in names},
        "coverage_se": {name: parts[name][1] for name in names},
    }


def _calibration(gain: Tensor, reward: Tensor, stops: Tensor) -> list[dict[str, float]]:
    """At each stage, over the episodes that reach it: the predicted gain from continuing, and the realised one.

    Episodes run past their stop, so the realised gain is known where the policy stopped too.
    """
    reached, rows = stopping_stage(stops), []
    for stage in range(gain.shape[1]):
        if (here := reached >= stage).any():
            next_stop = stage + 1 + stopping_stage(stops[here, stage + 1 :])
            realised = at_stage(reward[here], next_stop) - reward[here, stage]
            row = {"stage": stage, "episodes": int(here.sum()), "predicted": float(gain[here, stage].mean())}
            rows.append(row | entry("realised", realised))
    return rows
