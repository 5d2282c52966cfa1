"""Tables of priors, outcomes and forms of dependence, and the random models that cross them.

A model is Python source, which both stopwise and the referee run.
Its parameters are `a` and `b`, with the units `A` and `B`. Its outcomes are `u`, `v` and `w`, with `U`, `V` and `W`.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from conformance import referee
from conformance.distributions import Censored, Count, Limit


def pick(rng, options):
    """One of a list, or one key of a dict of relative frequencies."""
    names = list(options)
    weights = np.array([options[name] if isinstance(options, dict) else 1 for name in names], float)
    return names[rng.choice(len(names), p=weights / weights.sum())]


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


def between(rng, low, high):
    """A round number whose logarithm is uniform."""
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))), 2)


@dataclass(frozen=True)
class Prior:
    """`source` has `{unit}` for the parameter's unit, and `standard` makes `{name}` about as wide as a standard normal.

    `domain` is "real", "positive" or "share". `typical` is a positive parameter's usual size.
    """

    source: str
    standard: str
    domain: str = "real"
    typical: float = 1.0


def _linear(source, mean, sd, domain="real"):
    return Prior(source, f"({{name}} - {rounded(mean, 4)}) / {rounded(sd)}", domain, rounded(mean))


def _normal(rng):
    mean, sd = pick(rng, [0.0, 0.0, 1.5, -4.0, 100.0]), between(rng, 0.3, 3)
    return _linear(f"Normal({mean} * {{unit}}, {sd} * {{unit}})", mean, sd)


def _uniform(rng):
    low, width = pick(rng, [-1.0, 0.0, 0.5, 3.0]), pick(rng, [1.0, 2.0, 5.0])
    source = f"Uniform({low} * {{unit}}, {low + width} * {{unit}})"
    return _linear(source, low + width / 2, width / 3.5, "positive" if low >= 0 else "real")


def _truncated(rng):
    low = pick(rng, [-1.0, 0.0, 1.0])
    return _linear(f"stats.truncnorm({low}, {low + 3}, scale={{unit}})", low + 0.9, 0.6)


def _beta(first, second):
    mean = first / (first + second)
    return _linear(f"Beta({first}, {second})", mean, math.sqrt(mean * (1 - mean) / (first + second + 1)), "share")


def _gamma(rng, shape):
    rate = between(rng, 0.3, 3)
    return _linear(f"Gamma({shape}, {rate} / {{unit}})", shape / rate, math.sqrt(shape) / rate, "positive")


def _log_normal(sd):
    return Prior(f"LogNormal(math.log({{unit}}), {sd})", f"log({{name}}) / {sd}", "positive")


def _log_uniform(rng):
    decades = pick(rng, [1, 2, 3])
    source = f"stats.loguniform(1e-{decades} * {{unit}}, 1e{decades} * {{unit}})"
    return Prior(source, f"log({{name}}) / {rounded(1.3 * decades)}", "positive")


def _choice(rng):
    values = np.sort(rng.choice(np.arange(1, 13) / 4, pick(rng, [2, 3, 6]), replace=False))
    source = f"stopwise.Choice([value * {{unit}} for value in {values.tolist()}])"
    return _linear(source, values.mean(), values.std(), "positive")


def _poisson(rng):
    rate = between(rng, 1, 12)
    return _linear(f"Poisson({rate})", rate, math.sqrt(rate))


PRIORS = {
    "normal": _normal,
    "student": lambda rng: Prior("StudentT(5.0, 0.0, {unit})", "{name}"),
    "uniform": _uniform,
    "truncated": _truncated,
    "beta": lambda rng: _beta(between(rng, 1, 8), between(rng, 1, 40)),
    "gamma": lambda rng: _gamma(rng, between(rng, 1.2, 8)),
    "log_normal": lambda rng: _log_normal(between(rng, 0.3, 1)),
    "wide_log_normal": lambda rng: _log_normal(between(rng, 1.5, 2.2)),
    "log_uniform": _log_uniform,
    "half_normal": lambda rng: _linear("HalfNormal({unit})", 0.8, 0.6, "positive"),
    "piled_beta": lambda rng: _beta(*rng.permutation([between(rng, 0.3, 0.8), between(rng, 0.5, 10)]).tolist()),
    "piled_gamma": lambda rng: _gamma(rng, between(rng, 0.3, 1)),
    "choice": _choice,
    "poisson": _poisson,
}


@dataclass(frozen=True)
class Signal:
    """What an outcome depends on, as an expression for each kind of argument that a distribution may take.

    `real` is in units of the noise, `positive` is typically 1, and `chance` lies between 0 and 1.
    """

    real: str
    positive: str
    chance: str
    noise: str = "{unit}"

    @classmethod
    def of(cls, real):
        """The links are bounded, as a careful user's would be, so that no prior's tail overflows them."""
        return cls(real, f"exp(4 * tanh({real} / 4))", f"0.001 + 0.998 * sigmoid({real})")


def _gaussian(signal):
    return f"Normal({signal.real} * {{unit}}, {signal.noise})"


def _limits(rng, side):
    centre = round(rng.uniform(-1.5, 1.5), 1)
    low, high = f"low={centre} * {{unit}}", f"high={round(centre + 1.5 * (side == 'both'), 1)} * {{unit}}"
    return {"low": low, "high": high, "both": f"{low}, {high}"}[side]


def _censored(side):
    return lambda rng, signal: f"stopwise.Censored({_gaussian(signal)}, {_limits(rng, side)})"


def _lifetime(signal):
    return f"Exponential(({signal.positive}) / {{unit}})"


OUTCOMES = {
    "normal": lambda rng, s: _gaussian(s),
    "log_normal": lambda rng, s: f"LogNormal(log(({s.positive}) * {{unit}}), {between(rng, 0.2, 1)})",
    "gamma": lambda rng, s: f"Gamma({between(rng, 1.5, 10)}, 1 / (({s.positive}) * {{unit}}))",
    "lifetime": lambda rng, s: _lifetime(s),
    "student": lambda rng, s: f"StudentT({pick(rng, [1.0, 2.5, 4.0])}, {s.real} * {{unit}}, {s.noise})",
    "laplace": lambda rng, s: f"Laplace({s.real} * {{unit}}, {s.noise})",
    "bounded": lambda rng, s: f"Uniform(({s.real} - 2) * {{unit}}, ({s.real} + 2) * {{unit}})",
    "yes_no": lambda rng, s: f"Bernoulli(probs={s.chance})",
    "categorical": lambda rng, s: f"Categorical(logits=stack([-{s.real}, 0 * {s.real} + 0.5, {s.real}], -1))",
    "binomial": lambda rng, s: f"Binomial({pick(rng, [3, 8, 40])}, probs={s.chance})",
    "huge_binomial": lambda rng, s: f"Binomial({pick(rng, [500, 3000, 20000])}, probs={s.chance})",
    "count": lambda rng, s: f"Poisson({between(rng, 1, 30)} * ({s.positive}))",
    "rare_count": lambda rng, s: f"Poisson({between(rng, 0.003, 0.2)} * ({s.positive}))",
    "huge_count": lambda rng, s: f"Poisson({pick(rng, [1e4, 1e6])} + {between(rng, 300, 3000)} * ({s.positive}))",
    "censored_low": _censored("low"),
    "censored_high": _censored("high"),
    "censored_both": _censored("both"),
    "censored_lifetime": lambda rng, s: f"stopwise.Censored({_lifetime(s)}, high={between(rng, 0.05, 2)} * {{unit}})",
    "censored_count": lambda rng, s: f"stopwise.Censored(Poisson(4 * ({s.positive})), low=2, high={pick(rng, [5, 9])})",
}
WITH_NOISE = "normal", "student", "laplace", "censored_low", "censored_high"  # These use a signal's `noise`.
FEW_VALUED = "yes_no", "categorical", "rare_count", "censored_count"
WITH_TAILS = "normal", "student", "lifetime", "count", "rare_count"  # Like a censored one, it can take a limit.

STRENGTHS = {"faint": (0.05, 0.3), "moderate": (0.5, 2.5), "sharp": (4, 25)}  # of the signal, in units of the noise
DESIGNS = {
    "none": lambda rng: None,
    "finite": lambda rng: f"stopwise.Choice({pick(rng, [[0.2, 1.0], [0.1, 0.5, 0.9], [0.1, 0.3, 0.5, 0.75, 1.0]])})",
    "continuous": lambda rng: "stopwise.Interval(0.1, 1.0)",
}

# How a reading depends on the standardised parameters `za` and `zb`, and on the design `x`.
FORMS = {
    "slope": "x * za",
    "threshold": "tanh(za - 4 * (x - 0.55))",
    "peak": "2 * exp(-((za - 4 * (x - 0.55)) ** 2) / 2) - 1",
    "line": "za + 2 * (x - 0.4) * zb",
    "curve": "tanh(za - 4 * (x - 0.55)) + 0.4 * zb",
    "chosen_arm": "(1 - x) * za + x * zb",
    "unknown_noise": "x * za",
}
FORMS_BY_SIZE = {
    1: {"slope": 2, "threshold": 2, "peak": 1, "direct": 4},
    2: {"line": 2, "curve": 1, "unknown_noise": 1, "chosen_arm": 1, "both_arms": 2},
}
SEPARABLE = *FORMS_BY_SIZE[1], "chosen_arm", "both_arms"  # These leave the parameters independent.


def _direct(name, prior, strength):
    """The parameter is itself the rate or the chance, as in a conjugate model, wherever its domain allows."""
    signal = Signal.of(f"({strength} * x * z{name})")
    if prior.domain != "real":
        signal = replace(signal, positive=f"x * {name} / {prior.typical}")
    return replace(signal, chance=f"x * {name}") if prior.domain == "share" else signal


@dataclass(frozen=True)
class Model:
    priors: dict
    outcomes: dict
    signal: str | None  # The outcomes know this expression as `s`.
    designs: str | None
    units: dict = field(default_factory=dict)  # by the name of a parameter or an outcome that has one
    interest: str | None = None
    quantity: str | None = None  # the expression of `q`
    payoffs: dict | None = None

    @property
    def scalable(self):
        sources = {name: prior.source for name, prior in self.priors.items()} | self.outcomes
        return [name for name, source in sources.items() if "{unit}" in source]

    def unit(self, name):
        return self.units.get(name, 1.0)

    def _unpacked(self):
        lines = []
        for name, prior in self.priors.items():
            lines.append(f'{name} = theta["{name}"]' + f" / {name.upper()}" * (name in self.scalable))
            lines.append(f"z{name} = {prior.standard.format(name=name)}")
        return lines

    @property
    def source(self):
        def entries(sources):
            return (
                "{" + ", ".join(f'"{name}": {each.format(unit=name.upper())}' for name, each in sources.items()) + "}"
            )

        def method(header, body):
            return ["", f"    def {header}:", *(f"        {line}" for line in self._unpacked() + body)]

        lines = [f"{name.upper()} = {self.unit(name)}" for name in self.scalable]
        lines += ["class Model(stopwise.Problem):"]
        lines += [f"    prior = {entries({name: prior.source for name, prior in self.priors.items()})}"]
        lines += [f'    designs = {{"x": {self.designs}}}'] * bool(self.designs)
        lines += [f'    interest = ["{self.interest}"]'] * bool(self.interest)
        body = ['x = design["x"]' if self.designs else "x = 1.0", *[f"s = {self.signal}"] * bool(self.signal)]
        lines += method("likelihood(self, theta, design, state)", [*body, f"return {entries(self.outcomes)}"])
        if self.quantity:
            lines += method("quantities(self, theta)", [f"return {entries({'q': self.quantity})}"])
        if self.payoffs:
            lines += method("payoffs(self, theta)", [f"return {entries(self.payoffs)}"])
        return "\n".join(lines)

    def scaled(self, values):
        """Parameters or readings that were drawn with units of 1, in this model's units."""
        return values | {name: values[name] * unit for name, unit in self.units.items() if values.get(name) is not None}


