"""The search for the best next design: score a spread of candidates, then some close to the best."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints

from stopwise.costs import price
from stopwise.errors import StopwiseError
from stopwise.goals.information import one_step_gain, with_nuisance_groups
from stopwise.model.declarations import locate
from stopwise.problems.base import Problem
from stopwise.randomness import even_points, generator
from stopwise.situation import Situation

_FIRST_STAGE = 16  # times the draws, where one search serves every episode
GAIN, COST = -2, -1  # columns of the table of candidates


@dataclass(frozen=True)
class Effort:
    """How hard to search."""

    draws: int  # from the posterior, for the one-step gain; 0 does without that gain
    nodes: int  # outcomes, for the one-step gain
    spread: int  # candidates over the whole space, for each design dimension
    proposals: int  # posterior draws handed to the problem's `propose`
    rounds: int  # of local search
    local: int  # candidates in each round


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Each episode's entry [B, ...] of a table [B, C, ...], at its own index [B]."""
    return table[torch.arange(len(table), device=table.device), index]


def search(
    situation: Situation, effort: Effort, score: Callable[[Tensor], Tensor], suggestions: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Every candidate tried, as a table [B, C, d + s + 2], and their scores [B, C].

    A row holds the design in unit coordinates, the physical state after it, the one-step gain and the cost.

    At stage 0 all episodes are alike, so only the first is searched: `score` and `suggestions` [B, m, d] must then
    be for one episode. See `distinct_rows`.
    """
    model, stage, rows = situation.setting.model, situation.stage, distinct_rows(situation)
    physical, dimensions = situation.physical[rows], model.designs.size
    # More draws where they are needed, past two parameters, or cheap, for a yes/no outcome.
    generous = model.parameters.size > 2 or list(model.outcome_supports.values()) == [constraints.boolean]
    multiple = _FIRST_STAGE if stage == 0 else 3 if generous else 1
    draws = situation.posteriors.draw(max(effort.draws * multiple, 8), rows)
    groups = with_nuisance_groups(model, draws, situation.posteriors.covariance[rows])
    random = generator(situation.seed, "candidates", stage)

    def assess(unit: Tensor) -> Tensor:
        designs = model.designs.from_unit(unit.clamp(-1, 1), model.dtype)
        cost = price(situation.setting.cost, model, designs, physical[:, None], stage)
        gain = one_step_gain(model, groups, designs, physical, stage, effort.nodes) if effort.draws else cost * 0
        after = model.advance(physical[:, None], designs, stage).float()
        return torch.cat([model.designs.to_unit(designs), after, gain[..., None], cost[..., None]], -1)

    spread = (even_points(effort.spread * dimensions, dimensions) + torch.rand(dimensions, generator=random)) % 1
    shared = torch.cat([model.designs.landmarks(), 2 * spread.float() - 1]).to(draws).expand(len(draws), -1, -1)
    first = [shared, *_proposed(situation, effort, physical), *([] if suggestions is None else [suggestions])]
    table = assess(torch.cat(first, 1))
    scores = score(table)
    for number in range(effort.rounds):
        best = pick(table, scores.argmax(1))[:, None, :dimensions]
        near = assess(best + _steps(effort.local, dimensions, number, random).to(best))
        table, scores = torch.cat([table, near], 1), torch.cat([scores, score(near)], 1)
    return table.expand(len(situation), -1, -1), scores.expand(len(situation), -1)


def distinct_rows(situation: Situation) -> slice:
    return slice(1) if situation.stage == 0 else slice(None)


def _steps(count: int, dimensions: int, round_number: int, random: torch.Generator) -> Tensor:
    """Opposite pairs of steps in random directions, with lengths spread over a range that shrinks by the round."""
    pairs = count // 2
    directions = torch.nn.functional.normalize(torch.randn(pairs, dimensions, generator=random), dim=1)
    levels = (torch.arange(pairs) + torch.rand(pairs, generator=random)) / pairs
    steps = directions * (0.4 * 0.35**round_number * torch.exp(-math.log(20) * levels))[:, None]
    return torch.cat([steps, -steps])


def _proposed(situation: Situation, effort: Effort, physical: Tensor) -> list[Tensor]:
    """The problem's own candidates, [B, m, d] each."""
    model = situation.setting.model
    if type(model.problem).propose is Problem.propose:
        return []
    # Not the draws that the gain is estimated from: a design aimed at one of those would flatter itself.
    draws = situation.posteriors.draw(effort.proposals, distinct_rows(situation))
    proposals = model.call(
        model.problem, "propose", model.values(draws), model.state(physical[:, None], situation.stage)
    )
    try:
        return [
            model.designs.to_unit(model.columns(each, model.designs.names, draws, "propose")).nan_to_num(0)
            for each in proposals
        ]
    except (KeyError, TypeError, RuntimeError) as error:
        raise StopwiseError(
            f"{locate(model.problem, 'propose')} must return a list of dicts, each with a value for every one of "
            f"{model.designs.names} in the shape of a scalar parameter."
        ) from error
