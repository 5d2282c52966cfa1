"""A generated study with discrete outcomes, solved by the exact method and by brute force.

The referee walks the whole tree of histories, with no merging, no factors and no symmetry. Its posteriors lie on
an even grid. It judges the reported optimum, what the policy's own decisions earn, the rates that they
hold, and the advice after histories that the policy's table does not have.
"""

import functools
import itertools
import math
import warnings

import numpy as np
import scipy.special
import scipy.stats
import torch
from torch.distributions import Bernoulli, Beta, Binomial, Categorical, Normal

import stopwise
from stopwise.policy.policy import controller_of

TOLERANCE = 3e-4  # of utilities, which are of order 1
RISK_DOUBT = 0.01  # A case in which some risk is this near its limit is not judged.
NODES = {1: 2000, 2: 160}  # along each axis, by the number of parameters
MOST_LEAVES = 1500


class Study(stopwise.Problem):
    """The chance of an event is set by the `form`. `traits` names the optional hooks that matter."""

    def __init__(self, form, outcome, design_count, traits, shape):
        self.form, self.outcome, self.traits, self.shape = form, outcome, traits, shape
        self.doses = [0.5, 1.0, 2.0][:design_count]
        if design_count > 1:
            self.designs = {"x": stopwise.Choice(self.doses, once="once" in traits)}
        self.prior = {
            "points": {"a": stopwise.Choice([0.0, 0.3, 0.7] if shape > 2 else [0.2, 0.5])},
            "rate": {"a": Beta(float(shape), 2.0)},
            "arms": {"a": Beta(2.0, 2.0), "b": Beta(float(shape), 2.0)},
            "slope": {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)},
        }[form]
        if "remember" in traits:
            self.initial_state = {"events": 0.0}
            self.remember = lambda state, outcome: {"events": state["events"] + outcome["y"]}
            self.payoffs = lambda theta, state: self.actions(theta, state["events"] >= 1)
        if "tally" in traits:  # It changes nothing, but its values are those of the designs.
            self.initial_state = {**self.initial_state, "tally": 0.0}
            self.advance = lambda state, design: {"tally": state["tally"] + (self.dose(design) < 1)}
        if "allowed" in traits:
            self.allowed = lambda design, state: (self.dose(design) < 2) | torch.as_tensor(state["stage"] > 0)
        if "reward" in traits:
            self.reward = lambda theta, design, state: 0.1 * (self.chance(theta, design, state) - 0.45)
        if "unsafe" in traits:
            self.max_risk = 0.45
            self.unsafe = lambda theta, design, state: self.chance(theta, design, state) > 0.65

    def dose(self, design):
        return design.get("x", torch.tensor(1.0))

    def chance(self, theta, design, state):
        dose = self.dose(design)
        if self.form == "slope":
            chance = torch.sigmoid(theta["a"] + theta["b"] * (dose - 1))
        elif self.form == "arms":
            chance = torch.where(dose == 1, theta["b"], theta["a"])
        else:
            chance = theta["a"] * (0.5 + dose / 4)
        if "drift" in self.traits:
            chance = chance * 0.8 ** state["stage"]
        return chance / (1 + 0.3 * state["events"]) if "carry-over" in self.traits else chance

    def likelihood(self, theta, design, state):
        chance = self.chance(theta, design, state)
        if self.outcome == "grade":
            return {"y": Categorical(torch.stack([1 - chance, chance * (1 - chance), chance**2], -1))}
        return {"y": Bernoulli(chance) if self.outcome == "event" else Binomial(2, chance)}

    def actions(self, theta, passes=True):
        if self.form == "arms":
            return {"go": theta["a"] * passes, "stay": theta["b"]}
        return {"go": (theta["a"] - (0.0 if self.form == "slope" else 0.4)) * passes, "stay": 0.0}

    def payoffs(self, theta):
        return self.actions(theta)


