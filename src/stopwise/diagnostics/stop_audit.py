"""The audit of a policy's stops: how often it stops while one more experiment clearly pays.

At a sample of stops, successive halving finds a promising design, and sequential t-tests on nested Monte Carlo
estimates compare its gain with its cost. The audit uses neither the policies' acquisition function nor their search.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import derive_seed, seeded
from stopwise._utils.statistics import mean_and_error
from stopwise.acquisition.rewards import USUAL_ERROR
from stopwise.acquisition.search import landmarks, proposed
from stopwise.beliefs.base import InferenceMethod
from stopwise.diagnostics.nested_simulation import Budget, NestedSimulation, nested_simulation
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.rewards import has_rewards
from stopwise.process.episodes import replay
from stopwise.process.state import DecisionProblem, State

_COST_MARGIN = 1.25  # a stop is false if an experiment is worth this many times its cost
_MOST_AUDITED = 100
_EPISODES_PER_AUDIT = 10
_TOLERATED = 0.02  # the share of false stops that passes without a warning
_RESOLUTION = 1e-6  # a smaller gain, as a share of the simulation's scale, may be rounding

# The search for a design.
_ALL_DESIGNS_UP_TO = 128
_SPREAD = 20  # designs over the whole space, for each of its dimensions
_PROPOSALS = 4  # posterior draws handed to the problem's `propose`
_REMEMBERED = 4  # the episode's latest designs are tried again
_NEIGHBOURS = 3  # designs for each dimension, tried around the leading one after each round but the last
_STEP = 0.2  # their distance from it at first, in unit coordinates; it shrinks in each round
# Each round's budget, and the designs that it keeps. The last is run only where a design has several dimensions.
_ROUNDS = (Budget(64, 64, 12), 4), (Budget(128, 256, 32), 2), (Budget(256, 1024, 48), 1)

# The tests of its gain, with growing budgets.
_TESTS = Budget(256, 256, 24), Budget(512, 1024, 64), Budget(1024, 4096, 128), Budget(2048, 16384, 512)
_SHARE_FOR_LAST_TEST = 0.25  # the last and dearest test is run only if this share of the sample stops alike
_REPLICATES = 8
_FEWEST_RUNS = 3  # independent runs of the particles, before a false stop is confirmed
_CONFIDENCE_ABOVE, _CONFIDENCE_BELOW = 0.99, 0.95  # the tests' levels of confidence
_USUAL_RARITY = 16  # the budgets suffice while the simulation's scale is at most this many times the threshold
_MOST_MORE_SIMULATED, _MOST_MORE_WEIGHED = 64, 4  # beyond that, their readings grow by up to these factors
_MOST_SIMULATED = 2**16


def audit_stops(
    decision_problem: DecisionProblem, reference: InferenceMethod, history: History, stage: Tensor, stream: str
) -> dict[str, Any]:
    """The share of campaigns that stopped while one experiment clearly paid, from a sample of the early stops."""
    early = (stage < decision_problem.horizon).nonzero()[:, 0]
    sample = early[: min(_MOST_AUDITED, math.ceil(len(stage) / _EPISODES_PER_AUDIT))]
    with seeded(stream, "audit", "noise"):  # a long stream, inside which draws are quick
        missed = _false_stops(replace(decision_problem, belief=reference), history.rows(sample), stage[sample], stream)
    count, stopping_early = max(len(sample), 1), len(early) / len(stage)
    share = missed / count
    return {
        "false_stop_share": stopping_early * share,
        "false_stop_share_se": stopping_early * math.sqrt(share * (1 - share) / count),
        "audited_stops": len(sample),
    }


def audit_warnings(audit: dict[str, Any]) -> list[str]:
    if audit["false_stop_share"] - audit["false_stop_share_se"] <= _TOLERATED:
        return []
    return [
        f"About {audit['false_stop_share']:.0%} of campaigns stop while one more experiment is worth over "
        f"{_COST_MARGIN} times its cost, by a direct simulation of that experiment. Use method=tuned or greedy; if you "
        "do, give the belief more nodes or particles, or point the search to good designs with the problem's `propose`."
    ]


class _Missed(NamedTuple):
    """An experiment that clearly pays at a stop."""

    design: Tensor  # [1, d]
    threshold: float  # the gain that it was seen to exceed
    budget: Budget  # that it took to see so


def _false_stops(decision_problem: DecisionProblem, history: History, stage: Tensor, stream: str) -> int:
    """How many of these episodes' stops are false."""
    if not len(stage):
        return 0
    copies, model, found = _distinct_stops(history, stage), _precise(decision_problem.model), {}
    for row, stop in _stops(decision_problem, history, stage, list(copies), derive_seed(stream)):
        tests = _TESTS if copies[row] >= _SHARE_FOR_LAST_TEST * len(stage) else _TESTS[:-1]
        with seeded(stream, "audit", row):
            if missed := _missed(model, stop, history.designs[row, stop.stage], tests):
                found[row] = missed
    if decision_problem.belief.noise_free:
        return sum(copies[row] for row in found)
    return sum(copies[row] for row in _confirmed(model, decision_problem, history, stage, found, stream))


