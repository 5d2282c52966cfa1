"""Fantasies (Snoek et al., 2012): a few weighted sets of readings that stand for all that the pending ones may be.

A random handful would be too noisy, and each fantasy costs a belief update. So many sets are simulated, which is cheap,
and a stratified sample of them is kept. The strata follow a score statistic, which says how far a set would move the
posterior in the direction that matters most to the goal. A few yes/no readings are simply listed.

The random numbers depend on the seed and the stage alone, so the fantasies are a function of the history.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise._utils.randomness import generator, lattice_points, seeded
from stopwise.beliefs.base import BeliefState, blocks
from stopwise.beliefs.gaussian import is_gaussian
from stopwise.goals.base import Goal, TerminalValue
from stopwise.goals.decision import RuleValue
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import exact_quantile
from stopwise.model.outcomes.densities import sample
from stopwise.model.problem import Values

# The number of fantasies in a simulation. A gain with plateaus hangs on how the readings fall.
_USUAL_COUNT, _SENSITIVE_COUNT = 4, 16
_MORE_ON_REAL_DATA = 4
MOST_FANTASIES = _MORE_ON_REAL_DATA * _SENSITIVE_COUNT
_SETS_PER_FANTASY, _FEWEST_SETS = 16, 128
_MOST_SETS_ON_REAL_DATA = 4096
_DIRECTION_DRAWS = 64  # from which the direction that matters most is found
_POWER_ITERATIONS = 4
_WEIGHING_DRAWS = 256  # which give the probabilities of listed readings
_LEAST_WEIGHT = 1e-9
_LARGEST_SCORE = 1e4  # stands for a reading that is impossible on one side
_VERDICT_WEIGHT = 1e3
_LEAST_LEVEL = 1e-6
_TINY = 1e-20
_BLOCK_NUMBERS = 2**19


class Pending(NamedTuple):
    """An experiment whose reading has not come, in each of B episodes."""

    stage: int
    idle: Tensor | None = None  # the episodes that ran nothing, [B]


def fantasy_count(goal: Goal, terminal: TerminalValue, posteriors: BeliefState, few: bool) -> int:
    """One is enough where the posterior's covariance is all that matters, and the readings cannot change that."""
    is_linear = terminal.tabulator is None or (terminal.linear is not None and bool(terminal.linear.exact.all()))
    if is_gaussian(posteriors) and is_linear and not (goal.has_plateaus or posteriors.model.remembers):
        return 1
    return simulated_count(goal) * (1 if few else _MORE_ON_REAL_DATA)


def simulated_count(goal: Goal) -> int:
    """The most fantasies that a simulated episode has at a time."""
    return _SENSITIVE_COUNT if goal.has_plateaus else _USUAL_COUNT


def are_listed(model: Model, history: History, pending: tuple[Pending, ...], count: int) -> bool:
    """Whether `count` fantasies can hold every way in which the pending readings may turn out."""
    is_few = model.yes_no == model.outcome_names and 2 ** (len(pending) * len(model.yes_no)) <= count
    return is_few and bool(history.observations[:, [each.stage for each in pending]].isnan().all())