class Referee:
    """A history is a tuple of (design, reading). A reading of None is missing, and the last `pending` have not come."""

    def __init__(self, problem, goal, cost, horizon, batch, delay):
        self.problem, self.goal, self.cost, self.horizon = problem, goal, cost, horizon
        self.batch, self.delay, self.is_doubtful = batch, delay, False
        self.readings = range(2 if problem.outcome == "event" else 3)
        self.designs = problem.doses if problem.designs else [1.0]
        axes = [self.axis(each, NODES[len(problem.prior)] + place) for place, each in enumerate(problem.prior.values())]
        grids = [np.meshgrid(*each, indexing="ij") for each in zip(*axes, strict=True)]
        self.theta = {name: torch.tensor(each.ravel()) for name, each in zip(problem.prior, grids[0], strict=True)}
        self.prior = np.prod(grids[1], 0).ravel()
        self.likelihood, self.stopping, self.value = map(functools.cache, (self.likelihood, self.stopping, self.value))

    @staticmethod
    def axis(prior, count):
        if isinstance(prior, stopwise.Choice):
            return np.array(prior.values), np.full(len(prior.values), 1 / len(prior.values))
        if isinstance(prior, Normal):
            places = np.linspace(-6, 6, count)
            return places, scipy.stats.norm.pdf(places) / scipy.stats.norm.pdf(places).sum()
        places = (np.arange(count) + 0.5) / count
        density = scipy.stats.beta.pdf(places, float(prior.concentration1), float(prior.concentration0))
        return places, density / density.sum()

    def arguments(self, rows, design):
        events = torch.tensor(float(sum(reading or 0 for _, reading in rows)))
        return {"x": torch.tensor(design)} if self.problem.designs else {}, {"stage": len(rows), "events": events}

    def probability(self, theta, rows):
        """That of the last row's reading."""
        if (reading := rows[-1][1]) is None:
            return 1.0
        chance = self.problem.chance(theta, *self.arguments(rows[:-1], rows[-1][0])).double().numpy()
        if self.problem.outcome == "grade":
            return [1 - chance, chance * (1 - chance), chance**2][reading]
        return (
            scipy.special.binom(n := len(self.readings) - 1, reading) * chance**reading * (1 - chance) ** (n - reading)
        )

    def likelihood(self, rows):
        return self.likelihood(rows[:-1]) * self.probability(self.theta, rows) if rows else np.ones(len(self.prior))

    def evidence(self, rows):
        return float(self.prior @ self.likelihood(rows))

    def mean(self, rows, values):
        return float((self.prior * self.likelihood(rows) * np.asarray(values, float)).sum()) / self.evidence(rows)

    def arrivals(self, rows, pending, count):
        """Each way in which `count` pending readings may come: its probability, the rows, and what is left pending."""
        for readings in itertools.product(self.readings, repeat=count):
            longer = rows + tuple(zip(pending, readings, strict=False))
            if (probability := self.evidence(longer) / self.evidence(rows)) > 1e-14:
                yield probability, longer, pending[count:]

    def due(self, pending):
        return max(0, len(pending) - self.delay) // self.batch * self.batch

    def payoffs(self, rows):
        if self.goal == "decision":
            state = self.arguments(rows, 1.0)[1:] if "remember" in self.problem.traits else ()
            return [self.mean(rows, each) for each in self.problem.payoffs(self.theta, *state).values()]
        if self.goal == "information":
            return [self.mean(rows, np.log(np.maximum(self.likelihood(rows) / self.evidence(rows), 1e-300)))]
        if self.goal == "variance":
            return [sum(self.mean(rows, each) ** 2 - self.mean(rows, each**2) for each in self.theta.values())]
        return [0.0]

    def stopping(self, rows, pending):
        return sum(chance * max(self.payoffs(final)) for chance, final, _ in self.arrivals(rows, pending, len(pending)))

    def earned(self, rows, pending, design):
        """The design's cost and reward, or -inf if it is not allowed."""
        problem, arguments = self.problem, self.arguments(rows + tuple((each, None) for each in pending), design)
        if not problem.allowed(*arguments) or ("once" in problem.traits and design in [*dict(rows), *pending]):
            return -math.inf
        if "unsafe" in problem.traits:
            risk = self.mean(rows, problem.unsafe(self.theta, *arguments))
            self.is_doubtful |= abs(risk - problem.max_risk) < RISK_DOUBT
            if risk > problem.max_risk:
                return -math.inf
        informed = self.arrivals(rows, pending, len(pending))
        rewards = (chance * self.reward(final, design) for chance, final, _ in informed)
        return float(self.cost(*arguments)) + sum(rewards)

    def reward(self, rows, design):
        return self.mean(rows, self.problem.reward(self.theta, *self.arguments(rows, design)))

    def going_on(self, rows, pending, design):
        if (earned := self.earned(rows, pending, design)) == -math.inf:
            return earned
        later = self.arrivals(rows, (*pending, design), self.due((*pending, design)))
        return earned + sum(chance * self.value(*state) for chance, *state in later)

    def value(self, rows, pending):
        designs = self.designs if len(rows) + len(pending) < self.horizon else []
        return max([self.stopping(rows, pending), *(self.going_on(rows, pending, each) for each in designs)])

    def endings(self, policy):
        """What the policy's experiments earn, and each history that it ends in, with its action."""
        states, earned, finals = [((), ())], 0.0, []
        while states:
            decision, later = decide(policy, states), []
            for (rows, pending), stop, design in zip(states, decision.stop, decision.design, strict=True):
                if stop:
                    finals += [final for _, final, _ in self.arrivals(rows, pending, len(pending))]
                    continue
                started = (*pending, float(design[0]) if len(design) else 1.0)
                earned += self.evidence(rows) * self.earned(rows, pending, started[-1])
                later += [tuple(state) for _, *state in self.arrivals(rows, started, self.due(started))]
            states = later
        endings = []
        for _, alike in itertools.groupby(finals, len):
            alike = list(alike)
            actions = (
                decide(policy, [(each, ()) for each in alike]).action if self.goal == "decision" else [0] * len(alike)
            )
            endings += zip(alike, map(int, actions), strict=True)
        return earned, endings

    def rate_at(self, truth, endings):
        """The probability of the first action."""
        theta = self.theta | {name: torch.full_like(self.theta[name], value) for name, value in truth.items()}
        chances = [
            math.prod(self.probability(theta, rows[: at + 1]) for at in range(len(rows)))
            for rows, action in endings
            if action == 0
        ]
        return float((self.prior * sum(chances)).sum())