def draw_model(rng, outcome=None):
    """A model with units of 1, and its traits. `outcome` asks for a single outcome of that kind."""
    size = pick(rng, {1: 3, 2: 2})
    form = pick(rng, FORMS_BY_SIZE[1 if outcome else size])
    names = "a" if form in FORMS_BY_SIZE[1] else "ab"
    prior_kinds = [pick(rng, list(PRIORS)) for _ in names]
    kinds = [pick(rng, list(OUTCOMES)) for _ in range(pick(rng, {1: 7, 2: 2, 3: 1}))]
    strength, designs = pick(rng, {"faint": 1, "moderate": 2, "sharp": 1}), pick(rng, list(DESIGNS))
    if form == "direct":
        prior_kinds = [
            pick(rng, [kind for kind in PRIORS if kind not in ("normal", "student", "truncated", "poisson")])
        ]
    if form == "unknown_noise":
        prior_kinds[1], kinds[0] = pick(rng, ["gamma", "log_normal"]), pick(rng, WITH_NOISE)
    if form == "both_arms":
        kinds = [kinds[0], pick(rng, [kinds[0], kinds[-1]])]
        prior_kinds[1] = pick(rng, prior_kinds)
    if len(kinds) == 3:
        kinds[2] = pick(rng, FEW_VALUED)
    kinds = [outcome] if outcome else kinds
    priors = {name: PRIORS[kind](rng) for name, kind in zip(names, prior_kinds, strict=True)}
    factor, space = between(rng, *STRENGTHS[strength]), DESIGNS[designs](rng)
    if form == "chosen_arm":
        designs, space = "finite", "stopwise.Choice([0.0, 1.0])"
    if form in FORMS:
        shared, signals = f"{factor} * ({FORMS[form]})", [Signal.of("s")] * len(kinds)
    else:
        shared, signals = None, [_direct(name, priors[name], factor) for name in (names * 3)[: len(kinds)]]
    if form == "unknown_noise":
        signals[0] = replace(signals[0], noise=f"(0.1 + b / {priors['b'].typical}) * {{unit}}")
    outcomes = {name: OUTCOMES[kind](rng, signal) for name, kind, signal in zip("uvw", kinds, signals, strict=False)}
    traits = {"prior": prior_kinds, "outcome": kinds, "form": form, "signal": strength, "designs": designs}
    return Model(priors, outcomes, shared, space), traits