def likely_readings(
    terminal: TerminalValue,
    posteriors: BeliefState,
    history: History,
    pending: tuple[Pending, ...],
    count: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """At most `count` sets of readings [B, K, P, n] for the P pending experiments, and their weights [B, K]."""
    model = posteriors.model
    if are_listed(model, history, pending, count):
        return _every_reading(posteriors, history, pending)
    is_few = count <= _SENSITIVE_COUNT
    sets = max(_FEWEST_SETS, _SETS_PER_FANTASY * count) if is_few else _MOST_SETS_ON_REAL_DATA
    levels = _levels(sets, len(pending), len(model.outcome_names), generator(seed, "fantasies", history.stage))
    parts = []
    for rows in blocks(len(history), levels.numel() + sets * model.parameters.size, _BLOCK_NUMBERS):
        theta, sides = model.values(posteriors.draw(sets, rows)), model.values(_sides(terminal, posteriors, rows))
        readings, scores = _simulated(model, history.rows(rows), pending, theta, sides, levels)
        if isinstance(terminal, RuleValue) and model.remembers:
            physical = _final_physical(model, history.rows(rows), pending, readings)
            scores = _by_verdict(scores, terminal.rule.verdicts(physical, history.stage) / terminal.objective.unit)
        picks, weights = _stratified(scores, count)
        parts.append((readings.take_along_dim(picks[..., None, None], 1), weights))
    all_readings, all_weights = map(torch.cat, zip(*parts, strict=True))
    return all_readings, all_weights


def _every_reading(posteriors: BeliefState, history: History, pending: tuple[Pending, ...]) -> tuple[Tensor, Tensor]:
    """All the combinations of yes/no readings, with their predictive probabilities."""
    model, shape = posteriors.model, (-1, len(pending), len(posteriors.model.yes_no))
    every = torch.cartesian_prod(*[history.designs.new_tensor([0, 1])] * math.prod(shape[1:])).view(shape)

    def listed(designs: Tensor, physical: Tensor, stage: int, place: int) -> Tensor:
        return every[None, :, place].expand(len(designs), -1, -1)

    theta = model.values(posteriors.draw(_WEIGHING_DRAWS)[:, :, None])
    log_likelihoods = sum(
        model.log_density(model.predict(theta, designs[:, None], physical[:, None], stage), reading[:, None])
        for reading, designs, physical, stage in _in_turn(model, history, pending, listed)
    )
    weights = torch.as_tensor(log_likelihoods).nan_to_num(0).exp().mean(1).expand(len(history), -1).float()
    # A belief cannot take in an impossible set, so the likeliest takes its place, with no weight.
    is_possible = weights > _LEAST_WEIGHT
    picks = torch.arange(len(every), device=every.device).where(is_possible, weights.argmax(1, keepdim=True))
    return every[picks], torch.nn.functional.normalize(weights * is_possible, p=1, dim=1)


def drawn_readings(model: Model, history: History, pending: tuple[Pending, ...], theta: Values) -> Tensor:
    """One set of readings [B, P, n] at each episode's own parameters [B, ...], with the global generator."""

    def draw(designs: Tensor, physical: Tensor, stage: int, place: int) -> Tensor:
        return model.observe(theta, designs[:, 0], physical[:, 0], stage)[:, None]

    return torch.stack([reading[:, 0] for reading, *_ in _in_turn(model, history, pending, draw)], 1)


def _levels(sets: int, experiments: int, outcomes: int, random: torch.Generator) -> Tensor:
    """Quantile levels [L, P, n], which are spread most evenly in each outcome's sum over the experiments."""
    shift = torch.rand(experiments * outcomes, generator=random, dtype=torch.float64)
    points = (lattice_points(sets, 1 + experiments * outcomes)[:, 1:] + shift) % 1
    scores = torch.special.ndtri((points.argsort(0).argsort(0) + 0.5).double() / sets).view(sets, experiments, outcomes)
    # The rows of the cosine transform are orthonormal, and the first is constant.
    steps = torch.arange(experiments, dtype=torch.float64)
    basis = torch.nn.functional.normalize((math.pi * steps[:, None] * (steps + 0.5) / experiments).cos(), dim=1)
    return torch.special.ndtr(basis.T @ scores).clamp(_LEAST_LEVEL, 1 - _LEAST_LEVEL)


def _sides(terminal: TerminalValue, posteriors: BeliefState, rows: slice) -> Tensor:
    """Two points [R, 2, D], one sd to either side of the mean, along the first principal component of the goal."""
    draws = posteriors.draw(_DIRECTION_DRAWS, rows)
    values = draws.mT if terminal.tabulator is None else terminal.tabulator(draws).to(draws)
    if terminal.tabulator is not None and values.shape[1] > 1:
        values = values - values.mean(1, keepdim=True)  # A choice hangs on the differences between its payoffs.
    # Payoffs that read the state may ignore the parameters. Then the least known parameter gives the direction.
    is_flat = (values == values[..., :1]).flatten(1).all(1)
    widest = draws.take_along_dim(draws.var(1).argmax(1)[:, None, None], 2).mT
    values = values.where(~is_flat[:, None, None], widest)
    values = values - values.mean(2, keepdim=True)
    component = values.take_along_dim(values.square().sum(2).argmax(1)[:, None, None], 1)
    for _ in range(_POWER_ITERATIONS):
        component = torch.nn.functional.normalize(component @ values.mT @ values, dim=2, eps=_TINY)
    mean = draws.mean(1, keepdim=True)
    step = component @ (draws - mean) / math.sqrt(_DIRECTION_DRAWS)
    return torch.cat([mean + step, mean - step], 1).clamp(draws.amin(1, keepdim=True), draws.amax(1, keepdim=True))


def _simulated(
    model: Model, history: History, pending: tuple[Pending, ...], theta: Values, sides: Values, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """Readings [R, L, P, n] under L draws of the parameters, and the sides' log likelihood ratios [R, L]."""
    shape, sides = (len(history), len(levels)), {name: each[:, :, None] for name, each in sides.items()}

    def draw(designs: Tensor, physical: Tensor, stage: int, place: int) -> Tensor:
        return _reading(model, theta, designs, physical, stage, levels[:, place].expand(*shape, -1))

    readings, scores = [], history.designs.new_zeros(shape)
    for reading, designs, physical, stage in _in_turn(model, history, pending, draw):
        outcomes = model.predict(sides, designs[:, None], physical[:, None], stage)
        above, below = model.log_density(outcomes, reading[:, None]).expand(shape[0], 2, shape[1]).unbind(1)
        scores = scores + (above - below).nan_to_num(0).clamp(-_LARGEST_SCORE, _LARGEST_SCORE)
        readings.append(reading)
    return torch.stack(readings, 2), scores


def _in_turn(
    model: Model, history: History, pending: tuple[Pending, ...], draw: Callable[[Tensor, Tensor, int, int], Tensor]
) -> Iterator[tuple[Tensor, Tensor, Tensor, int]]:
    """Each pending experiment's readings [R, L, n], with its designs, its physical variables and its stage.

    `draw` gets the last three, and the experiment's place among the pending ones.
    """
    stages = [each.stage for each in pending]
    physical = history.physical[:, stages[0], None]
    for stage in range(stages[0], stages[-1] + 1):
        designs, reading = history.designs[:, stage, None], history.observations[:, stage, None]
        if not model.remembers:
            physical = history.physical[:, stage, None]
        if stage in stages:
            # The readings that a pending experiment has given already stand.
            reading = draw(designs, physical, stage, stages.index(stage)).where(reading.isnan(), reading)
            yield reading, designs, physical, stage
        if model.remembers:
            shape = len(history), max(physical.shape[1], reading.shape[1]), -1
            physical = _physical_after(model, history, stage, physical.expand(shape), reading.expand(shape))


def _final_physical(model: Model, history: History, pending: tuple[Pending, ...], readings: Tensor) -> Tensor:
    """The physical variables [R, L, s] at the history's end, after each set of readings [R, L, P, n]."""
    by_stage = {each.stage: reading for each, reading in zip(pending, readings.unbind(2), strict=True)}
    physical = history.physical[:, pending[0].stage, None].expand(*readings.shape[:2], -1)
    for stage in range(pending[0].stage, history.stage):
        reading = by_stage.get(stage, history.observations[:, stage, None]).expand(*readings.shape[:2], -1)
        physical = _physical_after(model, history, stage, physical, reading)
    return physical


def _by_verdict(scores: Tensor, verdicts: Tensor) -> Tensor:
    """Scores [R, L] that set a final rule's verdicts far apart. A gain jumps with those, so no stratum may span two."""
    return scores.double() + _VERDICT_WEIGHT * (1 + scores.abs().amax(1, keepdim=True)) * verdicts


def _physical_after(model: Model, history: History, stage: int, physical: Tensor, readings: Tensor) -> Tensor:
    """The physical variables [R, L, s] after one stage's readings [R, L, n], with the next stage's conditions."""
    moved = model.advance(physical, history.designs[:, stage, None].expand(*physical.shape[:2], -1), stage)
    after = model.remember(moved.flatten(0, 1), readings.flatten(0, 1), stage).view_as(moved)
    after = moved.where(after.isnan(), after)
    after[..., len(model.state_names) :] = model.conditions_of(history)[:, stage + 1, None]
    return after


def _reading(model: Model, theta: Values, designs: Tensor, physical: Tensor, stage: int, levels: Tensor) -> Tensor:
    """One experiment's readings [R, L, n] at the quantile levels."""
    shape, by_name = levels.shape[:2], model.readings(levels.to(designs))

    def joined(parts: list[Tensor]) -> Tensor:
        return torch.cat([part.reshape(len(part), shape[1], -1).to(designs) for part in parts], -1)

    def outcomes(rows: slice) -> Mapping[str, Distribution]:
        return model.predict({name: each[rows] for name, each in theta.items()}, designs[rows], physical[rows], stage)

    try:
        return joined([exact_quantile(each, by_name[name]) for name, each in outcomes(slice(None)).items()])
    except NotImplementedError:  # The outcome can only be sampled. Every episode gets the same random numbers.
        parts = []
        for row in range(shape[0]):
            with seeded("fantasies", stage, device=designs.device):
                distributions = outcomes(slice(row, row + 1)).values()
                parts.append(joined([sample(each, torch.Size([1, shape[1]])) for each in distributions]))
        return torch.cat(parts)


def _stratified(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The indices [R, K] of the sets at evenly spaced normal scores, and the share of all that is nearest to each."""
    sets = scores.shape[1]
    reach = float(torch.special.ndtri(torch.tensor(1 - 1 / min(count**2, 2 * sets)))) if count > 1 else 0.0
    ranks = (torch.special.ndtr(torch.linspace(-reach, reach, count)) * sets).long().clamp(max=sets - 1)
    # Ties are broken at random, since the draws come in the order of their first coordinate.
    shuffle = torch.randperm(sets, generator=generator("fantasies")).to(scores.device)
    ordered, order = scores[:, shuffle].sort(dim=1, stable=True)
    picked = ordered[:, ranks].contiguous()
    nearest = torch.searchsorted((picked[:, 1:] + picked[:, :-1]) / 2, ordered)
    shares = torch.zeros_like(picked).scatter_add_(1, nearest, torch.full_like(ordered, 1 / sets))
    # Sets with the same score share their weight equally.
    alike = (picked[:, :, None] == picked[:, None]).to(shares)
    return shuffle[order[:, ranks]], ((alike @ shares[..., None])[..., 0] / alike.sum(2)).float()