def decide(policy, states):
    designs = torch.tensor([[*(design for design, _ in rows), *pending] for rows, pending in states])[..., None]
    readings = torch.tensor([[math.nan if each is None else float(each) for _, each in rows] for rows, _ in states])
    return policy.decide(designs[..., : len(policy.problem.designs)], readings[..., None])


def draw(seed, index):
    """A problem, the other arguments of `train`, and a generator."""
    rng = np.random.default_rng([seed, index])
    form, outcome = rng.choice(["points", "rate", "arms", "slope"]), rng.choice(["event", "event", "count", "grade"])
    design_count = 2 if form == "arms" else int(rng.integers(1 + (form == "slope"), 4))
    chances = {"reward": 0.4, "drift": 0.15, "remember": 0.25, "unsafe": 0.2, "allowed": 0.15, "once": 0.1}
    traits = [
        name for name, chance in chances.items() if rng.random() < chance and (design_count > 1 or name != "once")
    ]
    traits += ["carry-over"] * ("remember" in traits and rng.random() < 0.5)
    traits += ["tally"] * (design_count > 1 and index % 3 == 1)
    goal = str(rng.choice(["decision"] * 3 + ["information", "variance"] + ["reward"] * ("reward" in traits)))
    batch, delay = [(1, 0), (1, 0), (1, 0), (2, 0), (1, 1), (2, 1), (1, 2)][rng.integers(7)]
    horizon = min(6, int(math.log(MOST_LEAVES) / math.log(design_count * (2 if outcome == "event" else 3))))
    price, slope = rng.choice([0.0005, 0.003]) * (10 if goal == "information" else 1), rng.choice([0.0, 1.0])
    problem = Study(str(form), str(outcome), design_count, traits, int(rng.integers(2, 4)))

    def cost(design, state):
        return -price * (1 + slope * problem.dose(design))

    horizon = min(horizon, 4) if len(problem.prior) > 1 else horizon
    return problem, {"goal": goal, "cost": cost, "horizon": horizon, "batch": batch, "delay": delay}, rng


