"""Constraints on the next design: the problem's `allowed`, the choices that may be used only once, and a risk limit.

`allowed` and `unsafe` are black boxes, so the feasible set is found by testing candidate points, and an infeasible
design is moved to its boundary by bisection towards an interior point.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from stopwise._utils.randomness import even_points
from stopwise.model.history import History
from stopwise.model.spaces import DesignSpace

_Allowed = Callable[[Tensor, Tensor, int], Tensor]  # takes designs, physical states and the stage

_ALL_UP_TO = 100_000  # a finite space with at most this many designs is enumerated
_CANDIDATES = 64, 2048  # points for each dimension, at first and where too few of those are feasible
_FEWER_CANDIDATES = 8  # come before those under a risk limit, where each test is a sum over the posterior
_ENOUGH = 4  # feasible points that are enough to locate the middle of the feasible set
_FINEST = 1e-5  # the nearest that a candidate comes to a bound or to the latest design, in unit coordinates
_BISECTIONS = 14
_FEWER_BISECTIONS = 9  # under a risk limit, for the designs from which a search starts
_BLOCK_NUMBERS = 2**21  # the most numbers in one block of candidates, which bounds the memory


class RiskLimit(Protocol):
    """Judges N cases, each of a design [N, d] and a physical state [N, s], by the posterior of its episode [N]."""

    @property
    def is_rough(self) -> bool: ...

    def risks(self, designs: Tensor, physical: Tensor, stage: int, rows: Tensor) -> Tensor: ...

    def permit(self, designs: Tensor, physical: Tensor, stage: int, rows: Tensor) -> Tensor: ...


class DesignConstraints:
    """The constraints on the next experiment of B episodes.

    Methods take designs [L, C, d], which are C candidates for each of the episodes `rows` [L].

    Attributes:
        exist: whether the problem has any constraint.
        rows: the indices of all the episodes, [B].
        risk_limit: None unless the problem has one and the posteriors are known, as they are to a `State`.
    """

    def __init__(self, space: DesignSpace, history: History, allowed: _Allowed | None, earlier: History | None) -> None:
        self.space, self.history, self._allowed = space, history, allowed
        self.rows = torch.arange(len(history), device=history.designs.device)
        self._used = {name: self._used_of(name, earlier) for name, choice in space.choices.items() if choice.once}
        self._earlier, self.exist = earlier, bool(allowed or self._used)
        self.risk_limit: RiskLimit | None = None

    def with_risk_limit(self, risk_limit: RiskLimit | None) -> "DesignConstraints":
        """The same constraints under another risk limit, or under none."""
        other = DesignConstraints(self.space, self.history, self._allowed, self._earlier)
        other.risk_limit, other.exist = risk_limit, other.exist or risk_limit is not None
        return other

    def _used_of(self, name: str, earlier: History | None) -> Tensor:
        """Whether each episode has used each option of a choice, [B, options]."""
        used = self.rows.new_zeros(len(self.rows), len(self.space.choices[name].values), dtype=torch.bool)
        if earlier is not None:
            used[:, self.space.places(name, earlier.designs[0])] = True
        return used.scatter_(1, self.space.places(name, self.history.designs), True)

    def repeats(self, designs: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """For each choice that may be used once, whether the designs repeat an option, [L, C]."""
        return {name: used[rows[:, None], self.space.places(name, designs)] for name, used in self._used.items()}

    def used_up(self) -> list[str]:
        """The choices that have no option left in any episode."""
        return [name for name, used in self._used.items() if used.all()]

    def permit(self, designs: Tensor, rows: Tensor) -> Tensor:
        """Whether each design is feasible, [L, C]."""
        permitted = designs.new_ones(designs.shape[:2], dtype=torch.bool)
        for repeated in self.repeats(designs, rows).values():
            permitted &= ~repeated
        if self._allowed:
            permitted &= self._allowed(designs, self.history.physical[rows, -1, None], self.history.stage)
        if self.risk_limit:
            episode, column = permitted.nonzero().unbind(1)
            permitted[episode, column] = self.risk_limit.permit(*self._cases(designs[episode, column], rows[episode]))
        return permitted

    def risks(self, designs: Tensor, rows: Tensor) -> Tensor:
        """Each design's posterior probability of harm, [L, C]. It is 0 without a risk limit."""
        if not self.risk_limit:
            return designs.new_zeros(designs.shape[:2])
        cases = self._cases(designs.flatten(0, 1), rows.repeat_interleave(designs.shape[1]))
        return self.risk_limit.risks(*cases).view(designs.shape[:2])

    def _cases(self, designs: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, int, Tensor]:
        return designs, self.history.physical[rows, -1], self.history.stage, rows

    def least_risk(self) -> float | None:
        """The lowest risk among candidates that nothing else forbids in the first episode, or None if there is none."""
        rows = self.rows[:1]
        designs = self._candidates(rows, _CANDIDATES[0])
        others = self.with_risk_limit(None)
        designs = torch.cat([designs, others.interior_points[:1]], 1)
        designs = designs[:, others.permit(designs, rows)[0]]
        return float(self.risks(designs, rows).min()) if designs.shape[1] else None

    @property
    def blocked(self) -> Tensor:
        """Whether no feasible design was found, [B]."""
        return self._interior[1] if self.exist else torch.zeros_like(self.rows, dtype=torch.bool)

    @property
    def interior_points(self) -> Tensor:
        """A feasible design near the middle of the feasible set, [B, 1, d]. It is arbitrary in a blocked episode."""
        return self._interior[0]

    @functools.cached_property
    def _interior(self) -> tuple[Tensor, Tensor]:
        """`interior_points` and `blocked`, which come from the same search."""
        interior_points = self.history.designs.new_zeros(len(self.rows), 1, self.space.size)
        found, rows = torch.zeros_like(self.rows), self.rows
        densities = (_FEWER_CANDIDATES, *_CANDIDATES) if self.risk_limit else _CANDIDATES
        for density in densities[: 1 if self.is_finite else None]:
            width = self.space.count if self.is_finite else 4 * density * self.space.size
            for some in rows.split(max(1, _BLOCK_NUMBERS // int(width * max(self.space.size, 1)))):
                designs = self._candidates(some, density)
                permitted, unit = self.permit(designs, some), self.space.to_unit(designs)
                counts = permitted.sum(1)
                middle = (unit * permitted[..., None]).sum(1, keepdim=True) / counts.clamp(min=1)[:, None, None]
                nearest = (unit - middle).square().sum(-1).masked_fill(~permitted, torch.inf).argmin(1)
                better = counts >= found[some]
                interior_points[some[better], 0] = designs[torch.arange(len(some)), nearest][better]
                found[some] = torch.maximum(counts, found[some])
            rows = rows[found[rows] < _ENOUGH]
            if density == _CANDIDATES[0] and self.risk_limit and self.risk_limit.is_rough and len(rows):
                rows = rows[self._is_narrow(rows)]
            if not len(rows):
                break
        return interior_points, found == 0

    def _is_narrow(self, rows: Tensor) -> Tensor:
        """Whether the other constraints leave few designs, [L].

        Many simulated episodes may have no safe design, so only these are worth the densest search for one.
        """
        permitted = self.with_risk_limit(None).permit(self._candidates(rows, _FEWER_CANDIDATES), rows)
        return permitted.sum(1) < _ENOUGH

    @property
    def is_finite(self) -> bool:
        """Whether every design can be tried."""
        return self.space.count <= _ALL_UP_TO

    def _candidates(self, rows: Tensor, density: int) -> Tensor:
        """Designs to test, [L, C, d].

        They cover the space evenly, and at every scale near its bounds and the latest design, since a shrinking
        feasible set usually ends up there.
        """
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
        """The designs, with each infeasible one moved towards the interior point until it meets the boundary.

        With `depths` [C], it moves on by that fraction of the remaining distance.
        """
        episode, column = (~self.permit(designs, rows)).nonzero().unbind(1)
        if not len(episode):
            return designs
        rows, interior_points = rows[episode], self.interior_points[rows[episode]]
        inside, outside = interior_points, designs[episode, column, None]
        if self.risk_limit:  # A blocked episode has no boundary to find.
            outside = inside.where(self.blocked[rows, None, None], outside)
        for _ in range(_FEWER_BISECTIONS if self.risk_limit and depths is not None else _BISECTIONS):
            middle = self._between(inside, outside, 0.5)
            # A bisection among choices ends early, when the middle rounds to one of the ends.
            moves = ((middle != inside).any(-1) & (middle != outside).any(-1))[:, 0]
            if not moves.any():
                break
            fits = torch.zeros_like(moves).masked_scatter(moves, self.permit(middle[moves], rows[moves]))
            inside = middle.where(fits[:, None, None], inside)
            outside = middle.where((moves & ~fits)[:, None, None], outside)
        if depths is not None:
            deeper = self._between(inside, interior_points, depths.to(designs.device)[column, None, None])
            inside = deeper.where(self.permit(deeper, rows)[..., None], inside)
        return designs.index_put((episode, column), inside[:, 0])

    def _between(self, start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
        first, last = self.space.to_unit(start), self.space.to_unit(end)
        return self.space.shifted(start, first + share * (last - first))

    def enforce(self, designs: Tensor) -> Tensor:
        """One design [B, d] for each episode, projected onto the feasible set."""
        return self.project(designs[:, None], self.rows)[:, 0] if self.exist else designs
