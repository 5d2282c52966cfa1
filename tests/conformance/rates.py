"""Error rates: a generated study is trained, and the referee runs it in NumPy through `policy.decide` alone.

The limits are set from the errors of a simple fixed test, so that they can be held. In some cases they are set far past
what that test achieves with no designs to choose, where it is the most powerful one, and must then be refused.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import distributions

import stopwise
from conformance.models import pick

BUDGET = {"iterations": 6, "episodes": 192, "progress": False}
EPISODES = 3000
STANDARD_ERRORS = 4.0
TIMINGS = {(1, 0): 3, (2, 0): 1, (1, 1): 1, (2, 1): 1}  # batches and delays
LOOSENESS, IMPOSSIBLE_SHARE = 1.5, 0.15
DOSES, SAFE_DOSE = (0.5, 1.0, 2.0), 1.0


@dataclass(frozen=True)
class Study:
    """A reading grows with `effect` times the dose. `spread` is a nuisance, and large doses may be unsafe."""

    family: str
    horizon: int
    null: float
    alternative: float
    has_doses: bool
    has_nuisance: bool
    is_unsafe: bool
    worth: float  # of approving, for each unit of effect over the middle of the two truths

    def problem(self):
        study = self

        class Generated(stopwise.Problem):
            prior = {"effect": distributions.Normal(0.0, 1.0)}
            prior |= {"spread": distributions.Uniform(0.7, 1.3)} if study.has_nuisance else {}
            designs = {"dose": stopwise.Choice(DOSES)} if study.has_doses else {}

            def likelihood(self, theta, design, state):
                signal, spread = theta["effect"] * design.get("dose", 1.0), theta.get("spread", 1.0)
                if study.family == "normal":
                    return {"y": distributions.Normal(signal, spread)}
                if study.family == "count":
                    return {"y": distributions.Poisson(4 * spread * torch.sigmoid(signal))}
                return {"y": distributions.Bernoulli(logits=signal * spread)}

            def payoffs(self, theta):
                return {
                    "approve": study.worth * (theta["effect"] - (study.null + study.alternative) / 2),
                    "abandon": 0.0,
                }

        class Limited(Generated):
            max_risk = 0.3

            def unsafe(self, theta, design, state):
                return (design["dose"] > SAFE_DOSE) & (theta["effect"] > 0)

        return Limited() if self.is_unsafe else Generated()

    def readings(self, rng, effect, spread, dose):
        signal = effect * dose * np.ones_like(spread)
        if self.family == "normal":
            return rng.normal(signal, spread)
        if self.family == "count":
            return rng.poisson(4 * spread / (1 + np.exp(-signal)))
        return rng.random(len(spread)) < 1 / (1 + np.exp(-signal * spread))

    def spreads(self, rng, count):
        return rng.uniform(0.7, 1.3, count) if self.has_nuisance else np.ones(count)

    def fixed_test(self, rng):
        """The two errors of the best cut on the sum of all the readings at a dose of 1."""
        sums = []
        for effect in self.null, self.alternative:
            spread = self.spreads(rng, 10 * EPISODES)
            sums.append(sum(1.0 * self.readings(rng, effect, spread, 1.0) for _ in range(self.horizon)))
        cuts = np.quantile(np.concatenate(sums), np.linspace(0.05, 0.95, 91))
        return min((((sums[0] > cut).mean(), (sums[1] <= cut).mean()) for cut in cuts), key=max)


def approval(policy, study, effect, timing, rng):
    """The share of simulated studies that end in approval."""
    spread, (batch, delay) = study.spreads(rng, EPISODES), timing
    designs, readings, approved = np.zeros((EPISODES, 0, int(study.has_doses))), np.zeros((EPISODES, 0, 1)), 0
    for started in range(study.horizon + 1):
        decision = policy.decide(designs, readings[:, : max(0, started - delay) // batch * batch])
        stop, design = decision.stop.numpy(), decision.design.numpy()
        if stop.any():
            approved += int((policy.decide(designs[stop], readings[stop]).action == 0).sum())
        designs, readings, spread, design = (each[~stop] for each in (designs, readings, spread, design))
        if not len(spread):
            break
        reading = study.readings(rng, effect, spread, design[:, 0] if study.has_doses else 1.0)
        designs, readings = np.hstack([designs, design[:, None]]), np.hstack([readings, reading[:, None, None]])
    return approved / EPISODES


def check(seed, index):
    rng = np.random.default_rng([seed, index])
    family, horizon, has_doses = pick(rng, ["normal", "count", "yes_no"]), pick(rng, [4, 6]), rng.random() < 0.4
    gap = {"normal": 3.0, "count": 6.0, "yes_no": 6.0}[family] / horizon**0.5
    null = pick(rng, [-gap / 2, 3.0 if family == "normal" else -gap / 3])  # The second is far out in the prior's tail.
    traits = has_doses, rng.random() < 0.3, has_doses and rng.random() < 0.3
    study, timing = Study(family, horizon, null, null + gap, *traits, pick(rng, [0.0, 0.0, 10.0])), pick(rng, TIMINGS)
    is_impossible = not (has_doses or study.has_nuisance) and rng.random() < IMPOSSIBLE_SHARE
    level, miss = (error / 3 if is_impossible else LOOSENESS * error + 0.01 for error in study.fixed_test(rng))
    rates = [
        stopwise.Rate("approve", {"effect": study.null}, at_most=level),
        stopwise.Rate("approve", {"effect": study.alternative}, at_least=1 - miss),
    ]
    options = {"horizon": horizon, "cost": -0.1, "batch": timing[0], "delay": timing[1], "seed": index}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            policy = stopwise.train(study.problem(), goal="decision", rates=rates, **options, **BUDGET)
        except stopwise.StopwiseError as error:
            return [] if is_impossible and "is about" in str(error) else [f"{study} was refused: {error}"]
        reports = stopwise.evaluate(policy, episodes=2, progress=False)["rates"]

    faults = [f"{study} was not refused, although no test holds its rates."] * is_impossible
    for rate, report in zip(rates, reports, strict=True):
        found = approval(policy, study, rate.truth["effect"], timing, rng)
        low, high = report["interval"]
        noise = STANDARD_ERRORS * (max(high * (1 - low), 1 / EPISODES) / EPISODES) ** 0.5
        if not low - noise <= found <= high + noise:
            faults.append(f"{study}, {timing}: '{rate}' is reported in {low:.4f} to {high:.4f}, but is {found:.4f}.")
        if report["held"] and not (high <= level if rate.at_most else low >= 1 - miss):
            faults.append(f"{study}: '{rate}' is reported as held, with the interval {low:.4f} to {high:.4f}.")
        if not report["held"] and not any(str(rate) in str(each.message) for each in caught):
            faults.append(f"{study}: '{rate}' is not held, and there was no warning.")
        if report["drawn_from_prior"] != ["spread"] * study.has_nuisance:
            faults.append(f"{study}: the result says that {report['drawn_from_prior']} were drawn from the prior.")
    return faults