def check(seed, index):
    problem, settings, rng = draw(seed, index)
    referee = Referee(problem, **settings)
    best = referee.value((), ())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stopwise.StopwiseWarning)
        try:
            policy = stopwise.train(problem, method="exact", progress=False, **settings)
        except stopwise.StopwiseError as error:
            return [] if "method=exact" not in str(error) else [f"It refused a small study: {error}"]
        earned, endings = referee.endings(policy)
        earned += sum(referee.evidence(rows) * referee.payoffs(rows)[action] for rows, action in endings)
        reported = controller_of(policy).designer.utility
        faults = [f"It reports an optimum of {reported:.5f}, not {best:.5f}."] * (abs(reported - best) > TOLERANCE)
        faults += [f"Its decisions earn {earned:.5f}, not {best:.5f}."] * (not abs(earned - best) <= TOLERANCE)
        faults += off_the_table(referee, policy, rng)
        if settings["goal"] == "decision":
            faults += with_rates(referee, settings, endings, best)
    return [] if referee.is_doubtful else faults


def off_the_table(referee, policy, rng):
    """The advice after a missing reading, after a design outside the list, and with a reading overdue."""
    first, second = (float(each) for each in rng.choice(referee.designs, 2))
    states = [(((first, None), (second, 1)), ()), (((first, 1),), (second,))]
    if referee.problem.designs and "once" not in referee.problem.traits:
        states.append((((0.75, 1), (second, 0)), ()))
    faults = []
    for rows, pending in states:
        gains = {
            each: referee.going_on(rows, pending, each) - referee.stopping(rows, pending) for each in referee.designs
        }
        decision, most = decide(policy, [(rows, pending)]), max(gains.values())
        taken = 0.0 if decision.stop else gains[float(decision.design[0, 0]) if referee.problem.designs else 1.0]
        if taken < max(most, 0) - TOLERANCE or (most > 0 and abs(float(decision.expected_gain) - most) > TOLERANCE):
            faults.append(
                f"After {rows} with {pending} pending, its choice gains {taken:.5f} and it expects "
                f"{float(decision.expected_gain):.5f}, but the best gains {most:.5f}."
            )
    return faults


def with_rates(referee, settings, endings, best):
    """The best policy's own rates must cost it nothing, and a lower one must be held as it is reported."""
    prior = referee.problem.prior["a"]
    low, high = prior.values[-2:] if isinstance(prior, stopwise.Choice) else (0.3, 0.7)
    size, power = (referee.rate_at({"a": each}, endings) for each in (low, high))
    if not 0.01 < size < 0.98:
        return []
    faults = []
    for limit, least in (size + 0.01, best - TOLERANCE), (size / 2, -math.inf):
        rates = [stopwise.Rate("go", {"a": low}, at_most=limit)]
        rates += [stopwise.Rate("go", {"a": high}, at_least=power - 0.01)] * (least > -math.inf and power > 0.02)
        policy = stopwise.train(referee.problem, method="exact", progress=False, rates=rates, **settings)
        earned, own = referee.endings(policy)
        earned += sum(referee.evidence(rows) * referee.payoffs(rows)[action] for rows, action in own)
        faults += [f"Rates that the best policy holds leave {earned:.5f} of {best:.5f}."] * (earned < least)
        for rate, entry in zip(rates, controller_of(policy).decision_problem.goal.achieved, strict=True):
            found = referee.rate_at(rate.truth, own)
            if abs(found - entry["achieved"]) > TOLERANCE or rate.probability(found) > rate.allowed_error + TOLERANCE:
                faults.append(f"The rate '{rate}' is {found:.5f}, and is reported as {entry['achieved']:.5f}.")
    return faults
