"""The referee's distributions and design spaces, in NumPy and SciPy.

They have the names and arguments of those in torch and stopwise, so that one model's source runs with either.
A `score` is a standard normal quantile, which keeps its precision far out in both tails.
"""

import math
import types
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # of the two-point rule on the unit interval
SUMMED_COUNTS = 4  # A panel with at most this many counts is summed exactly.
RAREST_SCORE = 6.5  # The readings of one distribution are covered this far out.


def gauss_rule(left, right):
    """The points and weights of the two-point Gauss rule on each panel."""
    width = right - left
    return (left[:, None] + width[:, None] * GAUSS_POINTS).ravel(), np.repeat(width / 2, 2)


class Outcome:
    most = np.inf  # the largest count
    has_jumps = False  # whether the likelihood jumps as the parameters change

    def placed(self, score):
        """Readings, spread by even scores as a rule's panels should be."""
        return self.at(score)

    def log_chances(self, readings, weights):
        """The probability that each reading of a rule stands for."""
        return self.log_prob(readings) + np.log(weights)


class Continuous(Outcome):
    """A subclass has `at(score)`, its quantile function. An outcome has `log_prob` too."""

    def sample(self, rng):
        return float(self.at(rng.standard_normal()))

    def rule(self, edges):
        """Readings and weights that integrate a function of the reading from the first edge to the last."""
        edges = np.unique(edges)
        return gauss_rule(edges[:-1], edges[1:])


class Frozen(Continuous):
    def __init__(self, frozen):
        self.frozen = frozen

    def at(self, score):
        tail = special.ndtr(-np.abs(score))
        return np.where(score < 0, self.frozen.ppf(tail), self.frozen.isf(tail))


class Symmetric(Continuous):
    """A family with a location and a scale, given by its standard member's density, lower tail and quantiles."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def at(self, score):
        return self.loc - np.sign(score) * self.standard_quantile(special.ndtr(-np.abs(score))) * self.scale

    def log_prob(self, value):
        return self.standard_log_prob((value - self.loc) / self.scale) - np.log(self.scale)

    def below(self, value):
        return self.standard_cdf((value - self.loc) / self.scale)

    def above(self, value):
        return self.standard_cdf((self.loc - value) / self.scale)


class Normal(Symmetric):
    standard_quantile, standard_cdf = special.ndtri, special.ndtr

    def standard_log_prob(self, value):
        return -0.5 * (value * value + np.log(2 * np.pi))


class StudentT(Symmetric):
    def __init__(self, df, loc, scale):
        super().__init__(loc, scale)
        self.df = df

    def standard_quantile(self, chance):
        return special.stdtrit(self.df, chance)

    def standard_cdf(self, value):
        return special.stdtr(self.df, value)

    def standard_log_prob(self, value):
        constant = special.betaln(0.5, self.df / 2) + np.log(self.df) / 2
        return -(self.df + 1) / 2 * np.log(1 + value * value / self.df) - constant


class Laplace(Symmetric):
    def placed(self, score):
        """The posterior changes only with readings near the density's peak, so the panels crowd there."""
        return self.at(score**3 / RAREST_SCORE**2)

    def standard_quantile(self, chance):
        return np.log(2 * chance)

    def standard_log_prob(self, value):
        return -np.abs(value) - np.log(2)


class Uniform(Continuous):
    has_jumps = True

    def __init__(self, low, high):
        self.low, self.high = low, high

    def at(self, score):
        return self.low + (self.high - self.low) * special.ndtr(score)

    def log_prob(self, value):
        return np.where((self.low <= value) & (value <= self.high), -np.log(self.high - self.low), -np.inf)

    def rule(self, edges):
        """Gauss points gain nothing where the density jumps, so each reading stands for half of its panel."""
        edges = np.unique(np.append(edges, (edges[:-1] + edges[1:]) / 2))
        return (edges[:-1] + edges[1:]) / 2, np.diff(edges)

    def log_chances(self, readings, weights):
        overlap = np.minimum(readings + weights / 2, self.high) - np.maximum(readings - weights / 2, self.low)
        return _log(overlap / (self.high - self.low))