def _precise(model: Model) -> Model:
    """The model in double precision, since rounding can pass for information; unless it then gives no readings."""
    precise = model.precise()
    theta = precise.values(precise.truths(2))
    try:
        precise.log_likelihood(theta, random_step(precise, theta, precise.start(2)), stage=0, rank=0)
    except (StopwiseError, RuntimeError):  # such as for a covariance matrix in single precision
        return model
    return precise


def _stops(
    decision_problem: DecisionProblem, history: History, stage: Tensor, rows: list[int], seed: int
) -> Iterator[tuple[int, State]]:
    """Each of these rows, with its state at its stop."""
    stage = stage[rows]
    for places, state in replay(decision_problem, history.rows(torch.tensor(rows)), stage, seed):
        for index in (stage[places] == state.stage).nonzero():
            yield rows[int(places[index])], state.take(index)


def _distinct_stops(history: History, stage: Tensor) -> dict[int, int]:
    """One row for each distinct history up to its stop, with the number of episodes that share it."""
    alike: dict[tuple[int, bytes], list[int]] = {}
    for row, stop in enumerate(stage.tolist()):
        parts = history.designs[row, :stop], history.observations[row, :stop], history.physical[row, : stop + 1]
        alike.setdefault((stop, b"".join(part.numpy().tobytes() for part in parts)), []).append(row)
    return {rows[0]: len(rows) for rows in alike.values()}


def _missed(model: Model, stop: State, declined: Tensor, tests: tuple[Budget, ...]) -> _Missed | None:
    """An experiment that clearly pays in one episode, if any. `declined` [d] is what the policy would have run next.

    That design and the audit's own best are tested on fresh random numbers, which avoids the winner's curse. The
    tests grow until each gain is clearly on one side of its threshold. If they stay inconclusive, the stop stands.
    """
    if stop.constraints.blocked:
        return None
    simulation = nested_simulation(model, stop)
    designs, thresholds = _eligible(simulation, stop, torch.cat([_best_design(simulation, stop), declined[None]]))
    for budget in tests:
        if not len(designs):
            break
        budget = _widened(budget, simulation, thresholds)
        gains = simulation.gains(designs, budget, _REPLICATES)
        verdicts = [_exceeds(each, threshold) for each, threshold in zip(gains.T, thresholds.tolist(), strict=True)]
        if True in verdicts:
            place = verdicts.index(True)
            return _Missed(designs[place, None], float(thresholds[place]), budget)
        inconclusive = torch.tensor([verdict is None for verdict in verdicts])
        designs, thresholds = designs[inconclusive], thresholds[inconclusive]
    return None


def _confirmed(
    model: Model,
    decision_problem: DecisionProblem,
    history: History,
    stage: Tensor,
    found: dict[int, _Missed],
    stream: str,
) -> Iterator[int]:
    """The rows whose missed experiments still pay on independent runs of the particles.

    One run's sampling error can pass for a gain, and replicates that all draw on that run do not show it.
    """
    gains: dict[int, list[Tensor]] = {row: [] for row in found}
    for run in range(_REPLICATES):
        if not gains:
            return
        for row, stop in _stops(decision_problem, history, stage, list(gains), derive_seed(stream, "run", run)):
            design, threshold, budget = found[row]
            with seeded(stream, "run", run, row):
                gains[row].append(nested_simulation(model, stop).gains(design, budget, _REPLICATES).mean())
            if run + 1 >= _FEWEST_RUNS and (verdict := _exceeds(torch.stack(gains[row]), threshold)) is not None:
                del gains[row]
                if verdict:
                    yield row


