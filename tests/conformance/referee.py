"""The right answers for a model of one or two parameters, by quadrature in NumPy and SciPy.

The posterior is held on a product grid, whose nodes are placed in several passes.
A gain is an integral over a product rule for the readings, of something that is never negative, so nothing cancels.
Each figure is computed at rising resolutions until two in a row agree. If none do, it is `Unresolved`.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from conformance.distributions import NAMESPACE, RAREST_SCORE, Choice, log_likelihood

AGREEMENT = 0.01  # between two resolutions, as a share of a gain or of a posterior sd
NEGLIGIBLE = 1e-6  # A gain counts as nothing under this share of what its goal has at stake.
KNOWN = 1e-3  # the least sd that counts: of a quantity, and of a discrete parameter in units of its least spacing
TAIL_CHANCES = np.array([0.008, 0.0125, 0.9875, 0.992])  # They bracket the 1% and 99% quantiles.

GAIN_LEVELS, POSTERIOR_LEVELS = 6, 9
NODES = {1: (300, 2.0), 2: (44, 1.5)}  # by the number of continuous axes: nodes at level 0, and the factor for a level
PANELS = {1: (40, 1.6), 2: (18, 1.5), 3: (12, 1.4)}  # the same for each outcome's panels, by the number of outcomes
FEW_VALUES = 8  # An outcome with no more than these does not count there.
SUBCELLS, MOST_SUBCELLS = 7, 1e6  # along each axis of a cell, and in all
PLACING_PASSES = 3
FIRST_CELLS = {1: 40, 2: 2}  # times the nodes, in the first pass. One axis can afford enough to find narrow modes.
FEW_CELLS = 100  # effective ones in the first pass, under which it may have missed a part of a ridge
SCAN_SCORE, SCAN_CELLS = 6.0, (40, 3000)  # the reach of a scan for that, and its cells along the ridge and across it
FARTHEST_SCORE = 14.0  # of the prior, that the grid can reach
DEPTH = 36.0  # in nats under a marginal's peak, to which its axis is covered
TEMPERING = 6.0  # Nodes are as dense as this root of the marginal density, which spreads them into the tails.
LEAST_WEIGHT = 1e-14  # of a node that takes part in a gain
POOL = 6000  # readings, among which the edges of an outcome's panels are placed
LEAST_LOG_CHANCE = -200.0  # Three of these still multiply without underflow.
BLOCK = 50_000  # entries of a table that are computed at once, so that they stay in the cache
LARGEST_TABLE, MOST_PRODUCTS = 1e8, 2e10  # These bound the memory and the time for one gain.
SCANNED_DESIGNS, DESIGN_HALVINGS = 9, 3


class Unresolved(Exception):
    """The referee cannot vouch for a figure."""


def load(source):
    """The problem that the source defines, made of the referee's own distributions."""
    namespace = dict(NAMESPACE)
    exec(source, namespace)
    return namespace["Model"]()


def is_discrete(prior):
    return hasattr(prior, "atoms")


def size_at(level, start, factor):
    return round(start * factor**level)


@dataclass(frozen=True)
class Marginal:
    """`scale` is the sd in which errors are measured, and `tails` has the quantiles at `TAIL_CHANCES`, or None."""

    mean: float
    sd: float
    scale: float
    tails: np.ndarray


