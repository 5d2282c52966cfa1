"""Cases whose answers are known in closed form: conjugate models of three to 19 parameters, and priced precision."""

import math

import numpy as np
from scipy import stats

from conformance.cases import Case, Study, priced
from conformance.models import between, pick, rounded
from conformance.referee import NEGLIGIBLE, TAIL_CHANCES, Marginal


def _marginal(frozen):
    return Marginal(frozen.mean(), frozen.std(), frozen.std(), frozen.ppf(TAIL_CHANCES))


def _source(prior, options, body, payoff):
    return "\n".join(
        [
            "class Model(stopwise.Problem):",
            f"    prior = {prior}",
            f'    designs = {{"x": stopwise.Choice({list(range(options))})}}',
            "",
            "    def likelihood(self, theta, design, state):",
            *(f"        {line}" for line in body),
            "",
            "    def payoffs(self, theta):",
            f"        return {payoff}",
        ]
    )


class Regression:
    """Standard normal coefficients, and a Gaussian reading of one of a few combinations of them."""

    beliefs = "auto", "gaussian", "particles"

    def __init__(self, rng, size, length):
        self.names, self.noise = [f"p{each}" for each in range(size)], between(rng, 0.5, 3)
        self.features, self.truth = rng.standard_normal((size + 1, size)).round(1), rng.standard_normal(size)
        chosen = rng.integers(size + 1, size=length)
        readings = rng.normal(self.features[chosen] @ self.truth, self.noise).round(4)
        self.rows = [{"x": x, "u": u} for x, u in zip(chosen.tolist(), readings.tolist(), strict=True)]
        inputs = self.features[chosen] / self.noise
        self.covariance = np.linalg.inv(np.eye(size) + inputs.T @ inputs)
        self.mean = self.covariance @ inputs.T @ readings / self.noise
        self.posteriors = list(map(stats.norm, self.mean, np.sqrt(self.covariance.diagonal())))
        self.contrasts = np.linalg.inv(np.linalg.cholesky(self.covariance))  # They are independent, given the rows.
        self.options = size + 1
        largest_move = max(abs(self._moves(x)[0]) for x in range(self.options))
        self.threshold = rounded(self.mean[0] + pick(rng, [0.3, 1.5, 2.5]) * largest_move, 5)
        body = [
            f"features = {self.features.T.tolist()}",
            'inputs = [sum((design["x"] == x) * value for x, value in enumerate(each)) for each in features]',
            f'return {{"u": Normal(sum(theta[f"p{{i}}"] * each for i, each in enumerate(inputs)), {self.noise})}}',
        ]
        prior = f'{{f"p{{i}}": Normal(0.0, 1.0) for i in range({size})}}'
        self.source = _source(prior, self.options, body, f'{{"act": theta["p0"] - {self.threshold}, "wait": 0.0}}')

    def _spread(self, x):
        return self.features[x] @ self.covariance @ self.features[x] + self.noise**2

    def _moves(self, x):
        """The change in each mean after a reading that is one predictive sd high."""
        return self.covariance @ self.features[x] / math.sqrt(self._spread(x))

    def information(self, x):
        return math.log(self._spread(x) / self.noise**2) / 2

    def variance(self, x):
        return (self._moves(x) ** 2).sum()

    def decision(self, x):
        sd = max(abs(self._moves(x)[0]), 1e-12)
        distance = abs(self.mean[0] - self.threshold) / sd
        return sd * (stats.norm.pdf(distance) - distance * stats.norm.sf(distance))


class LogRegression(Regression):
    """The same in the readings' logarithms, and with more coefficients, so that its particles move by gradients."""

    beliefs, extra_size = ("auto", "particles"), 9

    def __init__(self, rng, size, length):
        super().__init__(rng, size, length)
        self.rows = [row | {"u": math.exp(row["u"])} for row in self.rows]
        self.source = self.source.replace('"u": Normal', '"u": LogNormal')


class Arms:
    """Independent arms, of which an experiment tries one. The decision is which arm is the highest."""

    beliefs = "auto", "independent", "particles"

    def __init__(self, rng, size, length):
        self.names, self.options, self.contrasts = [f"p{each}" for each in range(size)], size, np.eye(size)
        prior, outcome = self.draw_family(rng)
        self.truth = self.distribution(*self.start).rvs(size, random_state=rng)
        self.shapes, self.rows = [self.start] * size, []
        for x in rng.integers(size, size=length).tolist():
            reading = int(self.readings(self.truth[x]).rvs(random_state=rng))
            self.rows.append({"x": x, "u": reading})
            self.shapes[x] = self.updated(*self.shapes[x], reading)
        self.posteriors = [self.distribution(*each) for each in self.shapes]
        body = [
            f'rate = sum((design["x"] == i) * theta[f"p{{i}}"] for i in range({size}))',
            f'return {{"u": {outcome}}}',
        ]
        self.source = _source(f'{{f"p{{i}}": {prior} for i in range({size})}}', size, body, "dict(theta)")

    def _futures(self, x):
        """The chance of each reading, and the arm's posterior after it."""
        readings, chances = self.predictive(*self.shapes[x])
        return chances, self.distribution(*self.updated(*self.shapes[x], readings))

    def information(self, x):
        chances, after = self._futures(x)
        return self.posteriors[x].entropy() - chances @ after.entropy()

    def variance(self, x):
        chances, after = self._futures(x)
        return chances @ (after.mean() - self.posteriors[x].mean()) ** 2

    def decision(self, x):
        (chances, after), means = self._futures(x), [each.mean() for each in self.posteriors]
        lead = after.mean() - max(np.delete(means, x))
        return chances @ np.maximum(-lead if np.argmax(means) == x else lead, 0)


