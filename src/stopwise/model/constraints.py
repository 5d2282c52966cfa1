"""Which designs may be run next: those that the problem's `allowed` admits, and that repeat no `once` choice."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise._utils.randomness import even_points
from stopwise.model.history import History
from stopwise.model.spaces import DesignSpace

Allowed = Callable[[Tensor, Tensor, int], Tensor]  # of designs, physical states and the stage

_ALL_UP_TO = 100_000  # designs of a finite space
_SURVEYS = 64, 2048  # points for each dimension: at first, and where those find little
_ENOUGH = 4  # allowed points, to tell where their middle is
_FINEST = 1e-5  # in unit coordinates: the nearest that a survey comes to a bound or to the latest design
_BISECTIONS = 14
_BLOCK_NUMBERS = 2**21


class DesignConstraints:
    """For the next experiment of B episodes. Methods take designs [L, C, d] for the episodes `rows` [L]."""

    def __init__(self, space: DesignSpace, history: History, allowed: Allowed | None, earlier: History | None) -> None:
        self.space, self.history, self._allowed = space, history, allowed
        self.rows = torch.arange(len(history), device=history.designs.device)
        self._used = {name: self._used_of(name, earlier) for name, choice in space.choices.items() if choice.once}
        self.exist = bool(allowed or self._used)

    def _used_of(self, name: str, earlier: History | None) -> Tensor:
        """[B, the choice's options]."""
        used = self.rows.new_zeros(len(self.rows), len(self.space.choices[name].values), dtype=torch.bool)
        if earlier is not None:
            used[:, self.space.places(name, earlier.designs[0])] = True
        return used.scatter_(1, self.space.places(name, self.history.designs), True)

    def repeats(self, designs: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """For each choice that may be used once, whether it has been, [L, C]."""
        return {name: used[rows[:, None], self.space.places(name, designs)] for name, used in self._used.items()}

    def used_up(self) -> list[str]:
        """The choices that have no option left in any episode."""
        return [name for name, used in self._used.items() if used.all()]

    def permit(self, designs: Tensor, rows: Tensor) -> Tensor:
        """[L, C]."""
        permitted = designs.new_ones(designs.shape[:2], dtype=torch.bool)
        for repeated in self.repeats(designs, rows).values():
            permitted &= ~repeated
        if self._allowed:
            permitted &= self._allowed(designs, self.history.physical[rows, -1, None], self.history.stage)
        return permitted

    @property
    def blocked(self) -> Tensor:
        """Whether nothing is allowed, [B]."""
        return self._interior[1] if self.exist else torch.zeros_like(self.rows, dtype=torch.bool)

    @property
    def interior_points(self) -> Tensor:
        """An allowed design amid the others, unless there is none, [B, 1, d]."""
        return self._interior[0]

    @functools.cached_property
    def _interior(self) -> tuple[Tensor, Tensor]:
        interior_points = self.history.designs.new_zeros(len(self.rows), 1, self.space.size)
        found, rows = torch.zeros_like(self.rows), self.rows
        for density in _SURVEYS[: 1 if self.is_finite else None]:
            width = self.space.count if self.is_finite else 4 * density * self.space.size
            for some in rows.split(max(1, _BLOCK_NUMBERS // int(width * max(self.space.size, 1)))):
                designs = self._survey(some, density)
                permitted, unit = self.permit(designs, some), self.space.to_unit(designs)
                counts = permitted.sum(1)
                middle = (unit * permitted[..., None]).sum(1, keepdim=True) / counts.clamp(min=1)[:, None, None]
                nearest = (unit - middle).square().sum(-1).masked_fill(~permitted, torch.inf).argmin(1)
                better = counts >= found[some]
                interior_points[some[better], 0] = designs[torch.arange(len(some)), nearest][better]
                found[some] = torch.maximum(counts, found[some])
            if not len(rows := rows[found[rows] < _ENOUGH]):
                break
        return interior_points, found == 0

    @property
    def is_finite(self) -> bool:
        """Whether every design can be tried."""
        return self.space.count <= _ALL_UP_TO

    def _survey(self, rows: Tensor, density: int) -> Tensor:
        """All over the space, and at every scale near its bounds and the latest design, where room is left last."""
        space, dtype = self.space, self.history.designs.dtype
        if self.is_finite:
            return space.every(dtype).to(rows.device).expand(len(rows), -1, -1)
        even = (2 * even_points(density * space.size, space.size + 1) - 1).float().to(rows.device)
        spread, lengths = even[:, 1:], _FINEST ** ((even[:, :1] + 1) / 2)
        near_corners = spread.sign() * (1 - 2 * lengths * spread.abs())
        units = torch.cat([space.landmarks().to(even), spread, spread.sign()[:density], near_corners])
        designs = space.from_unit(units, dtype).expand(len(rows), -1, -1)
        if not self.history.stage:
            return designs
        latest = space.clip(self.history.designs[rows, -1:])
        nearby = space.shifted(latest, space.to_unit(latest) + 2 * lengths * spread)
        return torch.cat([designs, latest, nearby], 1)

    def project(self, designs: Tensor, rows: Tensor, depths: Tensor | None = None) -> Tensor:
        """Forbidden designs moved towards the anchor: to the boundary, and then a share `depths` [C] of the rest."""
        lane, column = (~self.permit(designs, rows)).nonzero().unbind(1)
        if not len(lane):
            return designs
        rows, interior_points = rows[lane], self.interior_points[rows[lane]]
        inside, outside = interior_points, designs[lane, column, None]
        for _ in range(_BISECTIONS):
            middle = self._between(inside, outside, 0.5)
            fits = self.permit(middle, rows)[..., None]
            inside, outside = middle.where(fits, inside), outside.where(fits, middle)
        if depths is not None:
            deeper = self._between(inside, interior_points, depths.to(designs.device)[column, None, None])
            inside = deeper.where(self.permit(deeper, rows)[..., None], inside)
        return designs.index_put((lane, column), inside[:, 0])

    def _between(self, start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
        first, last = self.space.to_unit(start), self.space.to_unit(end)
        return self.space.shifted(start, first + share * (last - first))

    def enforce(self, designs: Tensor) -> Tensor:
        """One design [B, d] for each episode, drawn in if it is forbidden."""
        return self.project(designs[:, None], self.rows)[:, 0] if self.exist else designs