def draw_units(rng, model):
    return {name: pick(rng, [1e-6, 1e-3, 1.0, 1.0, 1e3, 1e6]) for name in model.scalable}


def draw_history(rng, model, length, is_far):
    """True parameters and rows from a model with units of 1. A far truth has `a` five or six normal scores out."""
    problem = referee.load(model.source)
    truth = {name: prior.sample(rng) for name, prior in problem.prior.items()}
    if is_far:
        truth["a"] = float(problem.prior["a"].at(pick(rng, [-5.0, 5.0, 6.0])))
    rows = []
    for _ in range(length):
        row = {name: space.sample(rng) for name, space in problem.designs.items()}
        for name, distribution in problem.likelihood({k: np.float64(v) for k, v in truth.items()}, row, {}).items():
            reading = distribution.sample(rng)
            row[name] = reading if isinstance(distribution, Count) else rounded(reading, 6)
        rows.append(row)
    return truth, rows


def with_gaps(rng, model, rows, kind):
    """The rows, with every other reading of `u` missing, or given only as a limit."""

    problem = referee.load(model.source)
    outcome = problem.likelihood(dict.fromkeys(model.priors, np.float64(0.5)), {"x": 0.5}, {})["u"]

    def coarsened(reading):
        if kind == "missing":
            return None
        if isinstance(outcome, Censored):  # People write a reading at a detection limit as beyond it.
            return {outcome.low: Limit("<", reading), outcome.high: Limit(">", reading)}.get(reading, reading)
        is_empty_below = isinstance(reading, int) and reading == 0
        return Limit("<", 1) if is_empty_below else Limit(pick(rng, ["<", ">"]), reading)

    return [row | {"u": coarsened(row["u"])} if index % 2 == 0 else row for index, row in enumerate(rows)]