class BinomialArms(Arms):
    distribution = staticmethod(stats.beta)

    def draw_family(self, rng):
        self.start, self.trials = pick(rng, [(0.5, 0.5), (1.0, 1.0), (2.0, 18.0)]), pick(rng, [1, 10, 100])
        return f"Beta{self.start}", f"Binomial({self.trials}, probs=rate)"

    def readings(self, rate):
        return stats.binom(self.trials, rate)

    def updated(self, successes, failures, reading):
        return successes + reading, failures + self.trials - reading

    def predictive(self, successes, failures):
        readings = np.arange(self.trials + 1)
        return readings, stats.betabinom.pmf(readings, self.trials, successes, failures)


class PoissonArms(Arms):
    @staticmethod
    def distribution(shape, rate):
        return stats.gamma(shape, scale=1 / rate)

    def draw_family(self, rng):
        self.start, self.exposure = (pick(rng, [0.5, 2.0, 6.0]), 1.0), between(rng, 0.1, 10)
        return f"Gamma{self.start}", f"Poisson({self.exposure} * rate)"

    def readings(self, rate):
        return stats.poisson(self.exposure * rate)

    def updated(self, shape, rate, reading):
        return shape + reading, rate + self.exposure

    def predictive(self, shape, rate):
        counts = stats.nbinom(shape, rate / (rate + self.exposure))
        readings = np.arange(counts.isf(1e-12) + 1)
        return readings, counts.pmf(readings)


CONJUGATE = {
    "regression": Regression,
    "log_regression": LogRegression,
    "binomial_arms": BinomialArms,
    "poisson_arms": PoissonArms,
}


class Conjugate:
    def __init__(self, rng):
        form, size, length = pick(rng, list(CONJUGATE)), int(rng.integers(3, 11)), pick(rng, [0, 3, 6, 10])
        self.rng, self.model = rng, CONJUGATE[form](rng, size + getattr(CONJUGATE[form], "extra_size", 0), length)
        self.traits = {
            "goal": pick(rng, ["information", "variance", "decision"]),
            "belief": pick(rng, self.model.beliefs),
        }
        self.traits |= {"form": form, "parameters": len(self.model.names), "rows": length}

    def case(self):
        model, goal = self.model, self.traits["goal"]
        marginals = dict(zip(model.names, map(_marginal, model.posteriors), strict=True))
        sds = np.array([each.sd for each in marginals.values()])
        floor = NEGLIGIBLE * {"information": 1.0, "variance": sds @ sds, "decision": sds.max()}[goal]

        def gain(design):
            return float(getattr(model, goal)(round(design["x"])))

        survey = [({"x": x}, gain({"x": x})) for x in range(model.options)]
        study = priced(
            self.rng, Study(model.source, model.rows, f'"{goal}"', self.traits["belief"], 1.0), survey, floor
        )
        return Case(study, marginals, survey, gain, floor, contrasts=model.contrasts, truth=model.truth)


class Worth:
    """A Gaussian mean, whose sd after each reading is known beforehand, and so is what meeting a target will cost."""

    def __init__(self, rng):
        self.rng = rng
        self.traits = {"goal": "precision", "belief": pick(rng, ["auto", "grid", "particles"]), "form": "worth"}
        self.traits |= {
            "rows": pick(rng, [0, 0, 5]),
            "prospect": pick(rng, ["pays", "pays", "too_dear", "out_of_reach"]),
        }

    def case(self):
        rng, length, prospect = self.rng, self.traits["rows"], self.traits["prospect"]
        noise, needed, price = between(rng, 0.7, 4), pick(rng, [4, 10, 30]), between(rng, 0.01, 100)
        readings = rng.normal(rng.standard_normal(), noise, length).round(3)
        sd = (1 + length / noise**2) ** -0.5
        marginal = _marginal(stats.norm(readings.sum() * (sd / noise) ** 2, sd))
        target = rounded((1 + (length + needed - 0.5) / noise**2) ** -0.5, 5)
        worth = rounded(needed * price * pick(rng, [0.4, 0.75] if prospect == "too_dear" else [1.3, 4.0]))
        spare = math.floor(needed * (0.7 if prospect == "out_of_reach" else 1.5))
        source = "\n".join(
            [
                "class Model(stopwise.Problem):",
                '    prior = {"a": Normal(0.0, 1.0)}',
                "",
                "    def likelihood(self, theta, design, state):",
                f'        return {{"u": Normal(theta["a"], {noise})}}',
            ]
        )
        goal, rows = f'stopwise.Precision({{"a": {target}}}, worth={worth})', [{"u": u} for u in readings.tolist()]
        study = Study(source, rows, goal, self.traits["belief"], price, spare=spare)
        return Case(study, {"a": marginal}, stop=prospect != "pays")
