"""The audit of a policy's stops, by nested simulation. It uses neither the policies' estimator nor their search."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import Belief
from stopwise.diagnostics.nested_simulation import Budget, NestedSimulation, nested_simulation
from stopwise.diagnostics.replay import replay
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.randomness import derive_seed, seeded
from stopwise.search import starts
from stopwise.situation import Setting, Situation
from stopwise.statistics import mean_and_error

CLEARLY = 1.25  # times its cost, that an experiment must be worth for a stop to be false
_MOST_AUDITED = 100
_EPISODES_PER_AUDIT = 10
_TOLERATED = 0.02
_RESOLUTION = 1e-6  # a smaller gain, as a share of the simulation's scale, may be rounding

_ALL_DESIGNS_UP_TO = 128
_SPREAD = 24  # designs over the whole space, for each of its dimensions
_PROPOSALS = 4  # posterior draws handed to the problem's `propose`
_REMEMBERED = 4  # of the episode's latest designs, which are tried again
_NEIGHBOURS = 4  # for each dimension, that are tried around the leading design after each round but the last
_STEP = 0.2  # to them at first, in unit coordinates; it halves in each round
_ROUNDS = (Budget(64, 64, 12), 8), (Budget(128, 256, 24), 3), (Budget(256, 1024, 48), 1)  # and the designs kept

_TESTS = Budget(256, 256, 24), Budget(512, 1024, 64), Budget(1024, 4096, 128), Budget(2048, 16384, 512)
_LAST_TESTS = 4  # times that an audit may go on to the last and dearest of those
_REPLICATES = 8
_TO_CONVICT, _TO_ACQUIT = 3.0, 2.0  # standard errors
_MOST_RARITY = 64  # times the readings, that are simulated where a rare one may be what pays
_MOST_SIMULATED = 2**16


def audit_stops(setting: Setting, judge: Belief, history: History, stage: Tensor, stream: str) -> dict[str, Any]:
    """The share of campaigns that stopped while one experiment clearly paid, from a sample of the early stops."""
    early = (stage < setting.horizon).nonzero()[:, 0]
    sample = early[: min(_MOST_AUDITED, math.ceil(len(stage) / _EPISODES_PER_AUDIT))]
    missed = _false_stops(replace(setting, belief=judge), history.rows(sample), stage[sample], stream)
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
        f"About {audit['false_stop_share']:.0%} of campaigns stop while one more experiment is worth over {CLEARLY} "
        "times its cost, by a direct simulation of that experiment. Use method=tuned or greedy; if you do, give the "
        "belief more nodes or particles, or point the search to good designs with the problem's `propose`."
    ]


def _false_stops(setting: Setting, history: History, stage: Tensor, stream: str) -> int:
    """How many of these episodes' stops are false."""
    if not len(stage):
        return 0
    distinct, copies = _distinct_stops(history, stage)
    history, stage, model = history.rows(distinct), stage[distinct], setting.model.precise()
    missed = 0
    for rows, situation in replay(setting, history, stage, derive_seed(stream)):
        for place in (stage[rows] == situation.stage).nonzero():
            row = int(rows[place])
            tests = _TESTS if copies[row] * _LAST_TESTS >= copies.sum() else _TESTS[:-1]
            with seeded(stream, "audit", row):
                declined = history.designs[row, situation.stage]
                missed += int(copies[row]) * _is_false(model, situation.take(place), declined, tests)
    return missed


def _distinct_stops(history: History, stage: Tensor) -> tuple[Tensor, Tensor]:
    """One row for each distinct history up to its stop, and how many episodes share it."""
    alike: dict[tuple[int, bytes], list[int]] = {}
    for row, stop in enumerate(stage.tolist()):
        parts = history.designs[row, :stop], history.observations[row, :stop], history.physical[row, : stop + 1]
        alike.setdefault((stop, b"".join(part.numpy().tobytes() for part in parts)), []).append(row)
    return torch.tensor([rows[0] for rows in alike.values()]), torch.tensor([len(rows) for rows in alike.values()])


