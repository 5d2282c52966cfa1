"""The designs from which a search starts, [B or 1, m, d] each, in the designs' own units."""

import torch
from torch import Tensor

from stopwise.errors import StopwiseError
from stopwise.model.declarations import locate
from stopwise.model.model import Model
from stopwise.problems.base import Problem
from stopwise.randomness import even_points, generator
from stopwise.situation import Situation

_REMEMBERED = 4  # earlier designs around which the pool is denser
_NEAREST, _FURTHEST = 0.005, 0.3  # from such a design, in unit coordinates
_MOST_PER_CHOICE = 4096


def spread(situation: Situation, count: int) -> Tensor:
    """Evenly over the space."""
    model = situation.setting.model
    return model.designs.from_unit(_even(situation, count, "candidates"), model.dtype)[None]


def _even(situation: Situation, count: int, stream: str) -> Tensor:
    dimensions = situation.setting.model.designs.size
    shift = torch.rand(dimensions, generator=generator(situation.seed, stream, situation.stage))
    return (2 * ((even_points(count, dimensions) + shift) % 1) - 1).to(situation.physical.device, torch.float32)


def pool(situation: Situation, rows: Tensor, count: int) -> list[Tensor]:
    """Many designs: all over the space, with every value of each choice; in its corners; and near the latest ones.

    Where the useful designs lie on a thin ridge, it moves little from one experiment to the next.
    """
    model = situation.setting.model
    space, latest = model.designs, situation.history.designs[rows, -_REMEMBERED:]
    units = [_even(situation, max(count, min(max(space.choice_counts), _MOST_PER_CHOICE)), "pool")[None]]
    if space.size > 2:
        units.append(_even(situation, count // 2, "corners").sign()[None])
    if situation.stage and space.size > 1:
        steps = _even(situation, count // 2, "nearby")
        lengths = torch.logspace(0, 1, len(steps), _FURTHEST / _NEAREST) * _NEAREST
        centres = space.to_unit(latest)[:, torch.arange(len(steps)) % latest.shape[1]]
        units.append(
            centres + steps * lengths[torch.randperm(len(steps), generator=generator("nearby")), None].to(steps)
        )
    return [space.from_unit(unit.clamp(-1, 1), model.dtype) for unit in units]


def landmarks(situation: Situation, rows: Tensor) -> list[Tensor]:
    """Designs that chance would never hit exactly: bounds, zero, the latest design, and where the state stands."""
    model = situation.setting.model
    marks = model.designs.from_unit(model.designs.landmarks().to(situation.physical.device), model.dtype)
    latest = situation.history.designs[rows, -1:]
    found = [marks[None], model.designs.clip(latest)]
    if copied := _copied_to_state(model):
        here = (latest if situation.stage else marks[len(marks) // 2].expand(len(rows), 1, -1)).clone()
        here[:, 0, list(copied)] = situation.physical[rows][:, list(copied.values())]
        found.append(model.designs.clip(here))
    return found


def _copied_to_state(model: Model) -> dict[int, int]:
    """For each design that `advance` stores as it is, such as a position, the variable that holds it."""
    if not model.state_names:
        return {}
    designs = model.designs.from_unit(2 * even_points(8, model.designs.size) - 1, model.dtype)
    after = model.advance(model.start(1).physical[0], designs, 0)
    return dict((designs[:, :, None] == after[:, None]).all(0).nonzero().tolist())


def proposed(situation: Situation, rows: Tensor, count: int) -> list[Tensor]:
    """The problem's own candidates, for `count` draws from each posterior."""
    model = situation.setting.model
    if type(model.problem).propose is Problem.propose:
        return []
    # Not the draws that the gain is estimated from: a design aimed at one of those would flatter itself.
    draws, state = situation.posteriors.draw(count, rows), model.state(situation.physical[rows, None], situation.stage)
    proposals = model.call(model.problem, "propose", model.priors.seen(model.values(draws), model.dtype), state)
    if not isinstance(proposals, list | tuple):
        raise StopwiseError(f"{locate(model.problem, 'propose')} must return a list of dicts, one for each design.")
    return [
        model.designs.clip(model.columns(each, model.designs.names, draws, "propose").nan_to_num(0))
        for each in proposals
    ]