class LogNormal(Continuous):
    def __init__(self, loc, scale):
        self.logarithm = Normal(loc, scale)

    def at(self, score):
        return np.exp(self.logarithm.at(score))

    def log_prob(self, value):
        return self.logarithm.log_prob(np.log(value)) - np.log(value)


class Weibull(Continuous):
    def __init__(self, scale, concentration):
        self.scale, self.shape = scale, concentration

    def at(self, score):
        return self.scale * (-special.log_ndtr(-score)) ** (1 / self.shape)

    def _hazard(self, value):
        return value**self.shape * self.scale**-self.shape

    def log_prob(self, value):
        return (
            np.log(self.shape)
            + (self.shape - 1) * np.log(value)
            - self.shape * np.log(self.scale)
            - self._hazard(value)
        )

    def below(self, value):
        return -np.expm1(-self._hazard(value))

    def above(self, value):
        return np.exp(-self._hazard(value))


def Exponential(rate):
    return Weibull(1 / rate, 1.0)


class Gamma(Continuous):
    def __init__(self, concentration, rate):
        self.shape, self.rate = concentration, rate

    def at(self, score):
        tail = special.ndtr(-np.abs(score))
        standard = np.where(score < 0, special.gammaincinv(self.shape, tail), special.gammainccinv(self.shape, tail))
        return standard / self.rate

    def log_prob(self, value):
        constant = self.shape * np.log(self.rate) - special.gammaln(self.shape)
        return constant + (self.shape - 1) * np.log(value) - self.rate * value


class Beta(Continuous):
    def __init__(self, successes, failures):
        self.shapes = successes, failures

    def at(self, score):
        tail = special.ndtr(-np.abs(score))
        inverse = np.where(score < 0, special.betaincinv(*self.shapes, tail), special.betainccinv(*self.shapes, tail))
        return np.where(np.isnan(inverse), score > 0, inverse)  # SciPy gives up within rounding of a bound.


def HalfNormal(scale):
    return Frozen(stats.halfnorm(scale=scale))


def _log(chance):
    """A logarithm that stays finite, so that a count of zero times it is zero."""
    return np.log(np.maximum(chance, 1e-300))


class Count(Outcome):
    """A subclass's `at` only places the readings, so it may be approximate. Its `log_prob` takes fractions too."""

    def rule(self, edges):
        """A narrow panel is summed. The sum over a wide one is the integral between the half counts around it."""
        starts = np.unique(np.append(np.floor(edges).clip(0, self.most), min(np.ceil(edges[-1]), self.most) + 1))
        left, right = starts[:-1], starts[1:]
        wide = right - left > SUMMED_COUNTS
        counts = left[~wide, None] + np.arange(SUMMED_COUNTS)
        counts = counts[counts < right[~wide, None]]
        points, weights = gauss_rule(left[wide] - 0.5, right[wide] - 0.5)
        return np.append(counts, points), np.append(np.ones(len(counts)), weights)


class Poisson(Count):
    def __init__(self, rate):
        self.rate = rate

    def sample(self, rng):
        return int(rng.poisson(self.rate))

    def at(self, score):
        return np.maximum(self.rate + score * np.sqrt(self.rate) + score * np.maximum(score, 0) / 6, 0)

    def log_prob(self, value):
        return value * _log(self.rate) - self.rate - special.gammaln(value + 1)

    def below(self, value):
        return special.pdtr(value, self.rate)

    def above(self, value):
        return special.pdtrc(value - 1, self.rate)

    def atoms(self):
        values = np.arange(np.ceil(self.at(2 * RAREST_SCORE)))
        return values, self.log_prob(values)


