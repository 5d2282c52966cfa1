"""A generated problem whose payoffs read a rule's verdict on the total of the readings.

The referee uses SciPy's distribution functions on a fine partition of the readings, which ends exactly at the rule's
thresholds, since it is told them. Where a case has several readings to come, their total is sufficient, and it has a
known distribution. So the referee needs neither a product rule nor fantasies.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import distributions

import stopwise
from conformance.models import pick

NODES, CELLS, FURTHEST_SCORE = 400, 1000, 5.0
HORIZON = 12
# A gain may be off by this share of itself, and by this share of what a reading moves the payoff by, up or down.
TOLERANCE, TOLERANCE_OF_MOVES, TOLERANCE_IF_PENDING = 0.05, 0.01, 0.06


class Family(NamedTuple):
    """An outcome with a given mean: for stopwise, and for the referee as the total of n readings."""

    own: Callable
    total: Callable
    adds_up: bool = False
    is_count: bool = False


FAMILIES = {
    "normal": Family(lambda m: distributions.Normal(m, 0.5), lambda m, n: stats.norm(n * m, 0.5 * n**0.5), True),
    "sharp": Family(lambda m: distributions.Normal(m, 0.02), lambda m, n: stats.norm(m, 0.02)),
    "student": Family(lambda m: distributions.StudentT(4.0, m, 0.3), lambda m, n: stats.t(4, m, 0.3)),
    "skewed": Family(lambda m: distributions.LogNormal(m.log(), 0.7), lambda m, n: stats.lognorm(0.7, scale=m)),
    "bounded": Family(lambda m: distributions.Uniform(m - 0.4, m + 0.4), lambda m, n: stats.uniform(m - 0.4, 0.8)),
    "lifetime": Family(lambda m: distributions.Exponential(1 / m), lambda m, n: stats.gamma(n, scale=m), True),
    "yes_no": Family(lambda m: distributions.Bernoulli(m), lambda m, n: stats.binom(n, m), True, True),
    "binomial": Family(lambda m: distributions.Binomial(20, m), lambda m, n: stats.binom(20 * n, m), True, True),
    "count": Family(lambda m: distributions.Poisson(6 * m), lambda m, n: stats.poisson(6 * n * m), True, True),
    "large_count": Family(lambda m: distributions.Poisson(400 * m), lambda m, n: stats.poisson(400 * m), False, True),
}
PRIORS = [stats.uniform(0.1, 0.8), stats.beta(3, 4, 0.05, 0.9), stats.truncnorm(-2, 2, 0.5, 0.2)]
# Each verdict is a function of how far the total is past its threshold, in sds. It comes with the places of its jumps.
VERDICTS = {
    "threshold": (lambda z: 1.0 * (z > 0), [0]),
    "window": (lambda z: 1.0 * ((z > 0) & (z < 1.5)), [0, 1.5]),
    "grades": (lambda z: 0.3 * (z > -1) + 0.3 * (z > 0) + 0.4 * (z > 0.8), [-1, 0, 0.8]),
    "bonus": (lambda z: z / (2 + abs(z)) + 0.5 * (z > 0), [0]),
}
WORTHS = {
    "fixed": lambda rate: 1 + 0 * rate,
    "linear": lambda rate: 4 * rate - 1.5,
    "step": lambda rate: 1.0 * (rate > 0.45) - 0.3,
}


@dataclass
class Case:
    """An experiment has `outcomes` readings, whose mean is the rate times the design. The threshold rises by stage."""

    family: str
    prior: int
    verdict: str
    worth: str
    fee: float | None  # With one, the user may withdraw instead.
    unit: float
    designs: list[float]
    outcomes: int
    pending: int
    belief: str
    readings: np.ndarray = None
    threshold: tuple[float, float] = (0.0, 0.0)
    spread: float = 1.0

    def payoffs(self, rate, total, stage):
        score = (total - self.threshold[0] - self.threshold[1] * stage) / self.spread
        earned = VERDICTS[self.verdict][0](score) * WORTHS[self.worth](rate)
        if self.fee is None:
            return {"submit": self.unit * earned}
        return {"submit": self.unit * (earned - self.fee), "withdraw": 0.0}

    def problem(self):
        case, names = self, [f"y{place}" for place in range(self.outcomes)]

        class Generated(stopwise.Problem):
            prior = {"rate": PRIORS[case.prior]}
            designs = {"x": stopwise.Choice(case.designs)} if len(case.designs) > 1 else {}
            initial_state = {"total": 0.0}

            def likelihood(self, theta, design, state):
                return {name: FAMILIES[case.family].own(theta["rate"] * design.get("x", 1.0)) for name in names}

            def remember(self, state, outcome):
                return {"total": state["total"] + sum(outcome.values())}

            def payoffs(self, theta, state):
                return case.payoffs(theta["rate"], state["total"], state["stage"])

        return Generated()

    def posterior(self):
        family, prior = FAMILIES[self.family], PRIORS[self.prior]
        edges = np.linspace(*prior.support(), 50 * NODES + 1)
        for cells in 50 * NODES, NODES:  # The first pass finds where the posterior lies.
            edges = np.unique(np.append(np.linspace(edges[0], edges[-1], cells + 1), np.clip(0.45, *edges[[0, -1]])))
            rates, one = (edges[1:] + edges[:-1]) / 2, family.total((edges[1:] + edges[:-1]) / 2, 1)
            logs = (one.logpmf if family.is_count else one.logpdf)(self.readings.reshape(-1, 1)).sum(0)
            weights = np.exp(logs - logs.max()) * np.diff(prior.cdf(edges))
            kept = np.flatnonzero(weights > 1e-9 * weights.max())
            edges = edges[kept[0] : kept[-1] + 2]
        return rates, weights / weights.sum()

    def value(self, experiments, design=1.0):
        """What stopping after more experiments earns, and the mean size of the change that they bring."""
        (rates, weights), family = self.posterior(), FAMILIES[self.family]
        total, stage = self.readings.sum(), len(self.readings) + experiments

        def table(totals, stage):
            return np.stack(np.broadcast_arrays(*self.payoffs(rates, totals[:, None], stage).values()))

        now = (table(np.array([total]), len(self.readings)) @ weights).max()
        if not experiments:
            return now, 0.0
        added = family.total(rates * design, experiments * self.outcomes)
        levels = stats.norm.cdf(np.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, CELLS // 20))
        if family.is_count:
            middles = np.arange(added.ppf(levels[0]).min(), added.ppf(levels[-1]).max() + 1)
            edges = middles[1:] - 0.5
        else:
            spread = np.linspace(0, len(rates) - 1, 20).astype(int)
            quantiles = family.total(rates[spread] * design, experiments * self.outcomes).ppf(levels[:, None])
            jumps = self.threshold[0] + self.threshold[1] * stage + self.spread * np.array(VERDICTS[self.verdict][1])
            edges = np.unique(np.append(quantiles, jumps - total))
            middles, edges = (edges[1:] + edges[:-1]) / 2, edges[1:-1]
        joint = np.diff(added.cdf(edges[:, None]), axis=0, prepend=0, append=1) * weights
        by_reading = (joint * table(total + middles, stage)).sum(2).max(0)
        return by_reading.sum(), np.abs(by_reading - joint.sum(1) * now).sum()


def draw(seed, index):
    rng = np.random.default_rng([seed, index])
    family = list(FAMILIES)[index % len(FAMILIES)]
    extra = pick(rng, ["nothing", "outcome", "pending"]) if FAMILIES[family].adds_up else "nothing"
    case = Case(
        family=family,
        prior=int(rng.integers(len(PRIORS))),
        verdict=pick(rng, list(VERDICTS)),
        worth=pick(rng, list(WORTHS)),
        fee=pick(rng, [None, 0.2]),
        unit=pick(rng, [1e-4, 1.0, 1e6]),
        designs=[1.0] if extra == "pending" else pick(rng, [[1.0], [0.5, 0.8, 1.0]]),
        outcomes=1 + (extra == "outcome"),
        pending=int(extra == "pending"),
        belief=pick(rng, ["auto", "auto", "particles"]),
    )
    one, rows = FAMILIES[family].total(PRIORS[case.prior].rvs(random_state=rng), 1), int(rng.integers(6))
    case.readings = one.rvs((rows, case.outcomes), random_state=rng).astype(np.float32).astype(float)
    # The threshold lies within reach of the next reading.
    case.spread, rise = float(one.std()), float(one.mean()) * case.outcomes * rng.uniform(0.7, 1.3)
    case.threshold = float(case.readings.sum() - rows * rise + rng.normal() * case.spread), rise
    return case, rng


def check(seed, index):
    case, rng = draw(seed, index)
    before, _ = case.value(case.pending)
    after = {design: case.value(case.pending + 1, design) for design in case.designs}
    gains = {design: value - before for design, (value, _) in after.items()}
    best, moves = max(gains.values()), max(size for _, size in after.values())
    cost = max(best, 0.05 * moves) * pick(rng, [0.3, 0.7, 1.5, 3.0])
    slack = TOLERANCE * abs(best) + (TOLERANCE_IF_PENDING if case.pending else TOLERANCE_OF_MOVES) * moves
    slack += 1e-4 * case.unit

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stopwise.StopwiseWarning)
        options = {"goal": "decision", "method": "greedy", "horizon": HORIZON, "belief": case.belief}
        policy = stopwise.train(case.problem(), cost=-cost, progress=False, **options)
        designs = torch.ones(len(case.readings) + case.pending, int(len(case.designs) > 1))
        decision = policy.decide(designs, torch.tensor(case.readings))
        found = float(decision.expected_gain) + cost
    if any("estimates of it disagree" in str(each.message) for each in caught):
        return []
    design = min(case.designs, key=lambda each: abs(each - float(decision.design.sum()))) if len(gains) > 1 else 1.0
    faults = []
    if abs(found - gains[design]) > slack:
        faults.append(f"The gain is {gains[design]:.5g}, and stopwise says {found:.5g}.")
    if gains[design] < best - 2 * slack:
        faults.append(f"The design {design} gains {gains[design]:.5g}, and the best one {best:.5g}.")
    if abs(best - cost) > slack and bool(decision.stop) != (best < cost):
        faults.append(f"The best gain is {best:.5g} at a cost of {cost:.5g}, but stop is {bool(decision.stop)}.")
    return [*faults, repr(case)] if faults else []
