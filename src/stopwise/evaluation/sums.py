"""Operating characteristics as exact sums over a policy's graph, with no simulation.

The probability of reaching each node is passed forward along the edges. Parameters that a truth leaves out are summed
over if they are discrete, and otherwise integrated by the midpoint rule.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.beliefs.cells import Axis
from stopwise.evaluation.estimates import Estimate, Estimator, final_posteriors
from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.model.costs import exact_price
from stopwise.model.derived import Derived
from stopwise.model.history import History
from stopwise.model.problem import Values
from stopwise.policy.controller import Controller
from stopwise.policy.graph import NO_EDGE, Graph, Nodes, TooLargeError, decision_graph, is_exact
from stopwise.process.episodes import join
from stopwise.process.lattice import NotListable

_POINTS = {1: 1024, 2: 64}  # along each axis, for one continuous parameter that a truth leaves out and for two
_MOST_POINTS = 2**14
_MOST_TERMS = 2**28  # nodes × points
_BLOCK_TERMS = 2**22
_MOST_UNLISTED = 1e-6  # the probability of readings that the graph leaves out, such as huge counts
_HOOK_TOTALS = {"reward": "rewards", "unsafe": "unsafe_experiments"}  # The key of each hook's sum over a study.
_TIE = 1e-6  # Payoffs that differ by less than this share of the goal's unit are equally good.


class _Endings(NamedTuple):
    """The E nodes at which studies end, and what the finer belief of an evaluation makes of each. All are [E, ...]."""

    ids: Tensor
    size: Tensor
    action: Tensor
    value: Tensor
    information: Tensor
    unreliable: Tensor
    physical: Tensor
    estimates: dict[str, Estimate]


class Sums:
    """Sums over the graph of a policy."""

    def __init__(self, controller: Controller, graph: Graph) -> None:
        self._controller, self._graph = controller, graph
        self.decision_problem = controller.decision_problem
        self._model, self._estimator = self.decision_problem.model.precise(), Estimator(self.decision_problem.model)

    @torch.no_grad()
    def at(self, fixed: Values) -> dict[str, Any] | None:
        """The means over all studies at a truth, under the keys of a result. None if they cannot be summed."""
        if (quadrature := self._quadrature(fixed)) is None:
            return None
        theta, weights = quadrature
        totals: dict[Any, Any] = defaultdict(float)
        for points in blocks(len(weights), self._graph.size, _BLOCK_TERMS):
            for key, term in self._terms({name: each[:, points] for name, each in theta.items()}, weights[points]):
                totals[key] = totals[key] + term
        if not abs(float(totals["stop_shares"].sum()) - 1) < _MOST_UNLISTED:
            return None
        result: dict[str, Any] = {}
        for key, total in totals.items():
            if isinstance(key, tuple):
                result.setdefault(key[0], {})[key[1]] = float(total)
            else:
                result[key] = total.tolist()
        result["rmse"] = {name: math.sqrt(square) for name, square in result.pop("squared_error", {}).items()}
        result.setdefault("bias", {})
        for key in "cost", *(key for hook, key in _HOOK_TOTALS.items() if hook in self._model.hooks):
            result.setdefault(key, 0.0)  # A policy may run no experiment.
        result["utility"] = result["payoff"] + result["cost"] + result.get("rewards", 0.0)
        if isinstance(self.decision_problem.goal, Information):
            result["information"] = result.pop("payoff")
        return result

    def _quadrature(self, fixed: Values) -> tuple[Values, Tensor] | None:
        """Parameters [1, P, ...] and their weights [P], which stand for the prior of those that are not fixed."""
        model = self._model
        free = [each for each in model.parameters.parameters if each.name not in fixed]
        count = _POINTS.get(max(1, sum(not each.discrete for each in free)))
        if free and (not count or model.inherits or any(each.shape for each in free)):
            return None
        axes = [Axis(each, count or 1) for each in free]
        points = math.prod(len(axis.centres) for axis in axes)
        if points > _MOST_POINTS or points * self._graph.size > _MOST_TERMS:
            return None
        if any(axis.parameter.discrete and not axis.exact for axis in axes):
            return None
        theta = {name: value.to(model.dtype).expand(1, points, *value.shape) for name, value in fixed.items()}
        weights = torch.ones(points, dtype=torch.float64)
        places = torch.unravel_index(torch.arange(points), [len(axis.centres) for axis in axes] or [1])
        for axis, place in zip(axes, places, strict=False):
            theta[axis.parameter.name] = axis.values(model.dtype)[place][None]
            weights = weights * axis.log_prior.exp()[place]
        return theta, weights / weights.sum()

    def _terms(self, theta: Values, weights: Tensor) -> Iterator[tuple[Any, Tensor]]:
        """What these points add to each total. A key is a result's, or a pair of that and a name."""
        reached = weights.new_zeros(self._graph.size, len(weights))
        reached[0] = weights
        for nodes in self._graph.groups:
            if nodes.pending.shape[1]:
                yield from self._run_one(nodes, theta, reached)
        endings, horizon = self._endings, self.decision_problem.horizon
        chance = reached[endings.ids]
        yield "stop_shares", endings.size.bincount(chance.sum(1), horizon + 1)
        yield "mean_stop", chance.sum(1) @ endings.size.double()
        yield "information", chance.sum(1) @ endings.information.double()
        yield "unreliable_share", chance[endings.unreliable].sum()
        yield from self._payoffs(theta, chance)
        errors, covered = self._estimator.accuracy(endings.estimates, theta)
        for name, error in errors.items():
            yield ("bias", name), (chance * error).sum()
            yield ("squared_error", name), (chance * error.square()).sum()
        for name, inside in covered.items():
            yield ("coverage", name), (chance * inside).sum()

    def _run_one(self, nodes: Nodes, theta: Values, reached: Tensor) -> Iterator[tuple[str, Tensor]]:
        """Pass the nodes' probabilities on along their edges. Yields what the experiment between costs and earns."""
        model, stage, chance = self._model, nodes.readings, reached[nodes.ids]
        both = torch.cat([nodes.pending[:, 0], nodes.physical, nodes.physical.new_zeros(len(chance), 1)], 1)
        distinct, kinds = both.unique(dim=0, return_inverse=True)
        designs, physical, _ = distinct.to(model.dtype).split([model.designs.size, nodes.physical.shape[1], 1], 1)
        designs = model.designs.clip(designs)  # which gives a choice the digits that single precision lost
        yield "cost", chance.sum(1) @ exact_price(self.decision_problem.cost, model, designs, physical, stage)[kinds]

        arguments, shape = (theta, designs[:, None], physical[:, None], stage), (len(designs), chance.shape[1])
        for hook, key in _HOOK_TOTALS.items():
            if hook in model.hooks:
                values = torch.as_tensor(model.at_truth(hook, *arguments), dtype=torch.float64).expand(shape)
                yield key, (chance * values[kinds]).sum()
        outcomes = model.predict(*arguments)
        for reading, targets in zip(self._graph.readings.to(model.dtype), nodes.edges.T, strict=True):
            likelihood = model.log_density(outcomes, reading.expand(*shape, -1)).double().exp()
            listed = targets != NO_EDGE
            reached.index_add_(0, targets[listed], chance[listed] * likelihood[kinds[listed]])

    def _payoffs(self, theta: Values, chance: Tensor) -> Iterator[tuple[Any, Tensor]]:
        """What stopping earns, and under a decision how often each action is taken, and taken wrongly."""
        objective, endings = self.decision_problem.objective, self._endings
        if not isinstance(objective, Decision):
            yield "payoff", chance.sum(1) @ objective.earned(endings.value.double())
            return
        payoffs = self._each_actions_payoff(theta, chance.shape[1])
        taken = payoffs.take_along_dim(endings.action[:, None, None], 1)[:, 0]
        wrong = chance * (taken < payoffs.amax(1) - _TIE * objective.unit)
        yield "payoff", (chance * taken).sum()
        yield "wrong_share", wrong.sum()
        for place, name in enumerate(objective.actions):
            yield ("action_shares", name), chance[endings.action == place].sum()
            yield ("wrong_action_shares", name), wrong[endings.action == place].sum()

    def _each_actions_payoff(self, theta: Values, points: int) -> Tensor:
        """At each ending and each of the P points, [E, A, P]."""
        hook, endings = Derived(self.decision_problem.model, "payoffs"), self._endings
        if not hook.takes_state:
            return torch.stack(list(hook(theta).values()), 1).expand(len(endings.ids), -1, -1)
        payoffs = torch.zeros(len(endings.ids), len(hook.shapes), points, dtype=torch.float64)
        for size in endings.size.unique().tolist():
            rows = endings.size == size
            for place, each in enumerate(hook.in_states(theta, endings.physical[rows, None], size)):
                payoffs[rows, place] = each.double()
        return payoffs

    @functools.cached_property
    def _endings(self) -> _Endings:
        ended = [nodes for nodes in self._graph.groups if nodes.history is not None]
        ids, action = (torch.cat([getattr(nodes, name) for nodes in ended]) for name in ("ids", "action"))
        size = torch.cat([torch.full_like(nodes.ids, nodes.readings) for nodes in ended])
        history, parts = _padded([nodes.history for nodes in ended if nodes.history is not None]), []
        for rows, posteriors in final_posteriors(self.decision_problem, history, size, self._controller.seed):
            own = history.until(int(size[rows[0]])).rows(rows)
            value = self.decision_problem.objective.stopping_value(posteriors, own).value
            found = value, posteriors.information, posteriors.unreliable, own.physical[:, -1]
            parts.append(_Endings(ids[rows], size[rows], action[rows], *found, self._estimator.estimates(posteriors)))
        return join(parts, torch.cat, 0)


def _padded(histories: list[History]) -> History:
    """The histories as one, in which the shorter ones end in zeros."""
    longest = max(history.stage for history in histories)

    def joined(name: str) -> Tensor:
        parts = [getattr(history, name) for history in histories]
        pads = [
            part.new_zeros(len(part), longest - each.stage, part.shape[2])
            for part, each in zip(parts, histories, strict=True)
        ]
        return torch.cat([torch.cat(pair, 1) for pair in zip(parts, pads, strict=True)])

    return History(joined("designs"), joined("observations"), joined("physical"))


@functools.lru_cache(maxsize=1)  # A list of truths asks again for each.
def exact_sums(controller: Controller) -> Sums | None:
    """The sums of a policy from the exact method, if its outcomes are discrete and its graph fits in memory."""
    if not is_exact(controller):
        return None
    try:
        return Sums(controller, decision_graph(controller))
    except (NotListable, TooLargeError):
        return None