def _is_false(model: Model, stop: Situation, declined: Tensor, tests: tuple[Budget, ...]) -> bool:
    """Whether an experiment clearly pays in one episode. `declined` [d] is what the policy would have run next.

    The best design is tested on fresh random numbers, so that the luck that won it its place does not count. The
    tests grow until the gain is clearly on one side of the bar. A stop that stays in doubt is let stand.
    """
    if stop.rules.blocked:
        return False
    simulation = nested_simulation(model, stop)
    design = _best_design(simulation, stop, declined)
    if not len(design):
        return False
    bar = _bars(simulation, stop, design)
    for budget in tests:
        gain, error = mean_and_error(simulation.gains(design, _widened(budget, simulation, bar), _REPLICATES))
        if gain - _TO_CONVICT * error > bar:
            return True
        if gain + _TO_ACQUIT * error < bar:
            return False
    return False


def _best_design(simulation: NestedSimulation, stop: Situation, declined: Tensor) -> Tensor:
    """By successive halving, [1, d]; or [0, d] if even perfect information would not pay for any."""
    space = stop.setting.model.designs
    designs, is_whole = _candidates(stop), space.count <= _ALL_DESIGNS_UP_TO
    for number, (budget, kept) in enumerate(_ROUNDS):
        # The policy's own design is in every round, since noise could otherwise lose it among its many rivals.
        designs = _eligible(simulation, stop, torch.cat([designs, declined[None]]))
        if len(designs) <= 1:
            break
        if len(designs) > kept:
            bars = _bars(simulation, stop, designs)
            margins = simulation.gains(designs, _widened(budget, simulation, bars))[0] - bars
            designs = designs[margins.topk(kept).indices]
        if kept > 1 and not is_whole:
            steps = _STEP / 2**number * torch.randn(_NEIGHBOURS * space.size, space.size)
            designs = torch.cat([designs, space.shifted(designs[:1], space.to_unit(designs[:1]) + steps)])
    return designs


def _candidates(stop: Situation) -> Tensor:
    """All of a small space. Otherwise an even spread, landmarks, the latest designs and the problem's own, [C, d]."""
    model = stop.setting.model
    if model.designs.count <= _ALL_DESIGNS_UP_TO:
        return model.designs.every(model.dtype)
    spread = model.designs.from_unit(
        2 * _latin_hypercube(_SPREAD * model.designs.size, model.designs.size) - 1, model.dtype
    )
    latest = model.designs.clip(stop.history.designs[:, -_REMEMBERED:])
    parts = [spread[None], latest, *starts.landmarks(stop, stop.rows), *starts.proposed(stop, stop.rows, _PROPOSALS)]
    designs = torch.cat(parts, 1)
    return (stop.rules.drawn_in(designs, stop.rows) if stop.rules.exist else designs)[0]


def _latin_hypercube(count: int, dimensions: int) -> Tensor:
    return (torch.rand(count, dimensions).argsort(0) + torch.rand(count, dimensions)) / count


def _eligible(simulation: NestedSimulation, stop: Situation, designs: Tensor) -> Tensor:
    """The distinct designs that are allowed, and that perfect information would pay for."""
    designs = designs.unique(dim=0) if designs.shape[1] else designs[:1]
    designs = designs[stop.rules.permit(designs[None], stop.rows)[0]]
    return designs[_bars(simulation, stop, designs) < simulation.ceiling] if len(designs) else designs


def _bars(simulation: NestedSimulation, stop: Situation, designs: Tensor) -> Tensor:
    """The gain above which each design [C, d] clearly pays, [C]."""
    costs = stop.setting.price(designs[None], stop.physical[:, None], stop.stage)[0]
    return (-CLEARLY * costs.double()).clamp(min=_RESOLUTION * simulation.scale)


def _widened(budget: Budget, simulation: NestedSimulation, bars: Tensor) -> Budget:
    """With more readings where experiments are so cheap that one reading in many could pay for them."""
    rarity = simulation.scale / float(bars.median())
    more = min(max(rarity / 16, 1), _MOST_RARITY)
    simulated = min(round(budget.simulated * more), _MOST_SIMULATED)
    return budget._replace(simulated=simulated, weighed=round(budget.weighed * min(more, 4)))
