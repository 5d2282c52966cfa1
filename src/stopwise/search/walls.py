"""Walls: where designs become forbidden, or their cost prohibitive. The best design often lies just before one."""

import torch
from torch import Tensor

from stopwise.problems.spaces import DesignSpace
from stopwise.search.assessor import Assessor
from stopwise.search.candidates import Candidates

_PROHIBITIVE = 10.0  # times the best design's gain and cost together
_BISECTIONS = 9
_CLEARANCE = 5e-5  # in unit coordinates: more than a design moves when it is printed and typed back


def _limit(best: Candidates) -> Tensor:
    return best.cost - _PROHIBITIVE * (best.gain.abs() - best.cost)


def cut_short(assess: Assessor, space: DesignSpace, designs: Tensor, best: Candidates, lanes: Tensor) -> Tensor:
    """Designs [L, m, d], with any beyond a wall drawn back towards the `best` [L, 1], to just before it."""
    limit = _limit(best)
    lane, move = (assess.cost(designs, lanes) < limit).nonzero().unbind(1)
    if not len(lane):
        return designs
    inside, outside = best.design[lane], designs[lane, move, None]
    for _ in range(_BISECTIONS):
        middle = space.clip((inside + outside) / 2)
        fits = (assess.cost(middle, lanes[lane]) >= limit[lane])[..., None]
        inside, outside = middle.where(fits, inside), outside.where(fits, middle)
    return designs.index_put((lane, move), inside[:, 0])


def stepped_back(assess: Assessor, space: DesignSpace, found: Candidates, lanes: Tensor) -> Candidates:
    """The candidates, moved clear of any wall that rounding could carry them across."""
    unit, limit = space.to_unit(found.design), _limit(found)
    axes = _CLEARANCE * torch.eye(space.size).to(unit)
    nearby = space.shifted(found.design[:, :, None], unit[:, :, None] + torch.cat([axes, -axes]))
    blocked = assess.cost(nearby.flatten(1, 2), lanes).view(nearby.shape[:3]) < limit[..., None]
    if not blocked.any():
        return found
    above, below = blocked.float().chunk(2, -1)
    clear = space.shifted(found.design, unit + _CLEARANCE * (below - above))
    return found._replace(design=clear.where((assess.cost(clear, lanes) >= limit)[..., None], found.design))