class Binomial(Count):
    def __init__(self, total_count, probs):
        self.most, self.chance = total_count, probs

    def sample(self, rng):
        return int(rng.binomial(self.most, self.chance))

    def at(self, score):
        mean = self.most * self.chance
        return np.clip(mean + score * np.sqrt(mean * (1 - self.chance)) + score * np.abs(score) / 6, 0, self.most)

    def log_prob(self, value):
        ways = -np.log(self.most + 1) - special.betaln(value + 1, self.most - value + 1)
        return ways + value * _log(self.chance) + (self.most - value) * _log(1 - self.chance)


def Bernoulli(probs):
    return Binomial(1, probs)


class Categorical(Count):
    def __init__(self, logits):
        self.log_shares, self.most = special.log_softmax(logits, -1), logits.shape[-1] - 1

    def sample(self, rng):
        return int(rng.choice(self.most + 1, p=np.exp(self.log_shares)))

    def at(self, score):
        return self.most * special.ndtr(score)

    def rule(self, edges):
        return np.arange(self.most + 1.0), np.ones(self.most + 1)

    def log_prob(self, value):
        return sum((value == each) * self.log_shares[..., each] for each in range(self.most + 1))


class Censored(Outcome):
    def __init__(self, base, low=-np.inf, high=np.inf):
        self.base, self.low, self.high = base, low, high

    def sample(self, rng):
        return min(max(self.base.sample(rng), self.low), self.high)

    def at(self, score):
        return np.clip(self.base.at(score), self.low, self.high)

    def rule(self, edges):
        """Each limit is an atom, whose `log_prob` is that of a probability."""
        step = isinstance(self.base, Count)
        points, weights = self.base.rule(np.clip(edges, self.low + step, self.high - step))
        limits = [limit for limit in (self.low, self.high) if np.isfinite(limit)]
        return np.append(points, limits), np.append(weights, np.ones(len(limits)))

    def log_prob(self, value):
        found = self.base.log_prob(value)
        if np.any(value <= self.low):
            found = np.where(value <= self.low, np.log(self.base.below(self.low)), found)
        if np.any(value >= self.high):
            found = np.where(value >= self.high, np.log(self.base.above(self.high)), found)
        return found


@dataclass(frozen=True)
class Limit:
    """A reading that is known only to be strictly under or over a value. Its `repr` is what stopwise is told."""

    side: str
    value: float

    def __mul__(self, unit):
        return Limit(self.side, self.value * unit)

    def __repr__(self):
        return f'"{self.side}{self.value}"'


def log_likelihood(distribution, reading):
    """Of a number, a `Limit`, or None for a missing reading."""
    if not isinstance(reading, Limit):
        return 0.0 if reading is None else distribution.log_prob(reading)
    base = distribution.base if isinstance(distribution, Censored) else distribution
    step = isinstance(base, Count)
    return np.log(base.below(reading.value - step) if reading.side == "<" else base.above(reading.value + step))


class Choice:
    def __init__(self, values):
        self.values = np.array(values, float)

    def atoms(self):
        return self.values, np.full(len(self.values), -np.log(len(self.values)))

    def sample(self, rng):
        return float(rng.choice(self.values))


class Interval:
    def __init__(self, low, high):
        self.low, self.high = low, high

    def sample(self, rng):
        return round(rng.uniform(self.low, self.high), 2)


class Problem:
    designs, interest = {}, None

    def quantities(self, theta):
        return {}


def _frozen(family):
    return lambda *shapes, **placement: Frozen(family(*shapes, **placement))


# What a model's source may name.
NAMESPACE = {
    each.__name__: each
    for each in (
        *(Bernoulli, Beta, Binomial, Categorical, Exponential, Gamma, HalfNormal),
        *(Laplace, LogNormal, Normal, Poisson, StudentT, Uniform, Weibull),
    )
} | {
    "math": math,
    "stopwise": types.SimpleNamespace(Problem=Problem, Choice=Choice, Interval=Interval, Censored=Censored),
    "stats": types.SimpleNamespace(truncnorm=_frozen(stats.truncnorm), loguniform=_frozen(stats.loguniform)),
    **{"exp": np.exp, "log": np.log, "tanh": np.tanh, "sigmoid": special.expit, "stack": np.stack},
}
