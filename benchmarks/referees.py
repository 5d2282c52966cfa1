"""Problems that are hard to search, each with an exhaustive search in NumPy that owes nothing to stopwise."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse, special, stats
from torch.distributions import Bernoulli, Independent, Normal, Uniform

import stopwise
from stopwise import Choice, Interval

Array = np.ndarray


def product(*axes: Any) -> Array:
    return np.array(list(itertools.product(*axes)), dtype=float)


def coin_entropy(chance: Array) -> Array:
    chance = chance.clip(0, 1)
    return special.entr(chance) + special.entr(1 - chance)


@dataclass
class YesNo:
    """One yes/no answer. A belief is weights over equally likely `nodes` [M, p]."""

    prior: dict[str, Any]
    space: dict[str, Any]
    logit: Callable[[Any, Any], Any]  # of lists of parameters and designs, as arrays or tensors
    nodes: Array
    designs: Array  # all that the referee tries, [C, d]
    horizon: int
    price: float

    def problem(self) -> tuple[stopwise.Problem, Any]:
        def likelihood(_: object, theta: Any, design: Any, state: Any) -> dict[str, Bernoulli]:
            return {"yes": Bernoulli(logits=self.logit([theta[name] for name in self.prior], list(design.values())))}

        members = {"prior": self.prior, "designs": self.space, "likelihood": likelihood}
        return type("Questions", (stopwise.Problem,), members)(), -self.price

    def _chances(self, designs: Array) -> Array:
        return special.expit(np.asarray(self.logit(list(self.nodes.T), list(designs.T[..., None])))).astype("f4")

    def start(self, count: int, random: np.random.Generator) -> None:
        self.table = np.concatenate([self._chances(some).T for some in np.array_split(self.designs, 16)], 1)
        self.noise = coin_entropy(self.table)
        self.truth = random.integers(len(self.nodes), size=count)
        self.weights = np.full((count, len(self.nodes)), 1 / len(self.nodes), dtype="f4")

    def options(self) -> tuple[Array, Array, Array]:
        """Each campaign's designs [B, C, d], with their gains and prices [B, C]."""
        weights = sparse.csr_array(self.weights) if np.mean(self.weights > 0) < 0.03 else self.weights
        gains = coin_entropy(weights @ self.table) - weights @ self.noise
        return np.broadcast_to(self.designs, (len(gains), *self.designs.shape)), gains, np.full_like(gains, self.price)

    def run(self, designs: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """The readings [B, n] at designs [B, d], and what those were expected to gain and did cost."""
        chances = self._chances(designs)
        gains = coin_entropy((self.weights * chances).sum(1)) - (self.weights * coin_entropy(chances)).sum(1)
        yes = random.random((len(designs), 1)) < chances[np.arange(len(designs)), self.truth, None]
        self.weights *= np.where(yes, chances, 1 - chances)
        self.weights /= self.weights.sum(1, keepdims=True)
        self.weights[self.weights < 1e-12] = 0
        return yes.astype(float), gains, np.full_like(gains, self.price)


@dataclass
class Linear:
    """Readings `features(design) @ w` with unit noise, for standard normal w. A belief is a covariance."""

    space: dict[str, Any]
    features: Callable[[torch.Tensor], torch.Tensor]  # [..., d] to [..., n, p]
    price: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]  # of a design and the one before it
    designs: Array  # the referee also tries the same again
    horizon: int
    origin: tuple[float, ...] = ()  # the design before the first, where the price depends on it

    def problem(self) -> tuple[stopwise.Problem, Any]:
        def stacked(values: Any) -> torch.Tensor:
            return torch.stack(torch.broadcast_tensors(*values), -1)

        def likelihood(_: object, theta: Any, design: Any, state: Any) -> dict[str, Independent]:
            mean = (self.features(stacked(design.values())) * theta["w"][..., None, :]).sum(-1)
            return {"y": Independent(Normal(mean, 1.0), 1)}

        def cost(design: Any, state: Any) -> torch.Tensor:
            before = [state[f"at_{name}"] for name in self.space] if self.origin else design.values()
            return -self.price(stacked(design.values()), stacked(before))

        members = {
            "prior": {"w": Normal(torch.zeros(self._features(self.designs[0]).shape[-1]), 1.0)},
            "designs": self.space,
            "likelihood": likelihood,
            "initial_state": {f"at_{name}": value for name, value in zip(self.space, self.origin, strict=False)},
            "advance": lambda _, state, design: {f"at_{name}": value for name, value in design.items()},
        }
        return type("Readings", (stopwise.Problem,), members)(), cost

    def _features(self, designs: Array) -> Array:
        return self.features(torch.tensor(designs)).numpy()

    def _assess(self, designs: Array) -> tuple[Array, Array]:
        rows = self._features(designs)
        spread = rows @ np.linalg.inv(self.precision)[:, None] @ rows.swapaxes(-1, -2) + np.eye(rows.shape[-2])
        price = self.price(torch.tensor(designs), torch.tensor(self.before[:, None])).numpy()
        return 0.5 * np.linalg.slogdet(spread)[1], np.broadcast_to(price, designs.shape[:2])

    def start(self, count: int, random: np.random.Generator) -> None:
        size = self._features(self.designs[0]).shape[-1]
        self.truth, self.precision = random.normal(size=(count, size)), np.tile(np.eye(size), (count, 1, 1))
        self.before = np.tile(self.origin or self.designs[0], (count, 1))

    def options(self) -> tuple[Array, Array, Array]:
        designs = np.concatenate([np.tile(self.designs, (len(self.truth), 1, 1)), self.before[:, None]], 1)
        return designs, *self._assess(designs)

    def run(self, designs: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        (gains, prices), rows = self._assess(designs[:, None]), self._features(designs)
        self.precision, self.before = self.precision + rows.swapaxes(-1, -2) @ rows, designs
        return (rows @ self.truth[..., None])[..., 0] + random.normal(size=rows.shape[:2]), gains[:, 0], prices[:, 0]


def _discounting(space: dict[str, Any], designs: Array, horizon: int, nodes: int) -> YesNo:
    """Some money now, or 800 after a delay. The useful questions lie on a thin curve.

    A long campaign pins log10 k to about 0.001, so the referee needs many `nodes` along it.
    """
    return YesNo(
        {"log10_k": Uniform(-5.0, 0.0), "sharpness": Uniform(0.5, 5.0)},
        space,
        lambda theta, design: theta[1] * (800 / (1 + 10 ** theta[0] * design[0]) - design[1]),
        product(5 * (np.arange(nodes) + 0.5) / nodes - 5, (np.arange(6) + 0.5) * 0.75 + 0.5),
        designs,
        horizon,
        0.05,
    )


def discounting() -> YesNo:
    """The 1,134 questions of ADOpy's example."""
    delays = [0.43, 0.714, 1, 2, 3, 4.3, 6.44, 8.6, 10.8, 12.9, 17.2, 21.5, 26, 52, 104, 156, 260, 520]
    amounts = 12.5 * np.arange(1, 64)
    return _discounting({"weeks": Choice(delays), "now": Choice(amounts)}, product(delays, amounts), 42, 12_000)


def ridge() -> YesNo:
    """The same with continuous questions, of which the referee tries 6,000."""
    space = {"weeks": Interval(0.5, 500, log=True), "now": Interval(0, 800)}
    return _discounting(space, product(np.geomspace(0.5, 500, 100), np.linspace(5, 795, 60)), 8, 1500)


def item_bank(size: int = 800) -> YesNo:
    """Questions in catalogue order."""
    random = np.random.default_rng(size)
    slopes, levels = torch.tensor(random.lognormal(0, 0.45, size)), torch.tensor(random.normal(0, 1.2, size))

    def logit(theta: Any, design: Any) -> torch.Tensor:
        ability, item = torch.as_tensor(theta[0]), torch.as_tensor(design[0]).long()
        return slopes.to(ability)[item] * (ability - levels.to(ability)[item])

    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    return YesNo(
        {"ability": Normal(0.0, 1.0)}, {"item": Choice(range(size))}, logit, nodes, product(range(size)), 10, 0.1
    )


def travel() -> Linear:
    """Moving costs more than any other place is worth."""
    return Linear(
        dict.fromkeys("xz", Interval(0, 100)),
        lambda design: (2 + 0.002 * design.sum(-1))[..., None, None],
        lambda design, before: 0.1 + 0.1 * (design - before).norm(dim=-1),
        product(range(101), range(101)),
        6,
        origin=(37.0, 62.0),
    )


def shares() -> Linear:
    """Three shares, with a penalty if they add up to over 0.3."""
    return Linear(
        dict.fromkeys("pqr", Interval(0, 1)),
        lambda design: (design * design.new_tensor([5.0, 10, 15])).sum(-1)[..., None, None],
        lambda design, before: 0.1 + 1000 * (design.sum(-1) > 0.3 + 1e-6),
        product(*[np.linspace(0, 0.3, 7)] * 3),
        6,
    )


def batch() -> Linear:
    """Four settings at once, with a level that they share."""

    def features(design: torch.Tensor) -> torch.Tensor:
        slope = design[..., :4] * design[..., 4:]
        return torch.stack([torch.ones_like(slope), slope], -1)

    space = {f"x{index}": Interval(-1, 1) for index in range(4)} | {"level": Choice([1, 2])}
    return Linear(
        space, features, lambda design, before: 0.3 + 0 * design[..., 0], product(*[[-1, 0, 1]] * 4, [1, 2]), 5
    )


def corners() -> Linear:
    """Ten settings and six weights. The best design is one of 1,024 corners."""
    mixing = torch.tensor(np.random.default_rng(0).normal(size=(10, 6))) / 3
    return Linear(
        {f"x{index}": Interval(-1, 1) for index in range(10)},
        lambda design: (design @ mixing.to(design))[..., None, :],
        lambda design, before: 0.9 + 0 * design[..., 0],
        product(*[[-1, 1]] * 10),
        7,
    )


def valley() -> Linear:
    """Six settings that must nearly agree, and are then best at 0.3."""

    def features(design: torch.Tensor) -> torch.Tensor:
        level = design.mean(-1, keepdim=True)
        loss = 30 * (design - level).square().sum(-1, keepdim=True) + 4 * (level - 0.3) ** 2
        return (3 / (1 + loss))[..., None]

    space = {f"x{index}": Interval(0, 1) for index in range(6)}
    return Linear(space, features, lambda design, before: 0.12 + 0 * design[..., 0], np.full((1, 6), 0.3), 5)


CASES = {case.__name__: case for case in (discounting, item_bank, travel, shares, batch, ridge, corners, valley)}