def _subcells(problem, rows, edges):
    """Bounded noise cuts the posterior off within a cell, so each cell's mass is then summed over a finer grid."""
    typical = dict.fromkeys(problem.prior, np.float64(0.5))
    if not (rows and edges and any(each.has_jumps for each in problem.likelihood(typical, rows[0], {}).values())):
        return 1
    spare = (MOST_SUBCELLS / np.prod([len(each) for each in edges.values()])) ** (1 / len(edges))
    return int(np.clip((spare - 1) // 2, 0, SUBCELLS // 2)) * 2 + 1  # An odd number has one at the cell's centre.


def _cells(problem, rows, edges, parts):
    """The nodes along each axis, and the posterior mass of each cell."""
    axes, log_weights, split = {}, 0.0, []
    for axis, (name, prior) in enumerate(problem.prior.items()):
        if is_discrete(prior):
            values, log_prior = prior.atoms()
        else:
            widths = np.diff(edges[name])
            scores = (edges[name][:-1, None] + widths[:, None] * (np.arange(parts) + 0.5) / parts).ravel()
            values, log_prior = prior.at(scores), np.log(widths).repeat(parts) - scores**2 / 2
        shape = [-1 if each == axis else 1 for each in range(len(problem.prior))]
        axes[name], log_weights = values.reshape(shape), log_weights + log_prior.reshape(shape)
        split += [len(values), 1] if is_discrete(prior) else [len(widths), parts]
    for row in rows:
        for name, distribution in problem.likelihood(axes, row, {}).items():
            log_weights = log_weights + log_likelihood(distribution, row[name])
    if not np.isfinite(log_weights.max()):
        raise Unresolved("no node fits the rows")
    centres = {name: axes[name].ravel()[parts // 2 :: parts] if name in edges else axes[name].ravel() for name in axes}
    return centres, special.softmax(log_weights).reshape(split).sum(tuple(range(1, len(split), 2)))


class Grid:
    """The posterior at one resolution. A continuous axis is cut into cells of the prior's normal score.

    Attributes:
        theta, weights: the nodes that carry weight, in the order of the first parameter.
        values: the parameters and the derived quantities at those nodes.
        places: each node's index along each parameter's axis.
    """

    def __init__(self, problem, rows, edges):
        self.problem, self.edges = problem, edges
        self.axes, joint = _cells(problem, rows, edges, _subcells(problem, rows, edges))
        self.masses = {
            name: np.moveaxis(joint, axis, 0).reshape(joint.shape[axis], -1).sum(1)
            for axis, name in enumerate(self.axes)
        }
        kept = np.nonzero(joint > LEAST_WEIGHT)
        self.weights, self.places = joint[kept], dict(zip(self.axes, kept, strict=True))
        self.theta = {name: values[self.places[name]] for name, values in self.axes.items()}
        self.values = self.theta | problem.quantities(self.theta)

    def better_edges(self, count):
        """Cells that follow each marginal. They reach one cell past it, in case it ends abruptly within that cell."""
        found = {}
        for name, edges in self.edges.items():
            density = np.pad(self.masses[name] / np.diff(edges), 1)
            density = np.maximum.reduce([density[:-2], density[1:-1], density[2:]]) / density.max()
            first, last = np.flatnonzero(density > np.exp(-DEPTH))[[0, -1]]
            edges, density = edges[first : last + 2], np.maximum(density[first : last + 1], np.exp(-DEPTH))
            total = np.append(0, np.cumsum(density ** (1 / TEMPERING) * np.diff(edges)))
            found[name] = np.interp(np.linspace(0, total[-1], count + 1), total, edges)
        return found

    def marginal(self, name):
        if name not in self.axes:
            sd = np.sqrt(self.weights @ self.centred(self.values[name]) ** 2)
            return Marginal(self.weights @ self.values[name], sd, max(sd, KNOWN), None)
        values, masses, prior = self.axes[name], self.masses[name], self.problem.prior[name]
        mean = masses @ values
        sd = np.sqrt(masses @ (values - mean) ** 2)
        if is_discrete(prior):
            tails = values[np.searchsorted(np.cumsum(masses), TAIL_CHANCES)]
            return Marginal(mean, sd, max(sd, KNOWN * np.diff(values).min()), tails)
        return Marginal(
            mean, sd, sd, prior.at(np.interp(TAIL_CHANCES, np.append(0, np.cumsum(masses)), self.edges[name]))
        )

    def centred(self, values):
        return values - self.weights @ values


class Experiment:
    """One design's possible readings. Its tables have an entry for each combination of the outcomes' readings.

    Attributes:
        chances: the predictive probability that each entry stands for.
    """

    def __init__(self, grid, design, level):
        self.grid = grid
        outcomes = grid.problem.likelihood(grid.theta, design, {})
        panels = size_at(level, *PANELS[max(1, sum(each.most > FEW_VALUES for each in outcomes.values()))])
        pooled = grid.problem.likelihood(self._pooled_nodes(), design, {})
        rules = {name: each.rule(self._panel_edges(pooled[name], panels)) for name, each in outcomes.items()}
        names = sorted(rules, key=lambda name: len(rules[name][0]))
        sizes = np.array([len(rules[name][0]) for name in names], float)
        if max(sizes[:-1].prod(), sizes[-1]) * len(grid.weights) > LARGEST_TABLE:
            raise Unresolved("the gain needs too much memory")
        if sizes.prod() * len(grid.weights) > MOST_PRODUCTS:
            raise Unresolved("the gain needs too much time")
        tables = []
        for name in names:
            readings, weights = (each[:, None] for each in rules[name])
            table, step = np.empty((len(readings), len(grid.weights))), BLOCK // len(grid.weights) + 1
            for block in (slice(start, start + step) for start in range(0, len(table), step)):
                table[block] = outcomes[name].log_chances(readings[block], weights[block])
            tables.append(np.exp(np.maximum(table, LEAST_LOG_CHANCE, out=table), out=table))
        # A sum over the nodes is a matrix product, of the outcome with the most readings and all the others.
        self.last, self.others = tables[-1], np.ones((1, len(grid.weights)))
        for table in tables[:-1]:
            self.others = (self.others[:, None] * table).reshape(-1, len(grid.weights))
        self.chances = self.total(1.0)

    def _pooled_nodes(self):
        spread = np.cumsum(self.grid.weights ** (1 / TEMPERING))
        picks = np.searchsorted(spread, spread[-1] * (np.arange(POOL) + 0.5) / POOL)
        return {name: values[picks] for name, values in self.grid.theta.items()}

    @staticmethod
    def _panel_edges(pooled, panels):
        """Quantiles of a pool of readings in which rare parameters and rare noise are both over-represented."""
        golden = (np.arange(POOL) * (np.sqrt(5) - 1) / 2) % 1
        return np.quantile(pooled.placed(RAREST_SCORE * (2 * golden - 1)), np.linspace(0, 1, panels + 1))

    def total(self, values, nodes=slice(None)):
        """For each entry, its chance times the posterior mean of the values after it."""
        return (self.others[:, nodes] * (self.grid.weights[nodes] * values)) @ self.last[:, nodes].T

    def means(self, values):
        return self.total(values) / self.chances


@dataclass(frozen=True)
class Information:
    """The expected KL divergence of the next posterior from the present one, for the parameters of interest."""

    def stake(self, referee):
        return 1.0

    def gain(self, experiment):
        grid, chances = experiment.grid, experiment.chances
        if not grid.problem.interest or len(grid.problem.interest) == len(grid.theta):
            others, last = experiment.others * grid.weights, experiment.last
            fit = (others * np.log(experiment.others)).sum(0) @ last.sum(0)
            fit += others.sum(0) @ (last * np.log(last)).sum(0)
            return fit - special.xlogy(chances, chances).sum()
        (name,) = grid.problem.interest
        found = 0.0
        for place in np.unique(grid.places[name]):
            nodes = np.flatnonzero(grid.places[name] == place)
            joint = experiment.total(1.0, nodes)
            found += special.xlogy(joint, joint / chances / grid.weights[nodes].sum()).sum()
        return found


@dataclass(frozen=True)
class Variance:
    """The expected fall in a variance is the variance of the next posterior mean."""

    weights: dict

    def stake(self, referee):
        return sum(weight * referee.marginals[name].scale ** 2 for name, weight in self.weights.items())

    def gain(self, experiment):
        grid = experiment.grid
        moves = sum(
            weight * experiment.means(grid.centred(grid.values[name])) ** 2 for name, weight in self.weights.items()
        )
        return (experiment.chances * moves).sum()


@dataclass(frozen=True)
class Decision:
    """The expected advantage of the action that will be best over the one that is best now."""

    @staticmethod
    def _advantages(grid):
        payoffs = np.array([each + 0 * grid.weights for each in grid.problem.payoffs(grid.theta).values()])
        return payoffs - payoffs[np.argmax(payoffs @ grid.weights)]

    def stake(self, referee):
        """The largest root mean square of the difference between two payoffs."""
        grid = referee.grid(1)
        return np.sqrt((self._advantages(grid) ** 2 @ grid.weights).max())

    def gain(self, experiment):
        return np.max([experiment.total(each) for each in self._advantages(experiment.grid)], 0).sum()


@dataclass(frozen=True)
class Precision:
    """The expected fall in the log variances, as far as each is above its target."""

    targets: dict

    def stake(self, referee):
        return 1.0

    def gain(self, experiment):
        grid, found = experiment.grid, 0.0
        for name, target in self.targets.items():
            values = grid.centred(grid.values[name]) / target
            after = experiment.means(values**2) - experiment.means(values) ** 2
            fall = np.log(max(grid.weights @ values**2, 1)) - np.log(np.maximum(after, 1))
            found += (experiment.chances * fall).sum()
        return found


class Referee:
    """The posterior after some rows, and what one more experiment gains.

    Args:
        near: parameter values that fit the rows. The first pass looks closely there, so as not to miss a narrow peak.
        jumps: parameter values at which a payoff jumps. Each is made the edge of a cell.
    """

    def __init__(self, problem, rows, near=None, jumps=None):
        self.problem, self.rows, self.near, self.jumps = problem, rows, near or {}, jumps or {}
        self._continuous = [name for name, prior in problem.prior.items() if not is_discrete(prior)]
        self._grids, self._estimates = {}, {}

    def _score(self, name, value):
        """The prior's normal score of a parameter's value."""
        prior = self.problem.prior[name]
        value = np.clip(value, *prior.at(np.array([-FARTHEST_SCORE, FARTHEST_SCORE])))
        return optimize.brentq(lambda score: prior.at(score) - value, -FARTHEST_SCORE, FARTHEST_SCORE, disp=False)

    def _with_jumps(self, edges):
        jumps = {name: self._score(name, value) for name, value in self.jumps.items() if name in edges}
        return edges | {name: np.union1d(edges[name], score) for name, score in jumps.items()}

    def _first_edges(self, name, count):
        edges = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, FIRST_CELLS[len(self._continuous)] * count)
        if name not in self.near:
            return edges
        centre = self._score(name, self.near[name])
        steps = np.geomspace(1e-4, 1, count // 2)
        return np.unique(np.concatenate([edges, centre - steps, centre + steps]))

    @np.errstate(all="ignore")
    def grid(self, level):
        if level not in self._grids:
            count = size_at(level, *NODES[max(len(self._continuous), 1)])
            if level:
                grid = self.grid(level - 1)
            else:
                grid = Grid(
                    self.problem, self.rows, {name: self._first_edges(name, count) for name in self._continuous}
                )
            for _ in range(1 if level else PLACING_PASSES):
                grid = Grid(self.problem, self.rows, self._with_jumps(grid.better_edges(count)))
            self._grids[level] = grid
        return self._grids[level]

    @functools.cached_property
    def marginals(self):
        def summary(level):
            return {name: self.grid(level).marginal(name) for name in self.grid(level).values}

        def agree(coarse, fine):
            moments = np.abs([coarse.mean - fine.mean, coarse.sd - fine.sd]).max()
            tails = 0 if fine.tails is None else np.abs(coarse.tails - fine.tails).max()
            return max(2 * moments, tails / 2) <= AGREEMENT * fine.scale

        for level, (coarse, fine) in enumerate(itertools.pairwise(map(summary, range(1, POSTERIOR_LEVELS))), 2):
            if all(agree(coarse[name], fine[name]) for name in fine):
                self._check_ridge(self.grid(level))
                return fine
        raise Unresolved("the posterior does not converge")

    @np.errstate(all="ignore")
    def _check_ridge(self, grid):
        """The first pass may hit only a part of a thin ridge. A scan that is fine across it shows the rest."""
        first = {name: self._first_edges(name, NODES[2][0]) for name in self._continuous}
        if len(first) < 2 or np.square(Grid(self.problem, self.rows, first).weights).sum() < 1 / FEW_CELLS:
            return
        for along, across in itertools.permutations(self._continuous):
            edges = {along: np.linspace(-SCAN_SCORE, SCAN_SCORE, SCAN_CELLS[0])}
            edges[across] = np.linspace(-SCAN_SCORE, SCAN_SCORE, SCAN_CELLS[1])
            masses = Grid(self.problem, self.rows, edges).masses[along]
            low, high = np.interp([1e-5, 1 - 1e-5], np.append(0, np.cumsum(grid.masses[along])), grid.edges[along])
            slack = (edges[along][1] - edges[along][0]) / 2
            beyond = (edges[along][1:] < low - slack) | (edges[along][:-1] > high + slack)
            if masses[beyond].sum() > AGREEMENT:
                raise Unresolved("the grid holds only a part of a thin ridge")

    @np.errstate(all="ignore")
    def experiment(self, design, level):
        return Experiment(self.grid(level), design, level)

    @np.errstate(all="ignore")
    def _estimate(self, goal, design, level):
        """A gain, and the predictive probability that its rule misses or counts twice."""
        key = repr(goal), design.get("x"), level
        if key not in self._estimates:
            experiment = self.experiment(design, level)
            mass = experiment.chances.sum()
            self._estimates[key] = goal.gain(experiment) / mass, abs(mass - 1)
        return self._estimates[key]

    def floor(self, goal):
        return NEGLIGIBLE * goal.stake(self)

    def gain(self, goal, design, beside=0.0):
        """`beside` is a larger gain, if this one matters only in comparison with that.

        Two resolutions can agree because both miss the same rare readings. If those could matter, a third must agree
        too, provided that it can be computed.
        """
        estimates, agreed = (self._estimate(goal, design, level) for level in range(GAIN_LEVELS)), None
        try:
            for (coarse, _), (fine, lost) in itertools.pairwise(estimates):
                allowed = AGREEMENT * max(abs(fine), beside) + self.floor(goal) / 10
                agrees = lost <= AGREEMENT / 2 and abs(coarse - fine) <= allowed
                if agrees and (agreed is not None or lost * goal.stake(self) <= allowed):
                    return float(fine)
                agreed = float(fine) if agrees else None
        except Unresolved:
            if agreed is None:
                raise
        if agreed is None:
            raise Unresolved("the gain does not converge")
        return agreed

    def survey(self, goal):
        """Designs with their gains: every design of a finite space, or an even scan of an interval."""
        space = self.problem.designs.get("x")
        if space is None:
            return [({}, self.gain(goal, {}))]
        values = space.values if isinstance(space, Choice) else np.linspace(space.low, space.high, SCANNED_DESIGNS)
        designs = [{"x": x} for x in values.tolist()]
        leading = self.gain(goal, max(designs, key=lambda design: self._estimate(goal, design, 1)[0]))
        return [(design, self.gain(goal, design, leading)) for design in designs]

    def refined(self, goal, survey, cost):
        """A survey, with more designs of an interval around the one with the best net gain."""
        space, survey = self.problem.designs.get("x"), list(survey)
        if space is None or isinstance(space, Choice):
            return survey
        for halving in range(1, DESIGN_HALVINGS + 1):
            step = (space.high - space.low) / (SCANNED_DESIGNS - 1) / 2**halving
            best = max(survey, key=lambda each: each[1] - cost(each[0]))[0]["x"]
            near = [{"x": x} for x in (best - step, best + step) if space.low <= x <= space.high]
            survey += [(design, self.gain(goal, design, max(gain for _, gain in survey))) for design in near]
        return survey