def _exceeds(gains: Tensor, threshold: float) -> bool | None:
    """Whether the mean of independent estimates is above the threshold, by one-sided t-tests; None if unclear."""
    gain, error = mean_and_error(gains)
    if gain - stdtrit(len(gains) - 1, _CONFIDENCE_ABOVE) * error > threshold:
        return True
    return False if gain + stdtrit(len(gains) - 1, _CONFIDENCE_BELOW) * error < threshold else None


def _best_design(simulation: NestedSimulation, stop: State) -> Tensor:
    """The best design by successive halving, [1, d]; or none, [0, d], if even perfect information cannot pay."""
    space, designs = stop.decision_problem.model.designs, _candidates(stop)
    for number, (budget, kept) in enumerate(_ROUNDS if space.size > 1 else _ROUNDS[:-1]):
        if number and space.count > _ALL_DESIGNS_UP_TO:
            steps = _STEP / number * torch.randn(_NEIGHBOURS * space.size, space.size)
            designs = torch.cat([designs, space.shifted(designs[:1], space.to_unit(designs[:1]) + steps)])
        designs, thresholds = _eligible(simulation, stop, designs)
        if len(designs) <= 1:
            break
        margins = simulation.gains(designs, _widened(budget, simulation, thresholds))[0] - thresholds
        designs = designs[margins.argsort(descending=True)[:kept]]
    return designs[:1]


def _candidates(stop: State) -> Tensor:
    """All of a small space. Otherwise an even spread, landmarks, the latest designs and the problem's own, [C, d]."""
    model = stop.decision_problem.model
    if model.designs.count <= _ALL_DESIGNS_UP_TO:
        return model.designs.every(model.dtype)
    spread = model.designs.from_unit(
        2 * _latin_hypercube(_SPREAD * model.designs.size, model.designs.size) - 1, model.dtype
    )
    latest = model.designs.clip(stop.history.designs[:, -_REMEMBERED:])
    parts = [spread[None], latest, *landmarks(stop, stop.rows), *proposed(stop, stop.rows, _PROPOSALS)]
    designs = torch.cat(parts, 1)
    return (stop.constraints.project(designs, stop.rows) if stop.constraints.exist else designs)[0]


def _latin_hypercube(count: int, dimensions: int) -> Tensor:
    return (torch.rand(count, dimensions).argsort(0) + torch.rand(count, dimensions)) / count


def _eligible(simulation: NestedSimulation, stop: State, designs: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct designs [C, d] that are allowed and could pay, and the gain above which each clearly does, [C]."""
    designs = designs.unique(dim=0) if designs.shape[1] else designs[:1]
    costs = stop.decision_problem.price(designs[None], stop.physical[:, None], stop.stage)[0]
    thresholds = (-_COST_MARGIN * costs.double()).clamp(min=_RESOLUTION * simulation.scale)
    if has_rewards(stop.model):  # A threshold below 0 means that the experiment pays for itself.
        reward, sd = stop.posterior_rewards(designs[None], stop.physical, stop.stage, stop.rows)
        thresholds = thresholds - (reward - (_COST_MARGIN - 1) * reward.abs() - USUAL_ERROR * sd)[0]
    eligible = stop.constraints.permit(designs[None], stop.rows)[0] & (thresholds < simulation.ceiling)
    return designs[eligible], thresholds[eligible]


def _widened(budget: Budget, simulation: NestedSimulation, thresholds: Tensor) -> Budget:
    """The budget, with more readings where experiments are so cheap that one reading in many could pay for them."""
    rarity = simulation.scale / float(thresholds.median().abs().clamp(min=_RESOLUTION * simulation.scale))
    more = min(max(rarity / _USUAL_RARITY, 1), _MOST_MORE_SIMULATED)
    simulated = min(round(budget.simulated * more), _MOST_SIMULATED)
    return budget._replace(simulated=simulated, weighed=round(budget.weighed * min(more, _MOST_MORE_WEIGHED)))
